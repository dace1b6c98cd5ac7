"""Whether an estimate is still drifting: a score test (Rao 1948) on its later moves m.

    (Σ m)ᵀ (Σ m mᵀ)⁻¹ (Σ m) is about χ² at a maximum

A move is a score times a step size, so at a maximum the moves are uncorrelated with mean zero. The
test takes all directions at once, so that a slow slide along a ridge shows too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from paris_jax._numerics.linalg import matmul, outer_like

# With more parameters, the correlations of their moves are not tracked.
_LARGEST_FULL_MATRIX = 64
# n moves that all go one way give a statistic of n, which passes the test if n is small, as in
# batch EM. So that of each entry must also stay below this share of n.
_ALIGNED = 0.4
# The limit of the test, in standard deviations of its χ² law.
_LIMIT = 2.0
# Entries that mirror each other, or sum to one, add directions with this little correlation.
_ROUNDING = 1e-3


class Drift(NamedTuple):
    """Sums of weighted moves and of their products, and of the weights and their squares."""

    total: Float[Array, " D"]
    products: Float[Array, "D D"] | Float[Array, " D"]
    weights: Float[Array, "2"]

    @classmethod
    def zeros(cls, like: Float[Array, " D"]) -> "Drift":
        zeros = jnp.zeros_like(like)
        products = jnp.diag(zeros) if len(zeros) <= _LARGEST_FULL_MATRIX else zeros
        return cls(zeros, products, jnp.zeros(2, like.dtype))

    def add(self, move: Float[Array, " D"], decay: Float[Array, ""], counted: Array) -> "Drift":
        """The weights of the earlier moves are multiplied by `decay`."""
        return Drift(
            decay * self.total + move,
            decay**2 * self.products + outer_like(move, self.products),
            jnp.stack([decay, decay**2]) * self.weights + counted,
        )

    def share_of(self, noise: Float[Array, "D D"]) -> Float[Array, ""]:
        """The most that this covariance makes up of a move's, in any direction."""
        products = self.products if self.products.ndim == 2 else jnp.diag(self.products)
        scales = jnp.where(jnp.diag(products) > 0, jnp.diag(products) ** -0.5, 0)
        values, axes = jnp.linalg.eigh(scales[:, None] * products * scales)
        axes = scales[:, None] * axes * jnp.where(values > _ROUNDING, values**-0.5, 0)
        return self.weights[1] * jnp.linalg.eigvalsh(matmul(axes.T, noise, axes))[-1]

    def is_settled(self) -> Bool[Array, ""]:
        total, products, weights = self
        squares = jnp.diag(products) if products.ndim == 2 else products
        scales = jnp.where(squares > 0, jnp.sqrt(squares), 1)
        standard, size = total / scales, jnp.sum(squares > 0)
        alone = jnp.max(standard**2, initial=0)
        together = jnp.sum(standard**2)
        if products.ndim == 2:
            values, axes = jnp.linalg.eigh(products / scales[:, None] / scales)
            moving = values > _ROUNDING
            together = jnp.sum(matmul(standard, axes) ** 2 / values, where=moving)
            size = jnp.sum(moving)
        num_moves = weights[0] ** 2 / weights[1]
        limit = size + _LIMIT * jnp.sqrt(2 * size)
        return (size > 0) & (together < limit) & (alone < _ALIGNED * num_moves)
