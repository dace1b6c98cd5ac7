"""The log-likelihood of some observations, to second order:

    ℓ(θ) ≈ ℓ(point) + score · δ - δᵀ information δ / 2,    δ ≈ θ - point

`scales.py` gives δ. The information is estimated by the outer product of the observations' scores
(Berndt, Hall, Hall and Hausman 1974), times a ratio that a refit measures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from paris_jax._estimators.renewable.scales import Kinds, distance
from paris_jax._numerics.linalg import matmul

Vector = Float[Array, " D"]
Matrix = Float[Array, "D D"]
Table = Float[Array, "kept D"]

# Eigenvalues of a correlation matrix below so many roundings are raised to that.
_ROUNDINGS = 10
# A measured ratio of the information to the outer product is mostly error outside these kinds.
_RATIOS = 0.05, 10.0


class Expansion(NamedTuple):
    """`variance` is that of the score, Monte Carlo noise included."""

    point: Vector
    score: Vector
    information: Matrix
    variance: Matrix
    num_observed: Float[Array, ""]
    kinds: Kinds

    @classmethod
    def empty(cls, point: Vector, kinds: Kinds) -> "Expansion":
        zeros, matrix = jnp.zeros_like(point), jnp.diag(jnp.zeros_like(point))
        return cls(point, zeros, matrix, matrix, zeros[0], kinds)

    def at(self, point: Vector) -> "Expansion":
        """The same function, around another point."""
        delta, scales = self.way_to(point)
        score = scales * (self.score - matmul(self.information, delta))
        information, variance = (scales[:, None] * a * scales for a in self[2:4])
        return Expansion(point, score, information, variance, self.num_observed, self.kinds)

    def rise_to(self, point: Vector) -> Float[Array, ""]:
        delta = self.way_to(point)[0]
        return jnp.sum((self.score - matmul(self.information, delta) / 2) * delta)

    def way_to(self, point: Vector) -> tuple[Vector, Vector]:
        """δ, and its derivative."""
        own, count = jnp.diag(self.information), jnp.maximum(self.num_observed, 1)
        signal = jnp.where(own > 0, jnp.minimum(own / jnp.diag(self.variance), 1), 0)
        return distance(self.kinds, self.point, point, self.information / count, signal)

    def joined(self, other: "Expansion") -> "Expansion":
        """Of both sets of observations, around the other's point."""
        return self.at(other.point).plus(other)

    def plus(self, other: "Expansion") -> "Expansion":
        """The same, for two that are around one point."""
        return jax.tree.map(jnp.add, self, other)._replace(point=other.point)


def outer(rows: Table) -> Matrix:
    return matmul(rows.T, rows)


def inverse_root(matrix: Matrix) -> Matrix:
    """W with W Wᵀ the inverse, in any units. A zero on the diagonal clears its row and column."""
    scales, values, axes = _spectrum(matrix)
    root = matmul(axes * values**-0.5, axes.T) / scales[:, None]
    return jnp.where((scales > 0) & (scales > 0)[:, None], root, 0)


def corrected(product: Matrix, ratio: Matrix) -> Matrix:
    """The information, from an outer product and the `ratio_of` the two in an earlier block."""
    scales, values, axes = _spectrum(product)
    root = matmul(scales[:, None] * axes * values**0.5, axes.T)
    return matmul(root, ratio, root.T)


def ratio_of(information: Matrix, product: Matrix) -> Matrix:
    root, identity = inverse_root(product), jnp.eye(len(product), dtype=product.dtype)
    ratios, axes = jnp.linalg.eigh(identity + matmul(root.T, information - product, root))
    ratio = matmul(axes * jnp.clip(ratios, *_RATIOS), axes.T)
    return jnp.where(jnp.all(jnp.isfinite(ratio)), ratio, identity)


def _spectrum(matrix: Matrix) -> tuple[Vector, Vector, Matrix]:
    """The roots of the diagonal, and the eigenvalues and axes of the correlation matrix."""
    scales = jnp.sqrt(jnp.diag(matrix))
    units = jnp.where(scales > 0, scales, 1)
    correlation = jnp.fill_diagonal(matrix / units[:, None] / units, 1, inplace=False)
    values, axes = jnp.linalg.eigh(correlation)
    return scales, jnp.maximum(values, _ROUNDINGS * jnp.finfo(values.dtype).eps), axes
