"""The sets in which a model's fields may lie.

A constraint maps its set one-to-one onto unconstrained numbers, in which gradient steps are
taken, and tells whether a value is inside. The `_part` maps do so for the free entries alone.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._numerics import linalg
from paris_jax._numerics.elimination import factorize

Mask = Bool[np.ndarray, "..."]

# A probability on its way to zero starts each M-step from here, so that it never underflows.
_LEAST_SHARE = 1e-12
# Data that clearly ask for an autoregressive coefficient of 1 can cross a barrier this soft.
_SOFT_EDGE = 0.01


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

    def barrier(self, value: Float[Array, "..."]) -> Float[Array, ""] | float:
        """The log of the distance from the edge of the set."""
        return 0.0

    def example(self, shares: np.ndarray) -> np.ndarray:
        """A value well inside the set, made from numbers between 0 and 1."""
        return shares

    def room(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        """For each entry, a size that goes to 0 or to infinity as it nears an end of its range."""
        return jnp.ones_like(value)

    def ends(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of each entry."""
        return np.full(shape, -math.inf), np.full(shape, math.inf)

    def inside(self, value: Any) -> Any:
        """The nearest value that a user may give, for one that was rounded onto the edge."""
        return value

    def logs(self, held: Mask) -> Mask | bool:
        """Which of its coordinates are logarithms or log odds."""
        return False

    def limits(self, held: Mask, largest: float) -> Float[np.ndarray, "..."] | float:
        """The sizes of the coordinates up to which no value exceeds `largest`."""
        return math.inf

    def determined(self, held: Mask) -> Mask:
        """The held entries, and those that the constraint then leaves no room."""
        return held

    def to_free_part(self, value: Float[Array, "..."], held: Mask) -> Float[Array, " free"]:
        return self.to_free(value[~held])

    def from_free_part(
        self, free: Float[Array, " free"], frame: Float[Array, "..."], held: Mask
    ) -> Float[Array, "..."]:
        return frame.at[~held].set(self.from_free(free))


