"""The Gaussian vector."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import linalg as jax_linalg
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from paris_jax._core import linalg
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


class MultivariateNormal(BuiltIn):
    """Gaussian vector. With a singular `covariance` it can be sampled but has no density."""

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
        return self.loc + linalg.apply(linalg.square_root(self.covariance), noise)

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
    # The factor is inverted once for all particles, which then need only a product each.
    factor = linalg.cholesky(covariance)
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    white = linalg.apply(jax_linalg.solve_triangular(factor, identity, lower=True), residual)
    log_scale = jnp.sum(jnp.log(jnp.diag(factor))) + size * LOG_ROOT_TWO_PI
    return -0.5 * linalg.apply(white[None], white)[0] - log_scale
