"""The backward draws of one step, with a first-in, first-out queue of those still pending.

Serving m draws costs m, however many there are in all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from paris_jax._filtering.indexing import running_sum
from paris_jax._lowering.fusion import materialize
from paris_jax._numerics import trees

PENDING = -1


class DrawQueue(NamedTuple):
    draws: Int[Array, " D"]
    ring: Int[Array, " D"]  # the positions of the pending draws: `length` of them, from `head` on
    head: Int[Array, ""]
    length: Int[Array, ""]

    @classmethod
    def of(cls, draws: Int[Array, " D"]) -> "DrawQueue":
        empty = cls(draws, jnp.zeros_like(draws), jnp.int32(0), jnp.int32(0))
        return empty.join(jnp.arange(len(draws), dtype=jnp.int32), draws == PENDING)

    def front(self, count: int) -> Int[Array, " count"]:
        """Positions in `draws`. Those past the end of the queue are valid but mean nothing."""
        places = (self.head + jnp.arange(count, dtype=jnp.int32)) % len(self.ring)
        return materialize(trees.take(self.ring, places))

    def settle(self, front: Int[Array, " count"], outcomes: Int[Array, " count"]) -> "DrawQueue":
        """Record the outcomes of the draws at the front, which leave the queue."""
        served = jnp.arange(len(front), dtype=jnp.int32) < self.length
        draws = self.draws.at[jnp.where(served, front, len(self.draws))].set(outcomes, mode="drop")
        head, length = (self.head + len(front)) % len(self.ring), self.length - len(front)
        return DrawQueue(draws, self.ring, head, jnp.maximum(length, 0))

    def requeue(self, front: Int[Array, " count"], outcomes: Int[Array, " count"]) -> "DrawQueue":
        """As `settle`, but the draws that are still pending go to the back."""
        served = jnp.arange(len(front), dtype=jnp.int32) < self.length
        return self.settle(front, outcomes).join(front, served & (outcomes == PENDING))

    def join(self, positions: Int[Array, " m"], joining: Bool[Array, " m"]) -> "DrawQueue":
        ranks, size = running_sum(joining), len(self.ring)
        places = jnp.where(joining, (self.head + self.length + ranks - 1) % size, size)
        ring = self.ring.at[places].set(positions, mode="drop")
        return self._replace(ring=ring, length=self.length + ranks[-1])
