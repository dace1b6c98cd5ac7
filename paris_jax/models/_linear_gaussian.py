"""The scalar linear Gaussian model."""

from collections.abc import Collection
from typing import cast

import jax.numpy as jnp
from jaxtyping import PyTree

from paris_jax import StateSpaceModel, Statistics, persistence, positive
from paris_jax.distributions import Normal, linear_start

from . import _autoregression as autoregression
from ._autoregression import Scalar
from ._updates import updated


class LinearGaussian(StateSpaceModel):
    """An autoregression that is observed with noise::

        x' ~ N(a x, state_var)    y ~ N(x, obs_var)

    The first state has the stationary law, or is diffuse if `a` is not inside (-1, 1). A
    simulation then starts at zero.

    Args:
        a: The autoregressive coefficient.
        state_var: The variance of the state's noise.
        obs_var: The variance of the observation's noise.

    Example:
        >>> xs, ys = pj.simulate(key, pj.models.LinearGaussian(0.8, 0.16, 0.81), 100)
    """

    a: Scalar = persistence()
    state_var: Scalar = positive()
    obs_var: Scalar = positive()

    def initial(self, u: PyTree) -> Normal:
        return cast(Normal, linear_start(self.a, self.state_var, 1.0, self.obs_var))

    def transition(self, x: Scalar, u: PyTree) -> Normal:
        return autoregression.transition(self.a, self.state_var, x)

    def emission(self, x: Scalar, u: PyTree) -> Normal:
        return Normal(x, jnp.sqrt(self.obs_var))

    def statistics(self, x_prev: Scalar, x: Scalar, y: Scalar, u: PyTree) -> Statistics:
        return Statistics(autoregression.statistics(x_prev, x), (y - x) ** 2)

    def maximize(self, statistics: Statistics, frozen: Collection[str] = ()) -> "LinearGaussian":
        held = self.a if "a" in frozen else None
        a, state_var = autoregression.maximize(statistics.transition, held)
        return updated(self, frozen, a=a, state_var=state_var, obs_var=statistics.emission)

    def initial_proposal(self, y: Scalar, u: PyTree) -> Normal:
        return self._given(y, 0.0, self.initial(u).scale ** 2)

    def proposal(self, x: Scalar, y: Scalar, u: PyTree) -> Normal:
        return self._given(y, self.a * x, self.state_var)

    def log_lookahead(self, x: Scalar, y: Scalar, u: PyTree) -> Scalar:
        return Normal(self.a * x, jnp.sqrt(self.state_var + self.obs_var)).log_prob(y)

    def _given(self, y: Scalar, mean: Scalar | float, variance: Scalar) -> Normal:
        gain = variance / (variance + self.obs_var)
        return Normal(mean + gain * (y - mean), jnp.sqrt(gain * self.obs_var))
