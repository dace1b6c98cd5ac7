"""The log-likelihood of some observations, to second order:

    ℓ(θ) ≈ ℓ(point) + score · δ - δᵀ information δ / 2,    δ ≈ θ - point

`scales.py` gives δ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from paris_jax._estimators.renewable.scales import Kinds, distance
from paris_jax._numerics.linalg import matmul

Vector = Float[Array, " D"]
Matrix = Float[Array, "D D"]

# An eigenvalue of a correlation matrix below so many roundings, or below the least, is not known.
_ROUNDINGS, _LEAST = 10, 1e-12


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


class Spectrum(NamedTuple):
    """The roots of a matrix's diagonal, and the eigenvalues and axes of its correlation matrix.

    They serve in any units. A zero on the diagonal clears its row and column.
    """

    scales: Vector
    values: Vector
    axes: Matrix

    @classmethod
    def of(cls, matrix: Matrix) -> "Spectrum":
        scales = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
        units, identity = jnp.where(scales > 0, scales, 1), jnp.eye(len(scales), dtype=bool)
        values, axes = jnp.linalg.eigh(jnp.where(identity, 1, matrix / units[:, None] / units))
        return cls(scales, jnp.maximum(jnp.abs(values), least_value(values)), axes)

    @property
    def root(self) -> Matrix:
        """R with R Rᵀ the matrix."""
        return matmul(self.scales[:, None] * self.axes * self.values**0.5, self.axes.T)

    @property
    def inverse_root(self) -> Matrix:
        """W with W Wᵀ the inverse."""
        root = matmul(self.axes * self.values**-0.5, self.axes.T) / self.scales[:, None]
        return jnp.where((self.scales > 0) & (self.scales > 0)[:, None], root, 0)


def least_value(like: Array) -> float:
    return max(_ROUNDINGS * float(jnp.finfo(like.dtype).eps), _LEAST)
