"""Counts with a latent autoregression (Zeger 1988)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from paris_jax import StateSpaceModel, persistence, positive, real
from paris_jax.distributions import Normal, Poisson

from . import _autoregression as autoregression
from ._autoregression import Scalar


class PoissonCounts(StateSpaceModel):
    """A Poisson regression with an autoregression in its log rate::

        x' ~ N(phi x, sigma2)    y ~ Poisson(exp(u · coefficients + x))

    The first state has the stationary law, or N(0, sigma2) where there is none. The other
    arguments are those of `StochasticVolatility`.

    Args:
        coefficients: One for each input. Without inputs, one number: the intercept.

    Example:
        >>> xs, counts = pj.simulate(key, pj.models.PoissonCounts(1.5, 0.8, 0.1), 100)
    """

    coefficients: Float[Array, "..."] = real()
    phi: Scalar = persistence()
    sigma2: Scalar = positive()

    def initial(self, u: PyTree) -> Normal:
        return autoregression.initial(self.phi, self.sigma2)

    def transition(self, x: Scalar, u: PyTree) -> Normal:
        return autoregression.transition(self.phi, self.sigma2, x)

    def emission(self, x: Scalar, u: Float[Array, "..."] | None) -> Poisson:
        covariates = jnp.ones(1, self.coefficients.dtype) if u is None else u
        if covariates.size != self.coefficients.size:
            raise ValueError(
                f"`coefficients` has shape {self.coefficients.shape}, but one step of `inputs` has "
                f"shape {getattr(u, 'shape', None)}. Give one column of inputs for each "
                "coefficient."
            )
        return Poisson(jnp.exp(jnp.sum(covariates.ravel() * self.coefficients.ravel()) + x))
