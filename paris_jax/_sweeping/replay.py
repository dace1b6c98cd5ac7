"""The latest block of a stream, kept so that the filter can replay it under other parameters.

The rows lie in a ring. A replay starts from the filter that was stored a little before the block.
That filter was computed under older parameters, which it forgets over the rows in between.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._filtering.particles import Belief
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import zero_count
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import clean_status
from paris_jax._sweeping.stepping import Extract, advance_or_restart, loop, rewound

# Part of the checkpoint format. Fewer leave a weakly identified model too far from its maximum.
KEPT_STEPS = 2048
# The rows before a block, over which most filters forget their start.
_LEAD = 128


class Kept(NamedTuple):
    """The `length` rows before index `head` are the block, and the `lead` before those its lead-in.

    Attributes:
        rows: Of (y, u).
        firsts: Whether a row begins a series or a pass.
        before: The filter before the lead-in. `following` will be that of the next block.
    """

    rows: PyTree
    firsts: Bool[Array, " kept"]
    head: Int[Array, ""]
    length: Int[Array, ""]
    lead: Int[Array, ""]
    before: Belief
    following: Belief

    @classmethod
    def empty(cls, y: PyTree, u: PyTree, before: Belief) -> "Kept":
        def ring(leaf: Array) -> Array:
            # A later input may be of a wider integer type than the first.
            is_narrow = not trees.is_float(leaf) and leaf.dtype.itemsize < 4
            return jnp.zeros((KEPT_STEPS, *leaf.shape), jnp.int32 if is_narrow else leaf.dtype)

        counts = zero_count(), zero_count(), zero_count()
        return cls(jax.tree.map(ring, (y, u)), jnp.zeros(KEPT_STEPS, bool), *counts, before, before)

    def add(self, y: PyTree, u: PyTree, first: Array | bool) -> "Kept":
        new = trees.cast_like((y, u), self.rows), jnp.asarray(first)
        rows, firsts = jax.tree.map(lambda ring, a: ring.at[self.head].set(a), self[:2], new)
        length = jnp.minimum(self.length + 1, KEPT_STEPS - self.lead)
        return self._replace(
            rows=rows, firsts=firsts, head=(self.head + 1) % KEPT_STEPS, length=length
        )

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.lead + self.length >= KEPT_STEPS

    def filters_after(self, latest: Belief) -> tuple[Belief, Belief]:
        """`before` and `following`. It must be called when the ring has room for just a lead-in."""
        has_room = self.lead + self.length <= KEPT_STEPS - _LEAD
        following = trees.select(has_room, latest, self.following)
        return trees.select(self.is_full, following, self.before), following

    def closed_if_full(self) -> "Kept":
        lead = jnp.where(self.is_full, _LEAD, self.lead)
        return self._replace(length=self.length * ~self.is_full, lead=lead)

    def cleared(self, due: Array | bool) -> "Kept":
        return self._replace(
            length=jnp.where(due, 0, self.length), lead=jnp.where(due, 0, self.lead)
        )

    def of_block(self, table: Float[Array, "kept K"]) -> Float[Array, "kept K"]:
        """With zeros in the rows outside the block."""
        ages = (self.head - 1 - jnp.arange(KEPT_STEPS, dtype=jnp.int32)) % KEPT_STEPS
        return jnp.where((ages < self.length)[:, None], table, 0)

    def row(self, index: Array, like: PyTree) -> PyTree:
        """(y, u), in the types of `like`."""
        return trees.cast_like(jax.tree.map(lambda ring: ring[index], self.rows), like)


def replay(
    engine: Engine, state: State, kept: Kept, like: PyTree, extract: Extract, table: PyTree
) -> tuple[State, PyTree]:
    """Go over the kept rows under the state's model, and write each one's entry into `table`."""
    count = kept.lead + kept.length

    def body(t: Array, state: State, table: PyTree) -> tuple[State, PyTree]:
        index = (kept.head - count + t) % KEPT_STEPS
        y, u = kept.row(index, like)
        state, entry = advance_or_restart(engine, state, y, u, kept.firsts[index], extract)
        return state, jax.tree.map(lambda ring, a: ring.at[index].set(a), table, entry)

    begun = replace(rewound(state), particles=kept.before, status=clean_status())
    return loop(engine, jnp.int32(0), count, body, begun, table)
