"""The one filter step: select ancestors, move them, reweight. All in log space.

An observation that is missing, or that no particle explains, leaves the weights as they were.
"""

import math
import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.arguments import check_choice, check_count
from paris_jax._core.fusion import materialize
from paris_jax._core.keys import Seed
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.proposals import PROPOSALS, Move, draw_children, guide_for
from paris_jax._filtering.resampling import Resampling, check_resampling, resample
from paris_jax._filtering.resolution import noise_is_unresolved
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import prior_of
from paris_jax._modelling.parameters import working_dtype
from paris_jax.distributions._any_law import observed_log_prob

MAX_PARTICLES = 2**22
# A particle with more of the weight than this is, in effect, the only one.
_COLLAPSED_WEIGHT = 0.9999


class Filtered(NamedTuple):
    """The outcome of a step. `link` is what a later pass backward needs of it."""

    particles: Any  # a Belief of the filter's own kind, as `predicted` is
    predicted: Any
    link: PyTree
    ancestors: Int[Array, " N"]
    log_likelihood: Float[Array, ""]
    missing: Bool[Array, ""]
    impossible: Bool[Array, ""]
    collapsed: Bool[Array, ""]
    not_finite: Bool[Array, ""]
    unresolved: Bool[Array, ""]
    bad_indices: Bool[Array, ""]

    @property
    def observed(self) -> Bool[Array, ""]:
        return ~(self.missing | self.impossible)


class ParticleFilter(eqx.Module):
    """The settings of the filter."""

    num_particles: int = eqx.field(static=True, default=500)
    resampling: Resampling = eqx.field(static=True, default="systematic", kw_only=True)
    ess_threshold: float = eqx.field(static=True, default=1.0, kw_only=True)
    proposal: str = eqx.field(static=True, default="bootstrap", kw_only=True)

    def __check_init__(self) -> None:
        check_count("num_particles", self.num_particles, 2, MAX_PARTICLES)
        check_resampling(self.resampling)
        check_choice("proposal", self.proposal, PROPOSALS)
        if not (isinstance(self.ess_threshold, numbers.Real) and 0 <= self.ess_threshold <= 1):
            raise ValueError(
                f"`ess_threshold` is {self.ess_threshold!r}. Give a fraction of the particles, "
                "from 0 (never resample) to 1 (always)."
            )


class _Parents(NamedTuple):
    """The ancestors, the log weights that their children inherit, and whether any was invalid."""

    ancestors: Int[Array, " N"]
    log_weights: Float[Array, " N"]
    bad_indices: Bool[Array, ""]
    values: PyTree


def start_filter(
    settings: ParticleFilter, seed: Seed, model: StateSpaceModel, y: PyTree, u: PyTree
) -> Filtered:
    size = settings.num_particles
    uniform = jnp.full(size, -math.log(size), working_dtype(model))
    nobody = _Parents(jnp.arange(size, dtype=jnp.int32), uniform, jnp.array(False), None)
    move = guide_for(settings.proposal, model, None, y, u).move
    return _move_and_weigh(seed, model, move, nobody, nobody, y, u)


def advance_filter(
    settings: ParticleFilter,
    seeds: tuple[Seed, Seed],
    model: Any,
    previous: Particles,
    y: PyTree,
    u: PyTree,
) -> Filtered:
    selection_seed, move_seed = seeds
    blind = informed = _select(settings, selection_seed, previous, previous)
    lookahead, move = guide_for(settings.proposal, model, previous, y, u)
    if lookahead is not None:
        informed = _select(settings, selection_seed, previous, _tilted(previous, lookahead))
    return _move_and_weigh(move_seed, model, move, blind, informed, y, u)


def _tilted(previous: Particles, lookahead: Float[Array, " N"]) -> Particles:
    tilted = previous.log_weights + (lookahead - jnp.max(lookahead)).astype(previous.weights.dtype)
    total = logsumexp(tilted)
    return Particles(
        previous.values, jnp.where(jnp.isfinite(total), tilted - total, previous.log_weights)
    )


def _select(
    settings: ParticleFilter, seed: Seed, previous: Particles, selection: Particles
) -> _Parents:
    """Draw parents by the weights of `selection`, and correct for those of `previous`."""
    size = settings.num_particles
    ancestors, bad_indices = resample(settings.resampling, seed, selection.weights)
    inherited = jnp.full_like(previous.log_weights, -math.log(size))
    if selection is not previous:
        inherited += trees.take(previous.log_weights - selection.log_weights, ancestors)
    chosen = ancestors, inherited, bad_indices
    if settings.ess_threshold < 1:
        unchanged = jnp.arange(size, dtype=jnp.int32), previous.log_weights, False
        chosen = trees.select(selection.ess() < settings.ess_threshold * size, chosen, unchanged)
    return _Parents(*chosen, trees.take(previous.values, chosen[0]))


def _move_and_weigh(
    seed: Seed,
    model: StateSpaceModel,
    move: Move | None,
    blind: _Parents,
    informed: _Parents,
    y: PyTree,
    u: PyTree,
) -> Filtered:
    """If `y` is missing or impossible, the blind parents move by the prior instead."""
    size, dtype = len(blind.ancestors), working_dtype(model)
    # Only one of the two sets of draws is kept, so they can share a seed.
    unguided = draw_children(seed, prior_of(model, u), blind.values, size, dtype)
    values, ratios = move(seed, informed.values, informed.ancestors) if move else (unguided, 0.0)
    fits = jax.vmap(lambda x: observed_log_prob(model.emission(x, u), y))(values)
    gains = jnp.asarray(fits + ratios if move else fits, dtype)

    missing = trees.everywhere(jnp.isnan, y)
    finite = jax.vmap(trees.all_finite)
    broken = ~finite(values) | ~(gains < jnp.inf)
    gained = materialize(jnp.where(broken, -jnp.inf, informed.log_weights + gains))
    peak = jnp.max(gained)
    observed = ~missing & jnp.isfinite(peak)

    parents = blind if informed is blind else trees.select(observed, informed, blind)
    values = trees.select(observed, values, unguided)
    # A state that is not finite would poison every later step, so its parent takes its place.
    lost = ~finite(values)
    stand_ins = trees.zeros_like(values) if parents.values is None else parents.values
    values = trees.select(lost, stand_ins, values)

    log_weights = jnp.where(observed, gained - peak, blind.log_weights)
    log_total = jnp.log(jnp.sum(jnp.exp(log_weights)))
    # Past 1/eps, rounding hides the differences between log weights and they look even.
    looks_even = jnp.abs(peak) * jnp.finfo(peak.dtype).eps > 1
    return Filtered(
        Particles(values, log_weights - log_total),
        Particles(unguided, jnp.where(finite(unguided), blind.log_weights, -jnp.inf)),
        link=parents.ancestors,
        ancestors=parents.ancestors,
        log_likelihood=jnp.where(observed, peak + log_total, 0),
        missing=missing,
        impossible=~missing & ~observed,
        collapsed=observed & ((log_total < -math.log(_COLLAPSED_WEIGHT)) | looks_even),
        not_finite=jnp.any(lost | (observed & broken)),
        unresolved=noise_is_unresolved(model, parents.values, values, y, u, observed),
        bad_indices=parents.bad_indices,
    )
