"""The model under which a sweep runs, and the average of those that it has adopted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from paris_jax._core import trees
from paris_jax._core.accumulators import Total, count_up, zero_count
from paris_jax._core.trees import Packed
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._sweeping.drift import Drift

# Update k weighs like k to this power, so that the early ones are forgotten.
_AVERAGING_POWER = 3
# A steady crawl keeps the average a fifth of the way behind. A lag far below that is an arrival.
_NEGLIGIBLE_LAG = 0.01


class Estimate(NamedTuple):
    latest: Packed
    average: Total
    num_updates: Int[Array, ""]
    drift: Drift | None

    @classmethod
    def starting_at(cls, model: StateSpaceModel, moving: bool) -> "Estimate":
        drift = Drift.blank(_numbers(model)) if moving else None
        return cls(Packed(model), Total.starting_at(Packed(model)), zero_count(), drift)

    def updated(self, candidate: StateSpaceModel, adopted: Bool[Array, ""]) -> "Estimate":
        latest = trees.select(adopted, Packed(candidate), self.latest)
        num_updates = count_up(self.num_updates, adopted)
        rate = (_AVERAGING_POWER + 1) / (num_updates + float(_AVERAGING_POWER))

        def pull(new: Array, mean: Array) -> Array:
            return jnp.where(adopted, rate.astype(new.dtype) * (new - mean), 0)

        average = self.average.add(trees.map_floats(pull, latest, self.average.value))
        move = _numbers(latest.arrays) - _numbers(self.latest.arrays)
        kept = jnp.where(adopted, 1 - _AVERAGING_POWER / (num_updates + float(_AVERAGING_POWER)), 1)
        drift = self.drift and self.drift.add(move, kept.astype(move.dtype), adopted)
        return Estimate(latest, average, num_updates, drift)

    def has_stopped(self, start: StateSpaceModel) -> Bool[Array, ""]:
        """Whether it has moved, and its average has caught up with it."""
        latest = _numbers(self.latest.arrays)
        way = jnp.abs(latest - _numbers(start))
        lag = jnp.abs(latest - _numbers(self.average.value.arrays))
        limits = _NEGLIGIBLE_LAG * jnp.minimum(way, jnp.abs(latest))
        return (self.num_updates > 1) & jnp.any(way > 0) & jnp.all(lag <= limits)

    def with_average(self, average: StateSpaceModel, adopted: Bool[Array, ""]) -> "Estimate":
        """For a rule that has a better average of its own."""
        own = Total.starting_at(Packed(average))
        return self._replace(average=trees.select(adopted, own, self.average))


def _numbers(model: StateSpaceModel) -> Float[Array, " D"]:
    floats = [leaf.ravel() for leaf in jax.tree.leaves(model) if trees.is_float(leaf)]
    return jnp.concatenate([jnp.zeros(0, working_dtype(model)), *floats])
