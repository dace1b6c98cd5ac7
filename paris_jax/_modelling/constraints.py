"""The sets in which a model's fields may lie.

A constraint maps its set one-to-one onto unconstrained numbers, in which gradient steps are
taken, and tells whether a value is inside.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._core import linalg


@dataclasses.dataclass(frozen=True)
class Constraint:
    """The whole real line, and the base of the other constraints."""

    def describe(self) -> str:
        return "finite"

    def admits(self, value: np.ndarray) -> bool:
        """Whether a user may give this value. It can lie on the edge, and then be frozen."""
        return bool(np.all(np.isfinite(value)))

    def contains(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        """Whether an estimate is valid."""
        return jnp.all(jnp.isfinite(value))

    def to_free(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return value

    def from_free(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        return free


@dataclasses.dataclass(frozen=True)
class Persistence(Constraint):
    """An autoregressive coefficient: any number, though the initial law changes at ±1."""


@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    low: float
    high: float

    def describe(self) -> str:
        if self.high == math.inf:
            return "positive and finite" if self.low == 0 else f"finite and above {self.low}"
        return f"strictly between {self.low} and {self.high}"

    def admits(self, value: np.ndarray) -> bool:
        return bool(np.all((value > self.low) & (value < self.high)))

    def contains(self, value: Float[Array, "..."]) -> Bool[Array, ""]:
        return jnp.all((value > self.low) & (value < self.high))

    def to_free(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        above = 0.0 if self.low == -math.inf else jnp.log(value - self.low)
        below = 0.0 if self.high == math.inf else jnp.log(self.high - value)
        return jnp.asarray(above - below)

    def from_free(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.high == math.inf:
            return self.low + jnp.exp(free)
        if self.low == -math.inf:
            return self.high - jnp.exp(-free)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(free)


@dataclasses.dataclass(frozen=True)
class Covariance(Constraint):
    """Coordinates: L and log D in L D² Lᵀ, with L unit lower triangular."""

    def describe(self) -> str:
        return "a symmetric positive semi-definite matrix"

    def admits(self, value: np.ndarray) -> bool:
        if value.ndim < 2 or value.shape[-1] != value.shape[-2] or not super().admits(value):
            return False
        rounding = 100 * np.finfo(value.dtype).eps * np.max(np.abs(value))
        symmetric = np.all(np.abs(value - value.mT) <= rounding)
        return bool(symmetric and np.all(np.linalg.eigvalsh(value) >= -rounding))

    def contains(self, value: Float[Array, "d d"]) -> Bool[Array, ""]:
        return jnp.all(jnp.isfinite(linalg.cholesky(value)))

    def to_free(self, value: Float[Array, "d d"]) -> Float[Array, " free"]:
        factor = linalg.cholesky(value)
        scales = jnp.diag(factor)
        return jnp.concatenate(
            [jnp.log(scales), (factor / scales)[np.tril_indices(len(value), -1)]]
        )

    def from_free(self, free: Float[Array, " free"]) -> Float[Array, "d d"]:
        size = math.isqrt(2 * len(free))
        unit = jnp.eye(size, dtype=free.dtype).at[np.tril_indices(size, -1)].set(free[size:])
        factor = unit * jnp.exp(free[:size])
        return linalg.matmul(factor, factor.T)


@dataclasses.dataclass(frozen=True)
class Probabilities(Constraint):
    """Coordinates: the log odds against the last entry."""

    def describe(self) -> str:
        return "non-negative, with sums of 1 along the last axis"

    def admits(self, value: np.ndarray) -> bool:
        return bool(value.ndim and np.all(value >= 0) and np.allclose(value.sum(-1), 1, atol=1e-4))

    def contains(self, value: Float[Array, "... K"]) -> Bool[Array, ""]:
        return jnp.all(value >= 0) & jnp.all(jnp.abs(value.sum(-1) - 1) < 1e-3)

    def to_free(self, value: Float[Array, "... K"]) -> Float[Array, "... K-1"]:
        return jnp.log(value[..., :-1]) - jnp.log(value[..., -1:])

    def from_free(self, free: Float[Array, "... K-1"]) -> Float[Array, "... K"]:
        return jax.nn.softmax(jnp.concatenate([free, jnp.zeros_like(free[..., :1])], -1))
