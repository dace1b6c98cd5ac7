"""A nonlinear benchmark, whose observations hide the sign of the state."""

from collections.abc import Collection

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from paris_jax import StateSpaceModel, Statistics, positive, real
from paris_jax.distributions import Normal

from ._autoregression import Scalar
from ._matrices import matmul, restrict
from ._updates import significant, updated

_DRIFT_FIELDS = ("a", "b", "c")


class NonlinearGrowth(StateSpaceModel):
    """The benchmark of Gordon, Salmond and Smith (1993), whose input u is the time::

        x' ~ N(a x + b x / (1 + x²) + c cos(1.2 u), state_var)    y ~ N(d x², obs_var)

    The first state is N(0, 5). The other arguments are those of `LinearGaussian`.

    Args:
        b: The weight of the nonlinear term.
        c: The size of the forcing.
        d: The gain of the sensor.

    Example:
        >>> xs, ys = pj.simulate(key, pj.models.NonlinearGrowth(), 100, inputs=jnp.arange(100))
    """

    a: Scalar = real(default=0.5)
    b: Scalar = real(default=25.0)
    c: Scalar = real(default=8.0)
    d: Scalar = real(default=0.05)
    state_var: Scalar = positive(default=10.0)
    obs_var: Scalar = positive(default=1.0)

    def initial(self, u: PyTree) -> Normal:
        return Normal(0.0, 5**0.5)

    def transition(self, x: Scalar, u: Scalar) -> Normal:
        linear, saturating, forcing = _regressors(x, u)
        mean = self.a * linear + self.b * saturating + self.c * forcing
        return Normal(mean, jnp.sqrt(self.state_var))

    def emission(self, x: Scalar, u: PyTree) -> Normal:
        return Normal(self.d * x**2, jnp.sqrt(self.obs_var))

    def statistics(self, x_prev: Scalar, x: Scalar, y: Scalar, u: Scalar) -> Statistics:
        drift, sensor = jnp.stack([*_regressors(x_prev, u), x]), jnp.stack([x**2, y])
        return Statistics(jnp.outer(drift, drift), jnp.outer(sensor, sensor))

    def maximize(self, statistics: Statistics, frozen: Collection[str] = ()) -> "NonlinearGrowth":
        (a, b, c), state_var = self._regress(statistics.transition, _DRIFT_FIELDS, frozen)
        (d,), obs_var = self._regress(statistics.emission, ("d",), frozen)
        return updated(self, frozen, a=a, b=b, c=c, d=d, state_var=state_var, obs_var=obs_var)

    def _regress(
        self, moments: Float[Array, "k+1 k+1"], names: tuple[str, ...], frozen: Collection[str]
    ) -> tuple[Float[Array, " k"], Scalar]:
        """Least squares of the last variable on the others, with the frozen slopes held."""
        free = jnp.asarray(np.array([name not in frozen for name in names]))
        held = jnp.where(free, 0, jnp.stack([getattr(self, name) for name in names]))
        gram, cross = moments[:-1, :-1], moments[:-1, -1]
        unexplained = jnp.where(free, cross - matmul(gram, held), 0)
        slopes = held + jnp.linalg.solve(restrict(gram, free), unexplained)
        residual = jnp.append(-slopes, 1)
        return slopes, significant(matmul(residual, moments, residual), moments[-1, -1])


def _regressors(x: Scalar, time: Scalar | None) -> tuple[Scalar, Scalar, Scalar]:
    if time is None:
        raise ValueError("NonlinearGrowth needs the time: pass `inputs`=jnp.arange(len(ys)).")
    return x, x / (1 + x**2), jnp.cos(1.2 * time)
