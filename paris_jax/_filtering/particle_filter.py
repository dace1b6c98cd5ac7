"""The particle filter (Gordon, Salmond and Smith 1993): Algorithm 1 of the paper.

For each of N particles, with the transition density q and the emission density g:

    line 2    draw a parent I with probability w[I]
    line 3    draw x' from q(x[I], ·)
    line 4    set w' = g(x', y)

Weights are held as logs. A proposal other than q (`proposals.py`) may look at y in lines 2 and 3,
and line 4 then corrects for it. An observation that is missing, or that no particle explains,
leaves the weights as they were. `quasi_random.py` replaces the random numbers of lines 2 and 3.
"""

import math
import numbers
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._filtering.angles import on_one_turn
from paris_jax._filtering.causes import causes
from paris_jax._filtering.first_step import begun_exactly
from paris_jax._filtering.noise import Noise
from paris_jax._filtering.ordering import hilbert_order, standardized
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.proposals import PROPOSALS, Move, proposal_for, sharpness
from paris_jax._filtering.quasi_random import Lattice, log_tilt
from paris_jax._filtering.resampling import Resampling, check_resampling, resample
from paris_jax._filtering.resolution import noise_is_unresolved
from paris_jax._filtering.step import Filtered, Flag, Step
from paris_jax._lowering.fusion import materialize, materialize_on_cpu, when
from paris_jax._modelling.linearity import prior_of
from paris_jax._modelling.parameters import working_dtype
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_choice, check_count
from paris_jax.distributions._any_law import observed_log_prob

MAX_PARTICLES = 2**22
# A particle with more of the weight than this is, in effect, the only one.
COLLAPSED_WEIGHT = 0.9999
# From this `sharpness` on, the bias of the bootstrap filter costs an estimate nats.
_SHARP = 2.0
# The first step needs about so many particles near its observation.
_NEAR_AT_FIRST = 10


class _Parents(NamedTuple):
    """`log_weights` are those that the children inherit. `values` is None at the first step."""

    indices: Int[Array, " N"]
    log_weights: Float[Array, " N"]
    bad_indices: Flag
    values: PyTree


class ParticleFilter(eqx.Module):
    num_particles: int = eqx.field(static=True, default=500)
    resampling: Resampling = eqx.field(static=True, default="systematic", kw_only=True)
    ess_threshold: float = eqx.field(static=True, default=1.0, kw_only=True)
    proposal: str = eqx.field(static=True, default="bootstrap", kw_only=True)
    quasi_random: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_count("num_particles", self.num_particles, 2, MAX_PARTICLES)
        check_resampling(self.resampling)
        check_choice("proposal", self.proposal, PROPOSALS)
        if not isinstance(self.quasi_random, bool | np.bool_):
            raise TypeError(f"`quasi_random` is {self.quasi_random!r}. Pass True or False.")
        if not (isinstance(self.ess_threshold, numbers.Real) and 0 <= self.ess_threshold <= 1):
            raise ValueError(
                f"`ess_threshold` is {self.ess_threshold!r}. Give a fraction of the particles, "
                "from 0 (never resample) to 1 (always)."
            )

    def filter(self, step: Step) -> Filtered:
        adapts = self.proposal == "adaptive"
        found = self._filter(step, "bootstrap" if adapts else self.proposal)
        if step.previous is None:
            too_sharp = max(self.num_particles / _NEAR_AT_FIRST, _NEAR_AT_FIRST) ** 2
            return begun_exactly(step, found, _SHARP if adapts else too_sharp)
        if not adapts or (ratio := sharpness(step)) is None:
            return found
        return when(ratio > _SHARP, lambda _: self._filter(step, "automatic"), found)

    def _filter(self, step: Step, proposal: str) -> Filtered:
        log_lookahead, move = proposal_for(proposal, step)
        choose = self._resample_in_order if self.quasi_random else self._resample
        plain = guided = choose(step, None)  # they differ only in an auxiliary filter
        if log_lookahead is not None:
            guided = choose(step, log_lookahead)
        kind, dtype = Lattice if self.quasi_random else Noise, plain.log_weights.dtype
        noise = kind(step.seeds.move, self.num_particles, dtype)
        return _move_and_weigh(step, noise, move, plain, guided)

    def _resample(self, step: Step, log_lookahead: Float[Array, " N"] | None) -> _Parents:
        """Line 2. With a look-ahead, it is the auxiliary filter's (Pitt and Shephard 1999)."""
        previous, size = step.previous, self.num_particles
        everyone = jnp.arange(size, dtype=jnp.int32)
        inherited = jnp.full(size, -math.log(size), working_dtype(step.model))
        if previous is None:
            return _Parents(everyone, inherited, False, None)
        selection = previous if log_lookahead is None else _tilted(previous, log_lookahead)
        indices, bad_indices = resample(self.resampling, step.seeds.resampling, selection.weights)
        if log_lookahead is not None:
            inherited += trees.take(previous.log_weights - selection.log_weights, indices)
        chosen = indices, inherited, bad_indices
        if self.ess_threshold < 1:
            due = selection.ess() < self.ess_threshold * size
            chosen = trees.select(due, chosen, (everyone, previous.log_weights, False))
        return _Parents(*chosen, trees.take(previous.values, chosen[0]))

    def _resample_in_order(self, step: Step, log_lookahead: Float[Array, " N"] | None) -> _Parents:
        """The same, of sorted particles and with a tilt toward the tails."""
        if step.previous is None:
            return self._resample(step, None)
        order = hilbert_order(z_scores := standardized(step.previous))
        tilt = log_tilt(z_scores) + (0 if log_lookahead is None else log_lookahead)
        ordered, tilt = materialize_on_cpu(trees.take((step.previous, tilt), order))
        parents = self._resample(step._replace(previous=ordered), tilt)
        return parents._replace(indices=materialize_on_cpu(trees.take(order, parents.indices)))


