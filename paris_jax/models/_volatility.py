"""Stochastic volatility: returns whose log variance is an AR(1) process."""

from collections.abc import Collection
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from paris_jax import FeedbackModel, StateSpaceModel, Statistics, bounded, persistence, positive
from paris_jax.distributions import Normal, StudentT

from . import _autoregression as autoregression
from ._autoregression import Scalar
from ._updates import updated


class _Volatility(StateSpaceModel):
    phi: Scalar = persistence()
    sigma2: Scalar = positive()
    beta2: Scalar = positive()

    def initial(self, u: PyTree) -> Normal:
        return autoregression.initial(self.phi, self.sigma2)

    def transition(self, x: Scalar, u: PyTree) -> Normal:
        return autoregression.transition(self.phi, self.sigma2, x)

    def _scale(self, x: Scalar) -> Scalar:
        return jnp.exp((x + jnp.log(self.beta2)) / 2)


class StochasticVolatility(_Volatility):
    """Returns whose log variance is an autoregression::

        x' ~ N(phi x, sigma2)    y ~ N(0, beta2 exp(x))

    The first state has the stationary law, or N(0, sigma2) where there is none.

    Args:
        phi: The persistence of the state.
        sigma2: The variance of the state's noise.
        beta2: The variance of a return where the state is 0.

    Example:
        >>> xs, returns = pj.simulate(key, pj.models.StochasticVolatility(0.97, 0.04, 1), 100)
    """

    def emission(self, x: Scalar, u: PyTree) -> Normal:
        return Normal(0.0, self._scale(x))

    def statistics(self, x_prev: Scalar, x: Scalar, y: Scalar, u: PyTree) -> Statistics:
        return Statistics(autoregression.statistics(x_prev, x), y**2 * jnp.exp(-x))

    def maximize(
        self, statistics: Statistics, frozen: Collection[str] = ()
    ) -> "StochasticVolatility":
        held = self.phi if "phi" in frozen else None
        phi, sigma2 = autoregression.maximize(statistics.transition, held)
        return updated(self, frozen, phi=phi, sigma2=sigma2, beta2=statistics.emission)


class StudentTVolatility(_Volatility):
    """As `StochasticVolatility`, with y = sqrt(beta2 exp(x)) times Student's t.

    The other arguments are those of `StochasticVolatility`.

    Args:
        df: The degrees of freedom.

    Example:
        >>> xs, returns = pj.simulate(key, pj.models.StudentTVolatility(0.97, 0.04, 1, df=5), 100)
    """

    df: Scalar = positive()

    def emission(self, x: Scalar, u: PyTree) -> StudentT:
        return StudentT(self.df, 0.0, self._scale(x))


class LeverageVolatility(_Volatility, FeedbackModel):
    """As `StochasticVolatility`, where a return also moves the next state.

    The other arguments are those of `StochasticVolatility`.

    Args:
        rho: The correlation between the noise of a return and that of the next state.

    Example:
        >>> xs, returns = pj.simulate(key, pj.models.LeverageVolatility(0.97, 0.04, 1, -0.7), 100)
    """

    rho: Scalar = bounded(-1, 1)
    reads_missing: ClassVar[bool] = True

    def presample(self) -> Float[Array, " 1"]:
        return jnp.zeros(1)

    def transition(self, x: Scalar, u: PyTree) -> Normal:
        # A missing return says nothing of the noise that follows it.
        rho = jnp.where(jnp.isnan(u.past[0]), 0, self.rho)
        shock, sigma = jnp.nan_to_num(u.past[0]) / self._scale(x), jnp.sqrt(self.sigma2)
        return Normal(self.phi * x + rho * sigma * shock, sigma * jnp.sqrt((1 - rho) * (1 + rho)))

    def emission(self, x: Scalar, u: PyTree) -> Normal:
        return Normal(0.0, self._scale(x))
