"""The first observations, kept so that an estimator can go over them again while it warms up.

Each time the series has grown by a quarter, the filter restarts and replays it. One pass for each
such growth keeps the estimate near the maximum of the data so far, and all of them together cost
about five times the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.accumulators import zero_count
from paris_jax._modelling.feedback import own_input

# Part of the checkpoint format. Fewer leave a weakly identified model too far from its maximum.
KEPT_STEPS = 2048
_GROWTH, _NUM_REPLAYS = 1.25, 14
_REPLAY_AT = np.round(KEPT_STEPS / _GROWTH ** np.arange(_NUM_REPLAYS)).astype(np.int32)


class Kept(NamedTuple):
    """`rows` holds (y, u) of the first `length` steps of the first pass."""

    rows: PyTree
    length: Int[Array, ""]

    @classmethod
    def blank(cls, y: PyTree, u: PyTree) -> "Kept":
        rows = jax.tree.map(lambda a: jnp.zeros((KEPT_STEPS, *a.shape), a.dtype), (y, u))
        return cls(rows, zero_count())

    def add(self, steps_seen: Int[Array, ""], position: Int[Array, ""], row: PyTree) -> "Kept":
        stored = trees.cast_like(row, self.rows)
        # A later input may be of a wider type than the first. If it does not fit, keeping stops.
        fits = trees.everywhere(jnp.equal, own_input(stored[1]), own_input(row[1]))
        wanted = fits & self._is_whole(steps_seen, position) & (position < KEPT_STEPS)
        index = jnp.where(wanted, position, KEPT_STEPS)
        rows = jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), self.rows, stored)
        return Kept(rows, self.length + wanted)

    def at(self, t: Array | int) -> tuple[PyTree, PyTree]:
        return jax.tree.map(lambda leaf: leaf[t], self.rows)

    def is_due(self, steps_seen: Int[Array, ""], position: Int[Array, ""]) -> Bool[Array, ""]:
        return self._is_whole(steps_seen, position) & jnp.any(position == _REPLAY_AT)

    def _is_whole(self, steps_seen: Int[Array, ""], position: Int[Array, ""]) -> Bool[Array, ""]:
        return (self.length == position) & (steps_seen == position)
