"""The law of a particle's predecessor: P(j | x) ∝ w_j q(x_j, x)."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from paris_jax._filtering.particles import Particles
from paris_jax._filtering.reweighting import log_sum
from paris_jax._filtering.step import Step
from paris_jax._lowering.fusion import materialize
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.bits import open_uniform, random_bits
from paris_jax._numerics.keys import Seed
from paris_jax.distributions._any_law import has_log_prob, state_log_prob

NO_DENSITY = (
    "It is a simulator, or has a deterministic part. Pass pj.Forgetful() as the smoother, or for "
    "paths and states, pj.PathSpace()."
)
# How far rounding may move a state that stands still, in roundings of the largest state.
_ROUNDINGS = 64


class BackwardLaw(eqx.Module):
    """For each of M new particles x, the law P(j) ∝ w_j q(x_j, x) of its N possible predecessors.

    Attributes:
        model: The model of this step, whose transition is q.
        u: The input of this step.
        previous: The predecessors, with `.values`, `.weights` and `.log_weights`.
        targets: The new particles, on a leading axis of length M.
        ancestors: The index of each one's parent, which is itself a draw from its law.

    Example:
        >>> def draw(self, key, law, num_draws):
        ...     return pj.Metropolis().draw(key, law, 3 * num_draws)[2::3]
    """

    model: StateSpaceModel
    u: PyTree
    previous: Particles
    targets: PyTree
    ancestors: Int[Array, " M"]
    # As in `Filtered`, if the targets are all the children of a step. Not part of the API.
    inherited: Any = None

    def log_densities(self, candidates: Int[Array, "... M"]) -> Float[Array, "... M"]:
        """log q from each candidate predecessor to the target of its column."""
        shape = (*jnp.shape(candidates)[:-1], len(self.ancestors))
        if not jnp.issubdtype(jnp.result_type(candidates), jnp.integer):
            raise TypeError("`candidates` holds no integers. Pass indices into `law.previous`.")
        candidates = jnp.broadcast_to(candidates, shape)
        paired = jax.vmap(functools.partial(_log_density, self))
        for _ in range(candidates.ndim - 1):
            paired = jax.vmap(paired, in_axes=(0, None))
        return paired(trees.take(self.previous.values, candidates), self.targets)

    def log_bound(self) -> Float[Array, ""] | None:
        """An upper bound on `log_densities`, or None if the model knows none."""
        # Only the previous particles are candidates, so the highest of their peaks will do.
        peaks = jax.vmap(lambda x: self.model.log_transition_bound(x, self.u))(self.previous.values)
        return None if peaks is None else jnp.max(peaks).astype(self.previous.log_weights.dtype)


def law_of(step: Step) -> BackwardLaw:
    children = step.filtered.particles.values, step.filtered.ancestors, step.filtered.inherited
    return BackwardLaw(step.model, step.u, step.previous, *children)


def log_pairs(log_weights: Float[Array, " N"], log_moves: Array) -> Float[Array, "N M"]:
    """log w[j] q(x[j], x'). The moves out of a state that cannot occur may be NaN."""
    return jnp.where(log_weights[:, None] > -jnp.inf, log_weights[:, None] + log_moves, -jnp.inf)


def log_backward_kernel(log_weights: Float[Array, " N"], log_moves: Array) -> Float[Array, "N M"]:
    totals = log_sum(pairs := log_pairs(log_weights, log_moves))
    return jnp.where(jnp.isfinite(totals), pairs - totals, -jnp.inf)


def restricted(law: BackwardLaw, rows: Int[Array, " m"]) -> BackwardLaw:
    """The laws of the targets in `rows`."""
    targets, ancestors = trees.take((law.targets, law.ancestors), rows)
    return BackwardLaw(law.model, law.u, law.previous, targets, ancestors)


def backward_masses(law: BackwardLaw, x: PyTree) -> Float[Array, " N"]:
    """All N probabilities for one state, scaled so that the largest is 1."""
    log_densities = jax.vmap(lambda x_prev: _log_density(law, x_prev, x))(law.previous.values)
    logits = materialize(law.previous.log_weights + log_densities)
    return jnp.exp(logits - jnp.max(logits))


def _log_density(law: BackwardLaw, x_prev: PyTree, x: PyTree) -> Float[Array, ""]:
    transition = law.model.transition(x_prev, law.u)
    if not has_log_prob(transition):
        raise ValueError(f"The `transition` of the model has no log_prob. {NO_DENSITY}")
    return jnp.asarray(state_log_prob(transition, x), law.previous.log_weights.dtype)


def lacks_density(log_densities_from_ancestors: Float[Array, " M"]) -> Bool[Array, ""]:
    return ~jnp.any(jnp.isfinite(log_densities_from_ancestors))


def stands_still(law: BackwardLaw) -> Bool[Array, ""]:
    """Whether each target is its parent, as when no time has passed. That needs no density."""

    def is_near(new: Array, old: Array) -> Array:
        if not trees.is_float(new):
            return new == old
        rounding = jnp.finfo(new.dtype).eps * jnp.max(jnp.abs(old), 0)
        return jnp.abs(new - old) <= _ROUNDINGS * rounding

    return trees.everywhere(is_near, law.targets, trees.take(law.previous.values, law.ancestors))


def exact_draws(seed: Seed, law: BackwardLaw, rows: Int[Array, " m"]) -> Int[Array, " m"]:
    """One categorical draw for each of the targets in `rows`, at a cost of N each."""

    def one(x: PyTree, ancestor: Array, bits: UInt32[Array, "2"]) -> Array:
        # A group of √N first and then a member of it: two short running sums for one long one.
        masses = materialize(backward_masses(law, x))
        width = math.isqrt(len(masses) - 1) + 1
        groups = jnp.pad(masses, (0, -len(masses) % width)).reshape(-1, width)
        totals = groups.sum(axis=1)
        group = _invert(totals, bits[0])
        drawn = group * width + _invert(groups[group], bits[1])
        return jnp.where(totals[group] > 0, drawn, ancestor)

    bits = random_bits(seed, (len(rows), 2))
    xs, ancestors = trees.take((law.targets, law.ancestors), rows)
    return jax.vmap(one)(xs, ancestors, bits)


def gumbel_draws(seed: Seed, law: BackwardLaw, rows: Int[Array, " m"]) -> Int[Array, " m"]:
    """`exact_draws` by the Gumbel-max trick: N random numbers each, but one launch of a GPU."""
    served, size = restricted(law, rows), len(law.previous.log_weights)
    to_all = jax.vmap(jax.vmap(functools.partial(_log_density, law), (0, None)), (None, 0))
    logits = law.previous.log_weights + to_all(law.previous.values, served.targets)
    perturbed = logits - jnp.log(-jnp.log(open_uniform(random_bits(seed, logits.shape))))
    perturbed = jnp.where(jnp.isnan(perturbed), -jnp.inf, perturbed)
    # Where no predecessor is possible, the ancestor wins.
    is_ancestor = jnp.arange(size) == served.ancestors[:, None]
    lowest = jnp.finfo(perturbed.dtype).min
    perturbed = jnp.where(is_ancestor, jnp.maximum(perturbed, lowest), perturbed)
    return jnp.argmax(perturbed, axis=1).astype(jnp.int32)


def _invert(masses: Float[Array, " n"], bits: UInt32[Array, ""]) -> Int[Array, ""]:
    """The last index with mass whose interval starts at or below a uniform point."""
    ends = jnp.cumsum(masses)
    starts = jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])
    reached = (masses > 0) & (starts <= open_uniform(bits) * ends[-1])
    return jnp.max(jnp.where(reached, jnp.arange(len(masses), dtype=jnp.int32), 0))