def _move_and_weigh(
    step: Step, noise: Noise, move: Move | None, plain: _Parents, guided: _Parents
) -> Filtered:
    """Lines 3 and 4. `plain` and `guided` were chosen without and with a look at y."""
    model, y, u, dtype = step.model, step.y, step.u, noise.dtype
    # Only one of the two sets of draws is kept, so they can share their noise.
    unguided = noise.children(prior_of(model, u), plain.values, None if move else "transition")
    values, log_ratios = move(noise, guided.values, guided.indices) if move else (unguided, 0.0)
    log_g = jax.vmap(lambda x: observed_log_prob(model.emission(x, u), y))(values)
    log_g = jnp.asarray(log_g + log_ratios if move else log_g, dtype)

    finite = jax.vmap(trees.all_finite)
    broken = ~finite(values) | ~(log_g < jnp.inf)
    joint = materialize(jnp.where(broken, -jnp.inf, guided.log_weights + log_g))
    missing, peak = trees.everywhere(jnp.isnan, y), jnp.max(joint)
    observed = ~missing & jnp.isfinite(peak)
    log_weights = jnp.where(observed, joint - peak, plain.log_weights)
    log_total = jnp.log(jnp.sum(jnp.exp(log_weights)))

    parents = plain if guided is plain else trees.select(observed, guided, plain)
    values = trees.select(observed, values, unguided)
    # A state that is not finite would spoil every later step, so its parent takes its place.
    lost = ~finite(values)
    stand_ins = trees.zeros_like(values) if parents.values is None else parents.values
    values = trees.select(lost, stand_ins, values)
    # Past 1/eps, rounding hides the differences between log weights and they look even.
    looks_even = jnp.abs(peak) * jnp.finfo(dtype).eps > 1
    worst = jnp.max(jnp.where(lost, 2, ~missing & broken))  # one pass over them finds both
    collapsed = observed & ((log_total < -math.log(COLLAPSED_WEIGHT)) | looks_even)
    predicted = Particles(unguided, jnp.where(finite(unguided), plain.log_weights, -jnp.inf))
    return Filtered(
        on_one_turn(Particles(values, log_weights - log_total), step),
        on_one_turn(predicted, step),
        log_likelihood=jnp.where(observed, peak + log_total, 0),
        ancestors=parents.indices,
        link=parents.indices,
        missing=missing,
        impossible=~missing & ~observed,
        not_finite=(worst == 2) | (observed & (worst == 1)),
        unresolved=noise_is_unresolved(model, parents.values, values, y, u, observed),
        collapsed=collapsed,
        causes=causes(
            bad_state=worst == 2,
            bad_density=worst == 1,
            no_particle=~missing & ~observed & (worst == 0),
            blind_proposal=move is None and collapsed,
        ),
        bad_indices=parents.bad_indices,
        inherited=parents.log_weights,
    )


def _tilted(previous: Particles, log_lookahead: Float[Array, " N"]) -> Particles:
    tilt = (log_lookahead - jnp.max(log_lookahead)).astype(previous.log_weights.dtype)
    total = logsumexp(tilted := previous.log_weights + tilt)
    log_weights = jnp.where(jnp.isfinite(total), tilted - total, previous.log_weights)
    return Particles(previous.values, log_weights)
