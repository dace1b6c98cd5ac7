"""Counts with a latent autoregression (Zeger 1988)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from paris_jax import (
    StateSpaceModel,
    persistence,
    positive,
    real,
)
from paris_jax.distributions import Normal, Poisson

from . import _autoregression as autoregression
from ._autoregression import Scalar


class PoissonCounts(StateSpaceModel):
    """x' ~ N(phi x, sigma2) and y ~ Poisson(exp(u · coefficients + x)).

    Without inputs, `coefficients` is one number, the intercept. The first state has the
    stationary law, or N(0, sigma2) where |phi| ≥ 1. Estimate it with `fit` or `recursive_ml`.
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
