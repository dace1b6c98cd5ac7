"""The model under which a sweep runs, and the average of those that it has adopted."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from paris_jax._core import trees
from paris_jax._core.accumulators import Total, count_up, zero_count
from paris_jax._core.trees import Packed
from paris_jax._modelling.interface import StateSpaceModel

# Update k weighs like k to this power, so that the early ones are forgotten.
_AVERAGING_POWER = 3


class Estimate(NamedTuple):
    latest: Packed
    average: Total
    num_updates: Int[Array, ""]

    @classmethod
    def starting_at(cls, model: StateSpaceModel) -> "Estimate":
        return cls(Packed(model), Total.starting_at(Packed(model)), zero_count())

    def updated(self, candidate: StateSpaceModel, adopted: Bool[Array, ""]) -> "Estimate":
        latest = trees.select(adopted, Packed(candidate), self.latest)
        num_updates = count_up(self.num_updates, adopted)
        rate = (_AVERAGING_POWER + 1) / (num_updates + float(_AVERAGING_POWER))

        def pull(new: Array, mean: Array) -> Array:
            return jnp.where(adopted, rate.astype(new.dtype) * (new - mean), 0)

        average = self.average.add(trees.map_floats(pull, latest, self.average.value))
        return Estimate(latest, average, num_updates)
