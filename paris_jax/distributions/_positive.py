"""Laws of positive numbers."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from paris_jax.distributions._coordinatewise import Coordinatewise
from paris_jax.distributions._protocol import (
    A_TIME,
    LOG_ROOT_TWO_PI,
    Marginals,
    as_floats,
    not_negative,
    rounding_hides,
)
from paris_jax.distributions._samplers import draw_gamma
from paris_jax.distributions._special import deviance, log_poisson_peak, ratio
from paris_jax.distributions._tails import gamma_tails

# With less, a factor of mean 1 is 1 to eight digits.
_LEAST_VARIANCE = 1e-17


def above_zero(draws: Array) -> Array:
    """A draw that underflows would have no density."""
    return jnp.maximum(draws, jnp.finfo(draws.dtype).tiny)


class Gamma(Coordinatewise):
    """A positive number with a mean of concentration / rate.

    Args:
        concentration: The shape.
        rate: One over the scale.

    Example:
        >>> duration = pj.distributions.Gamma(2.0, 0.5).sample(key)
    """

    concentration: Float[Array, "..."] = eqx.field(converter=as_floats)
    rate: Float[Array, "..."] = eqx.field(converter=as_floats)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        a, rate = jnp.broadcast_arrays(self.concentration, self.rate)
        return jnp.where((a > 0) & (rate > 0), above_zero(draw_gamma(key, a) / rate), jnp.nan)

    def max_log_prob(self) -> Float[Array, ""]:
        """Infinite for a concentration below 1."""
        peaks = self._log_probs(self._mode())
        return jnp.sum(jnp.where(self.concentration < 1, jnp.inf, peaks))

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return rounding_hides(jnp.sqrt(self.concentration), self.concentration, x)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        mean = self.concentration / self.rate
        below, above = gamma_tails(self.concentration, self.rate * jnp.maximum(y, 0))
        return Marginals(mean, mean / self.rate, below, jnp.zeros_like(below), above)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        """a / x times the Poisson probability of a at a rate of `rate` · x."""
        a, rate, inside = self.concentration, self.rate, (x > 0) & (x < jnp.inf)
        value = jnp.where(inside, x, self._filler())
        quotient = ratio(rate * value, a)
        small = quotient < jnp.finfo(quotient.dtype).eps  # the product may have underflowed
        in_logs = jnp.log(rate) + jnp.log(value) - jnp.log(a)
        log_quotient = jnp.where(small, in_logs, jnp.log(jnp.where(small, 1, quotient)))
        log_density = log_poisson_peak(a) - deviance(a, rate * value - a, log_quotient)
        log_density += jnp.log(a) - jnp.log(value)
        # Below a concentration of 1, a zero would make the likelihood infinite.
        outside = jnp.where((x == 0) & (a == 1), jnp.log(rate), -jnp.inf)
        return jnp.where((a > 0) & (rate > 0), jnp.where(inside, log_density, outside), jnp.nan)

    def _mode(self) -> Array:
        return jnp.maximum(self.concentration - 1, 0) / self.rate

    def _filler(self) -> ArrayLike:
        return jax.lax.stop_gradient(self.concentration / self.rate)


class GammaNoise(Gamma):
    """A factor that adds white noise to a rate over a short time (Bretó and others 2009).

    Its mean is 1, and its variance scale² / dt. So the noise does not depend on the choice of `dt`.

    Args:
        scale: The intensity of the noise, as pomp's sigma. It may be 0.
        dt: The length of the step.

    Example:
        >>> noisy_rate = 2.0 * pj.distributions.GammaNoise(scale=0.1, dt=1 / 7).sample(key)
    """

    def __init__(self, scale: ArrayLike, dt: ArrayLike):
        scale = not_negative("scale", scale, "Declare it with pj.positive().")
        dt = not_negative("dt", dt, A_TIME)
        # Over no time, the factor has no effect.
        variance = jnp.maximum(scale**2 / jnp.where(dt == 0, jnp.inf, dt), _LEAST_VARIANCE)
        self.concentration = self.rate = ratio(jnp.ones_like(variance), variance)


class LogNormal(Coordinatewise):
    """The exponential of a `Normal`.

    Args:
        loc: The mean of the logarithm.
        scale: Its standard deviation.

    Example:
        >>> biomass = pj.distributions.LogNormal(3.0, 0.2).sample(key)
    """

    loc: Float[Array, "..."] = eqx.field(converter=as_floats)
    scale: Float[Array, "..."] = eqx.field(converter=as_floats)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        noise = jax.random.normal(key, self._mode().shape, jnp.result_type(self.loc, self.scale))
        return above_zero(jnp.exp(self.loc + self.scale * noise))

    def max_log_prob(self) -> Float[Array, ""]:
        return jnp.sum(self.scale**2 / 2 - self.loc - jnp.log(self.scale) - LOG_ROOT_TWO_PI)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return rounding_hides(self.scale, jnp.maximum(jnp.abs(self.loc), 1), x)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        mean, z = jnp.exp(self.loc + self.scale**2 / 2), self._standard(jnp.maximum(y, 0))
        variance = mean**2 * jnp.expm1(self.scale**2)
        return Marginals(mean, variance, special.ndtr(z), jnp.zeros_like(z), special.ndtr(-z))

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        value = jnp.where(x > 0, x, 1)
        log_scale = jnp.log(value) + jnp.log(self.scale) + LOG_ROOT_TWO_PI
        return jnp.where(x > 0, -0.5 * self._standard(value) ** 2 - log_scale, -jnp.inf)

    def _standard(self, x: Array) -> Array:
        return ratio(jnp.log(x) - self.loc, self.scale)

    def _mode(self) -> Array:
        return jnp.exp(self.loc - self.scale**2)

    def _filler(self) -> ArrayLike:
        return 1
