"""Whether an estimate is still on its way.

An estimator's moves are scores, each times a step size. At a maximum they are uncorrelated with
mean zero, or pull back, so their sum is no longer than a random walk's. This is that score test,
on the later moves and in all directions at once, so that a slow slide along a ridge shows too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from paris_jax._core.linalg import matmul, outer_like

# With more parameters, the correlations of their moves are not tracked.
_LARGEST_FULL_MATRIX = 64
# With few moves, as of batch EM: the share of the statistic that moves all one way would reach.
_ALIGNED = 0.4


class Drift(NamedTuple):
    """Sums of weighted moves and of their products, and of the weights and their squares."""

    total: Float[Array, " D"]
    products: Float[Array, "D D"] | Float[Array, " D"]
    weights: Float[Array, "2"]

    @classmethod
    def blank(cls, like: Float[Array, " D"]) -> "Drift":
        zeros = jnp.zeros_like(like)
        products = jnp.diag(zeros) if len(zeros) <= _LARGEST_FULL_MATRIX else zeros
        return cls(zeros, products, jnp.zeros(2, like.dtype))

    def add(self, move: Float[Array, " D"], kept: Float[Array, ""], counted: Array) -> "Drift":
        """The earlier moves keep the share `kept` of their weight."""
        return Drift(
            kept * self.total + move,
            kept**2 * self.products + outer_like(move, self.products),
            jnp.stack([kept, kept**2]) * self.weights + counted,
        )

    def is_settled(self, surprise: float) -> Bool[Array, ""]:
        """`surprise` is the limit of the test, in standard deviations of its χ² law."""
        total, products, weights = self
        squares = jnp.diag(products) if products.ndim == 2 else products
        scales = jnp.where(squares > 0, jnp.sqrt(squares), 1)
        standard, size = total / scales, jnp.sum(squares > 0)
        alone = jnp.max(standard**2, initial=0)
        together = jnp.sum(standard**2)
        if products.ndim == 2:
            values, axes = jnp.linalg.eigh(products / scales[:, None] / scales)
            # Entries that mirror each other, or sum to one, add directions of mere rounding.
            moving = values > 1e-3
            together = jnp.sum(matmul(standard, axes) ** 2 / values, where=moving)
            size = jnp.sum(moving)
        num_moves = weights[0] ** 2 / weights[1]
        limit = size + surprise * jnp.sqrt(2 * size)
        return (size > 0) & (together < limit) & (alone < _ALIGNED * num_moves)
