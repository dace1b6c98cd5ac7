"""Making Gaussian variables uncorrelated, one after another, whatever their scales and rank."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from paris_jax._numerics.linalg import CONTINUOUS_SCOPE, product, safe_root

# With more steps, a loop compiles faster and runs no slower.
_LONGEST_UNROLLED = 4
# A variance that has cancelled to so many roundings of its terms is none.
_ROUNDINGS = 8


class Triangle(NamedTuple):
    """rows = lower · residuals, and residuals = inverse · rows, with these variances."""

    lower: Float[Array, "k k"]
    inverse: Float[Array, "k k"]
    variances: Float[Array, " k"]

    @property
    def root(self) -> Float[Array, "k k"]:
        return self.lower * safe_root(self.variances)


def noise_floor(rows: Float[Array, "... n"], covariance: Float[Array, "n n"]) -> Array:
    """The variance of each row below which it counts as constant."""
    limits = jnp.finfo(rows.dtype)
    terms = jnp.sum(rows**2 * jnp.diag(covariance), axis=-1)
    return _ROUNDINGS * limits.eps * terms + limits.tiny / limits.eps


@jax.named_scope(CONTINUOUS_SCOPE)
def triangulate(
    rows: Float[Array, "k n"],
    covariance: Float[Array, "n n"],
    num_steps: int | None = None,
    growth: float | None = None,
) -> Triangle:
    """Modified Gram-Schmidt, on combinations `rows` of variables with this covariance.

    Args:
        num_steps: Take out only so many first rows.
        growth: Leave a row in another wherever it would bring so many times that one's rounding.
    """
    identity, order = jnp.eye(len(rows), dtype=rows.dtype), jnp.arange(len(rows))
    floors = noise_floor(rows, covariance)

    def step(j: Array | int, carry: tuple[Array, Triangle]) -> tuple[Array, Triangle]:
        residuals, found = carry
        shared = product(residuals, product(covariance, residuals[j]))
        varies = shared[j] > noise_floor(residuals[j], covariance)
        multipliers = jnp.where(varies & (order > j), shared, 0) / jnp.where(varies, shared[j], 1)
        if growth is not None:
            multipliers = jnp.where(
                multipliers * floors[j] * multipliers <= growth**2 * floors, multipliers, 0
            )
        return residuals - multipliers[:, None] * residuals[j], _taken_out(
            found, j, multipliers, shared[j]
        )

    start = rows, Triangle(identity, identity, jnp.zeros_like(floors))
    return _repeat(step, len(rows) if num_steps is None else num_steps, start)[1]


@jax.named_scope(CONTINUOUS_SCOPE)
def factorize(covariance: Float[Array, "n n"]) -> Triangle:
    """Of a covariance that may be singular. A variance that is mere rounding, or less, becomes 0.

    It has no sum over an axis, which is slow for each of many particles.
    """
    identity, order = jnp.eye(len(covariance), dtype=covariance.dtype), jnp.arange(len(covariance))
    limits = jnp.finfo(covariance.dtype)

    def step(j: Array | int, carry: tuple[Array, Array, Triangle]) -> tuple[Array, Array, Triangle]:
        left, terms, found = carry
        varies = ~(left[j, j] <= _ROUNDINGS * limits.eps * terms[j] + limits.tiny / limits.eps)
        multipliers = jnp.where(varies & (order > j), left[j], 0) / jnp.where(varies, left[j, j], 1)
        found = _taken_out(found, j, multipliers, jnp.where(varies, left[j, j], 0))
        return (
            left - multipliers[:, None] * left[j],
            terms + multipliers * terms[j] * multipliers,
            found,
        )

    terms = jnp.abs(jnp.diag(covariance))
    start = covariance, terms, Triangle(identity, identity, jnp.zeros_like(terms))
    return _repeat(step, len(covariance), start)[2]


@jax.named_scope(CONTINUOUS_SCOPE)
def checked(factors: Triangle, covariance: Float[Array, "n n"]) -> Triangle:
    """With variances of NaN if the matrix that was factorized is no covariance."""
    rounding = jnp.sqrt(jnp.finfo(covariance.dtype).eps) * jnp.max(jnp.diag(covariance), initial=0)
    whole = product(factors.lower * factors.variances, factors.lower.T)
    valid = jnp.all(jnp.abs(whole - covariance) <= rounding)
    return factors._replace(variances=jnp.where(valid, factors.variances, jnp.nan))


def whiten(covariance: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """A unit triangular T for which T · covariance · Tᵀ is diagonal, and that diagonal."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    if len(covariance) == 1:
        return identity, covariance[0]
    if len(covariance) <= _LONGEST_UNROLLED:
        return factorize(covariance)[1:]
    factor = jnp.linalg.cholesky(covariance)
    scales = jnp.diag(factor)
    return jax.scipy.linalg.solve_triangular(factor / scales, identity, lower=True), scales**2


def _taken_out(found: Triangle, j: Array | int, multipliers: Array, variance: Array) -> Triangle:
    here = jnp.arange(len(multipliers)) == j
    return Triangle(
        jnp.where(here, found.lower + multipliers[:, None], found.lower),
        found.inverse - multipliers[:, None] * found.inverse[j],
        jnp.where(here, variance, found.variances),
    )


def _repeat(step: Callable[[Any, Any], Any], count: int, carry: Any) -> Any:
    if count > _LONGEST_UNROLLED:
        return jax.lax.fori_loop(0, count, step, carry)
    for j in range(count):
        carry = step(j, carry)
    return carry