@dataclasses.dataclass(frozen=True)
class Persistence(Constraint):
    """An autoregressive coefficient: any number, though the initial law changes at ±1."""

    def barrier(self, value: Float[Array, "..."]) -> Float[Array, ""]:
        """A soft one: at ±1, a model's level is no longer determined."""
        return jnp.sum(jnp.log(jnp.maximum(1 - value**2, 0) + _SOFT_EDGE))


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

    def barrier(self, value: Float[Array, "..."]) -> Float[Array, ""] | float:
        ends = [end for end in (self.low, self.high) if math.isfinite(end)]
        return sum(jnp.sum(jnp.log(jnp.abs(value - end))) for end in ends)

    def example(self, shares: np.ndarray) -> np.ndarray:
        width = min(self.high - self.low, 1)
        return self.high - width * shares if self.low == -math.inf else self.low + width * shares

    def room(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.minimum(value - self.low, self.high - value)

    def ends(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        return np.full(shape, self.low), np.full(shape, self.high)

    def inside(self, value: Any) -> Any:
        # Beside an end of 0, even the square of the margin must not underflow.
        limits = np.finfo(value.dtype)
        far, near = limits.max**0.4, limits.tiny**0.4
        low = -far if self.low == -math.inf else self.low + max(abs(self.low) * limits.eps, near)
        high = far if self.high == math.inf else self.high - max(abs(self.high) * limits.eps, near)
        return value.clip(low, high).astype(value.dtype)

    def logs(self, held: Mask) -> bool:
        return True

    def limits(self, held: Mask, largest: float) -> float:
        return math.log(largest)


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
        below = (factor / scales)[np.tril_indices(len(value), -1)]
        return jnp.concatenate([jnp.log(scales), below])

    def from_free(self, free: Float[Array, " free"]) -> Float[Array, "d d"]:
        size = math.isqrt(2 * len(free))
        unit = jnp.eye(size, dtype=free.dtype).at[np.tril_indices(size, -1)].set(free[size:])
        factor = unit * jnp.exp(free[:size])
        return linalg.matmul(factor, factor.T)

    def barrier(self, value: Float[Array, "d d"]) -> Float[Array, ""]:
        return 2 * jnp.sum(jnp.log(jnp.diag(linalg.cholesky(value))))

    def example(self, shares: np.ndarray) -> np.ndarray:
        return shares * np.eye(len(shares), dtype=shares.dtype)

    def room(self, value: Float[Array, "d d"]) -> Float[Array, "d d"]:
        """On the diagonal, the variance that the earlier coordinates leave unexplained."""
        scales, left = jnp.sqrt(jnp.diag(value)), factorize(value).variances
        return jnp.fill_diagonal(jnp.outer(scales, scales), left, inplace=False)

    def ends(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        return np.where(np.eye(shape[0]), 0, -math.inf), np.full(shape, math.inf)

    def logs(self, held: Mask) -> Mask:
        logs = np.eye(len(held), dtype=bool)[np.tril(~held)]
        return logs if held.any() else np.arange(len(logs)) < len(held)

    def limits(self, held: Mask, largest: float) -> Float[np.ndarray, " free"]:
        """An entry has four factors."""
        return np.where(self.logs(held), math.log(largest) / 4, largest**0.25)

    def determined(self, held: Mask) -> Mask:
        return held | held.mT

    def to_free_part(self, value: Float[Array, "d d"], held: Mask) -> Float[Array, " free"]:
        """One number for each free entry of the lower triangle of the Cholesky factor.

        In a row whose variance is held, it is the atanh of a partial correlation.
        """
        factor = linalg.cholesky(value)
        scales = jnp.diag(factor)
        room = jnp.sqrt(jax.lax.cumsum(factor**2, axis=1, reverse=True))
        below = jnp.where(np.diag(held)[:, None], jnp.arctanh(factor / room), factor / scales)
        return jnp.where(np.eye(len(held), dtype=bool), jnp.log(scales), below)[np.tril(~held)]

    def from_free_part(
        self, free: Float[Array, " free"], frame: Float[Array, "d d"], held: Mask
    ) -> Float[Array, "d d"]:
        numbers = jnp.zeros_like(frame).at[np.tril(~held)].set(free)
        factor, sized = jnp.zeros_like(frame), np.diag(held)
        for j in range(len(held)):
            room = jnp.sqrt(jnp.where(sized[j:], (jnp.diag(frame) - jnp.sum(factor**2, 1))[j:], 1))
            scale, own = room[0] if sized[j] else jnp.exp(numbers[j, j]), numbers[j:, j]
            chosen = jnp.where(sized[j:], room * jnp.tanh(own), scale * own)
            forced = (frame[j:, j] - linalg.matmul(factor[j:], factor[j])) / scale
            factor = factor.at[j:, j].set(jnp.where(held[j:, j], forced, chosen).at[0].set(scale))
        return jnp.where(held, frame, linalg.matmul(factor, factor.T))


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
        return _log_share(value[..., :-1]) - _log_share(value[..., -1:])

    def from_free(self, free: Float[Array, "... K-1"]) -> Float[Array, "... K"]:
        return jax.nn.softmax(jnp.concatenate([free, jnp.zeros_like(free[..., :1])], -1))

    def barrier(self, value: Float[Array, "... K"]) -> Float[Array, ""]:
        return jnp.sum(jnp.log(jnp.where(value > 0, value, 1)))

    def example(self, shares: np.ndarray) -> np.ndarray:
        return shares / shares.sum(-1, keepdims=True)

    def room(self, value: Float[Array, "... K"]) -> Float[Array, "... K"]:
        return value

    def ends(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(shape), np.ones(shape)

    def logs(self, held: Mask) -> bool:
        return True

    def determined(self, held: Mask) -> Mask:
        # An untouched row of one entry keeps its empty coordinates.
        return held | (held.any(-1, keepdims=True) & (np.sum(~held, -1, keepdims=True) == 1))

    def to_free_part(self, value: Float[Array, "... K"], held: Mask) -> Float[Array, " free"]:
        """The log odds against the last free entry of the row."""
        last = _last_free(held)
        reference = jnp.broadcast_to(jnp.sum(value * last, -1, keepdims=True), value.shape)
        return _log_share(value[~held & ~last]) - _log_share(reference[~held & ~last])

    def from_free_part(
        self, free: Float[Array, " free"], frame: Float[Array, "... K"], held: Mask
    ) -> Float[Array, "... K"]:
        logits = jnp.zeros_like(frame).at[~held & ~_last_free(held)].set(free)
        shares = jax.nn.softmax(logits, where=~held | held.all(-1, keepdims=True))
        return jnp.where(held, frame, shares * (1 - jnp.sum(frame * held, -1, keepdims=True)))


def _log_share(value: Array) -> Array:
    return jnp.log(jnp.where(value > 0, jnp.maximum(value, _LEAST_SHARE), value))


def _last_free(held: Mask) -> Mask:
    return ~held & (np.cumsum(~held, -1) == np.sum(~held, -1, keepdims=True))
