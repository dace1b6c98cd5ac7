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
from paris_jax._filtering.proposals import PROPOSALS, Moves, move
from paris_jax._filtering.resampling import Resampling, check_resampling, resample
from paris_jax._modelling.interface import StateSpaceModel

MAX_PARTICLES = 2**22
_COLLAPSED_WEIGHT = 0.9999


class Filtered(NamedTuple):
    particles: Particles
    ancestors: Int[Array, " N"]
    log_likelihood: Float[Array, ""]
    missing: Bool[Array, ""]
    impossible: Bool[Array, ""]
    collapsed: Bool[Array, ""]
    not_finite: Bool[Array, ""]
    bad_indices: Bool[Array, ""] | bool = False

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


def start_filter(
    settings: ParticleFilter, seed: Seed, model: StateSpaceModel, y: PyTree, u: PyTree
) -> Filtered:
    size = settings.num_particles
    guide = _guide(settings, model, "initial_proposal")
    moves = move(
        seed, model, lambda _: model.initial(u), guide and (lambda _: guide(y, u)), None, size, y, u
    )
    uniform = jnp.full_like(moves.log_gains, -math.log(size))
    stand_ins = trees.zeros_like(moves.values)
    return _reweight(moves, stand_ins, jnp.arange(size, dtype=jnp.int32), uniform, y)


def advance_filter(
    settings: ParticleFilter,
    seeds: tuple[Seed, Seed],
    model: StateSpaceModel,
    previous: Particles,
    y: PyTree,
    u: PyTree,
) -> Filtered:
    selection_seed, move_seed = seeds
    ancestors, log_weights, bad_indices = _select(settings, selection_seed, model, previous, y, u)
    parents = trees.take(previous.values, ancestors)
    guide = _guide(settings, model, "proposal")
    moves = move(
        move_seed,
        model,
        lambda parent: model.transition(parent, u),
        guide and (lambda parent: guide(parent, y, u)),
        parents,
        settings.num_particles,
        y,
        u,
    )
    return _reweight(moves, parents, ancestors, log_weights, y)._replace(bad_indices=bad_indices)


def _guide(settings: ParticleFilter, model: StateSpaceModel, method: str) -> Any:
    return None if settings.proposal == "bootstrap" else getattr(model, method, None)


def _select(
    settings: ParticleFilter,
    seed: Seed,
    model: Any,
    previous: Particles,
    y: PyTree,
    u: PyTree,
) -> tuple[Int[Array, " N"], Float[Array, " N"], Bool[Array, ""]]:
    """The ancestors, the log weights that their children inherit, and whether any was invalid."""
    size = settings.num_particles
    selection = previous
    if settings.proposal == "auxiliary":
        lookahead = jax.vmap(lambda x: model.log_lookahead(x, y, u))(previous.values)
        tilted = previous.log_weights + (lookahead - jnp.max(lookahead)).astype(
            previous.weights.dtype
        )
        total = logsumexp(tilted)
        selection = Particles(
            previous.values, jnp.where(jnp.isfinite(total), tilted - total, previous.log_weights)
        )
    ancestors, bad_indices = resample(settings.resampling, seed, selection.weights)
    inherited = jnp.full_like(previous.log_weights, -math.log(size))
    if selection is not previous:
        inherited += trees.take(previous.log_weights - selection.log_weights, ancestors)
    if settings.ess_threshold == 1:
        return ancestors, inherited, bad_indices
    unchanged = jnp.arange(size, dtype=jnp.int32), previous.log_weights, False
    depleted = selection.ess() < settings.ess_threshold * size
    return trees.select(depleted, (ancestors, inherited, bad_indices), unchanged)


def _reweight(
    moves: Moves,
    stand_ins: PyTree,
    ancestors: Int[Array, " N"],
    inherited: Float[Array, " N"],
    y: PyTree,
) -> Filtered:
    missing = trees.everywhere(jnp.isnan, y)
    finite = jax.vmap(trees.all_finite)
    broken = ~finite(moves.values) | ~(moves.log_gains < jnp.inf)
    gained = materialize(jnp.where(broken, -jnp.inf, inherited + moves.log_gains))
    peak = jnp.max(gained)
    observed = ~missing & jnp.isfinite(peak)

    # A state that is not finite would poison every later step, so its parent takes its place.
    values = trees.select(observed, moves.values, moves.unguided)
    lost = ~finite(values)
    values = trees.select(lost, stand_ins, values)

    log_weights = jnp.where(observed, gained - peak, inherited)
    log_total = jnp.log(jnp.sum(jnp.exp(log_weights)))
    # Past 1/eps, rounding hides the differences between log weights and they look even.
    unresolved = jnp.abs(peak) * jnp.finfo(peak.dtype).eps > 1
    return Filtered(
        Particles(values, log_weights - log_total),
        ancestors,
        log_likelihood=jnp.where(observed, peak + log_total, 0),
        missing=missing,
        impossible=~missing & ~observed,
        collapsed=observed & ((log_total < -math.log(_COLLAPSED_WEIGHT)) | unresolved),
        not_finite=jnp.any(lost | (observed & broken)),
    )
