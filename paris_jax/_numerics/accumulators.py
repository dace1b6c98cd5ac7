"""Running totals and counts that stay right over billions of steps."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from paris_jax._numerics import trees

MAX_COUNT = 2**31 - 1


class Total(eqx.Module):
    """Kahan's compensated sum: increments below the total's precision are not lost."""

    value: PyTree
    remainder: PyTree

    @classmethod
    def starting_at(cls, value: PyTree) -> "Total":
        return cls(value, trees.zeros_like(value))

    def add(self, increment: PyTree) -> "Total":
        """Leaves that are not floats stay as they are."""
        owed = trees.map_floats(jnp.add, self.remainder, increment)
        value = trees.map_floats(jnp.add, self.value, owed)
        remainder = trees.map_floats(lambda o, new, old: o - (new - old), owed, value, self.value)
        return Total(value, remainder)


def count_up(count: Int[Array, "..."], by: ArrayLike = 1) -> Int[Array, "..."]:
    """Add to a 32-bit count, which stops at its largest value instead of wrapping round."""
    by = jnp.asarray(by, jnp.int32)
    return jnp.minimum(count, MAX_COUNT - by) + by


def zero_count() -> Int[Array, ""]:
    return jnp.zeros((), jnp.int32)
