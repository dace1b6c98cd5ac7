"""The Gaussian vector."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import linalg as jax_linalg
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from paris_jax._numerics import linalg
from paris_jax._numerics.elimination import checked, factorize
from paris_jax.distributions._protocol import (
    LOG_ROOT_TWO_PI,
    BuiltIn,
    GaussianForm,
    Marginals,
    as_floats,
    check_shape,
    normal_marginals,
    rounding_hides,
)

# Up to this size, entry by entry: a covariance of each particle's own then costs no library call.
_LARGEST_SPELT_OUT = 4


class MultivariateNormal(BuiltIn):
    """A Gaussian vector.

    Args:
        loc: The mean.
        covariance: If it is singular, the law can be sampled but has no density.

    Example:
        >>> pj.distributions.MultivariateNormal(jnp.zeros(2), jnp.eye(2)).sample(key).shape
        (2,)
    """

    loc: Float[Array, " d"] = eqx.field(converter=as_floats)
    covariance: Float[Array, "d d"] = eqx.field(converter=as_floats)

    def __check_init__(self) -> None:
        if self.loc.ndim != 1 or self.covariance.shape != 2 * self.loc.shape:
            raise ValueError(
                f"MultivariateNormal got `loc` of shape {self.loc.shape} and `covariance` of "
                f"shape {self.covariance.shape}. Give them the shapes (d,) and (d, d)."
            )

    def sample(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        noise = jax.random.normal(key, self.loc.shape, jnp.result_type(self.loc, self.covariance))
        root = checked(factorize(self.covariance), self.covariance).root
        return self.loc + linalg.apply(root, noise)

    def log_prob(self, x: ArrayLike) -> Float[Array, ""]:
        check_shape(self, x, self.loc.shape)
        seen = ~jnp.isnan(x)
        residual = jnp.where(seen, x - self.loc, 0)
        return _gaussian_log_prob(residual, linalg.restrict(self.covariance, seen), jnp.sum(seen))

    def max_log_prob(self) -> Float[Array, ""]:
        return _gaussian_log_prob(jnp.zeros_like(self.loc), self.covariance, self.loc.size)

    def complete_log_prob(self, x: Array) -> Float[Array, ""]:
        return _gaussian_log_prob(x - self.loc, self.covariance, self.loc.size)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        return normal_marginals(self.loc, jnp.sqrt(jnp.diag(self.covariance)), y)

    def gaussian_form(self) -> GaussianForm:
        return GaussianForm(self.loc, self.covariance)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return rounding_hides(jnp.sqrt(jnp.diag(self.covariance)), self.loc, x)


def _gaussian_log_prob(residual: Array, covariance: Array, size: ArrayLike) -> Float[Array, ""]:
    spelt_out = 0 < len(residual) <= _LARGEST_SPELT_OUT
    twice = (_by_elimination if spelt_out else _by_cholesky)(residual, covariance)
    return -twice / 2 - size * LOG_ROOT_TWO_PI


def _by_elimination(residual: Array, covariance: Array) -> Any:
    """The quadratic form plus the log determinant, or NaN if the matrix is singular to rounding."""
    size, result = len(residual), jnp.zeros((), residual.dtype)
    # Unlike indexing, this has a cheap derivative.
    rest, flat = (list(jnp.unstack(array.ravel())) for array in (residual, covariance))
    left = [
        [(flat[i * size + j] + flat[j * size + i]) / 2 for j in range(size)] for i in range(size)
    ]
    for j in range(size):
        rounding = 2 * size * jnp.finfo(covariance.dtype).eps * flat[j * size + j]
        pivot = left[j][j] * jnp.where(left[j][j] > rounding, 1, jnp.nan)
        result += rest[j] / pivot * rest[j] + jnp.log(pivot)
        for i in range(j + 1, size):
            multiplier = left[i][j] / pivot
            rest[i] -= multiplier * rest[j]
            for k in range(j + 1, i + 1):
                left[i][k] -= multiplier * left[k][j]
    return result


def _by_cholesky(residual: Array, covariance: Array) -> Float[Array, ""]:
    # The factor is inverted once for all particles, which then need only a product each.
    factor = linalg.cholesky(covariance)
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    white = linalg.apply(jax_linalg.solve_triangular(factor, identity, lower=True), residual)
    return linalg.apply(white[None], white)[0] + 2 * jnp.sum(jnp.log(jnp.diag(factor)))
