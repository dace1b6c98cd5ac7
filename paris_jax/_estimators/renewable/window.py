"""The latest steps of a stream, kept so that the filter can replay them under other parameters.

    row 0      counted                 HALF + LEAD                 length
    | lead-in  | the older half        | the newer half            |

A replay starts from the filter that was stored before row 0. That was computed under older
parameters, which it forgets over the lead-in. When the window is full, it slides on by a half.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from paris_jax._data.series import Series
from paris_jax._filtering.particles import Belief
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import zero_count

# These are part of the checkpoint format. A step becomes part of the quadratic only after HALF
# later ones, so the estimate has seen what follows it. Most filters forget their start in LEAD
# steps. A review takes a few small factorisations, which PERIOD steps outweigh.
HALF, LEAD, PERIOD = 4096, 256, 32
SIZE = 2 * HALF


class Rows(NamedTuple):
    """(y, u), and whether each begins a series or a pass."""

    data: PyTree
    firsts: Bool[Array, " size"]

    @classmethod
    def empty(cls, y: PyTree, u: PyTree) -> "Rows":
        def column(leaf: Array) -> Array:
            # A later input may be of a wider integer type than the first.
            is_narrow = not trees.is_float(leaf) and leaf.dtype.itemsize < 4
            return jnp.zeros((SIZE, *leaf.shape), jnp.int32 if is_narrow else leaf.dtype)

        return cls(jax.tree.map(column, (y, u)), jnp.zeros(SIZE, bool))

    def with_steps(self, row: Array, series: Series, first: Array, count: Array) -> "Rows":
        """With `count` steps of the series from `row` on, which all lie within one period."""
        start = row - row % PERIOD
        offsets = start - row + jnp.arange(PERIOD, dtype=jnp.int32)
        times, is_new = jnp.clip(first + offsets, 0, series.length - 1), offsets >= 0
        new = Rows(series.at(times), jnp.asarray(series.firsts)[times])

        def written(column: Array, values: Array) -> Array:
            old = jax.lax.dynamic_slice_in_dim(column, start, PERIOD)
            values = trees.select(is_new & (offsets < count), values.astype(old.dtype), old)
            return jax.lax.dynamic_update_slice_in_dim(column, values, start, 0)

        return jax.tree.map(written, self, new)

    def slid(self) -> "Rows":
        return jax.tree.map(lambda column: column.at[:HALF].set(column[HALF:]), self)


class Window(NamedTuple):
    """Where the parts of the rows lie. A replay starts at `begin`, which is 0 but after a restart.

    Attributes:
        before: The filter before row 0, and `middle` that before row HALF.
    """

    begin: Int[Array, ""]
    counted: Int[Array, ""]
    length: Int[Array, ""]
    before: Belief
    middle: Belief

    @classmethod
    def empty(cls, like: Belief) -> "Window":
        return cls(zero_count(), zero_count(), zero_count(), like, like)

    @property
    def bounds(self) -> Int[Array, "4"]:
        """Of the lead-in and the two halves."""
        split = jnp.clip(HALF + LEAD, self.counted, self.length)
        return jnp.stack([self.begin, self.counted, split, self.length])

    @property
    def counts(self) -> Bool[Array, " size"]:
        """Which rows are in the halves."""
        return (jnp.arange(SIZE) >= self.counted) & (jnp.arange(SIZE) < self.length)

    def slid(self, latest: Belief) -> "Window":
        begin, counted = jnp.maximum(self.begin - HALF, 0), jnp.maximum(self.counted - HALF, LEAD)
        return Window(begin, counted, self.length - HALF, self.middle, latest)
