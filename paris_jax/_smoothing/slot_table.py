"""Proposing a previous particle by weight in constant time.

Particle j gets ceil(2 N w_j) of at most 3 N slots, and a slot is drawn uniformly. The rounding
up is undone in the acceptance probability, so the accepted draws are exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from paris_jax._filtering.indexing import owners, running_sum
from paris_jax._lowering.fusion import materialize_on_cpu
from paris_jax._numerics import trees
from paris_jax._numerics.bits import index_below


class SlotTable(NamedTuple):
    owners: Int[Array, " 3N"]
    num_slots: Int[Array, ""]
    fills: Float[Array, " N"]  # 2 N w_j over the number of slots: at most 1

    @classmethod
    def build(cls, weights: Float[Array, " N"]) -> "SlotTable":
        size = len(weights)
        shares = 2 * size * weights
        slots = jnp.ceil(shares)
        ends = jnp.minimum(running_sum(slots), 3 * size)
        return cls(owners(ends, 3 * size), ends[-1], shares / jnp.maximum(slots, 1))

    def propose(self, bits: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
        return trees.take(self.owners, materialize_on_cpu(index_below(bits, self.num_slots)))
