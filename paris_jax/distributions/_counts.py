"""Laws of counts that have no upper limit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from paris_jax._analysis.derivatives import without_derivative
from paris_jax._numerics import trees
from paris_jax.distributions._coordinatewise import Coordinatewise
from paris_jax.distributions._protocol import Marginals, as_floats, rounding_hides
from paris_jax.distributions._samplers import draw_gamma, draw_poisson
from paris_jax.distributions._special import (
    NEAR_ZERO,
    deviance,
    log1p_shortfall,
    log_poisson_peak,
    ratio,
)
from paris_jax.distributions._tails import beta_below, gamma_tails

# Twenty standard deviations below the largest int32.
_HIGHEST_INTEGER_RATE = 2.0**31 - 2.0**20
# From here on, the negative binomial law is Poisson's in any precision.
_POISSON_CONCENTRATION = 1e30

TOO_MANY = (
    "A count above 2.1e9 does not fit in an int32. Give its law dtype=float, as in "
    "Poisson(rate, dtype=float)."
)
NO_PATHWISE_DERIVATIVE = (
    "A draw from a discrete law has no derivative in the law's parameters. Differentiate "
    "pj.log_likelihood, or apply jax.lax.stop_gradient to the draws."
)


Counts = Int[Array, "..."] | Float[Array, "..."]


def check_dtype(dtype: DTypeLike) -> None:
    if dtype not in (int, float):
        raise ValueError(f"`dtype` is {dtype!r}. Pass int or float.")


def as_counts(base: Array, rest: Array, size: Array, dtype: DTypeLike, source: PyTree) -> Counts:
    """base + rest, or a mark where `size`, which is about as large, is no size of a count."""
    if dtype is float:
        counts = jnp.where(size >= 0, base + rest, jnp.nan)
        return without_derivative(counts, source, NO_PATHWISE_DERIVATIVE)
    if not trees.is_traced(size) and np.any(np.asarray(size) > _HIGHEST_INTEGER_RATE):
        raise ValueError(TOO_MANY)
    counts = base.astype(jnp.int32) + rest.astype(jnp.int32)
    return jnp.where((size >= 0) & (size <= _HIGHEST_INTEGER_RATE), counts, trees.NO_INTEGER)


def is_count(x: Array) -> Bool[Array, "..."]:
    return (x >= 0) & (x < jnp.inf) & (x == jnp.floor(x))


class Poisson(Coordinatewise):
    """Counts whose variance is their mean.

    Args:
        rate: The mean.
        dtype: `int` draws int32. `float` draws counts of any size.

    Example:
        >>> print(f"{pj.distributions.Poisson(2.0).log_prob(0):.1f}")
        -2.0
    """

    rate: Float[Array, "..."] = eqx.field(converter=as_floats)
    dtype: DTypeLike = eqx.field(static=True, default=int, kw_only=True)

    def __check_init__(self) -> None:
        check_dtype(self.dtype)

    def sample(self, key: PRNGKeyArray) -> Counts:
        rate = jax.lax.stop_gradient(self.rate)
        base, rest = draw_poisson(key, rate)
        return as_counts(base, rest, rate, self.dtype, self.rate)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return rounding_hides(jnp.sqrt(self.rate), self.rate, x)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        below = jnp.where(y > 0, gamma_tails(jnp.maximum(y, 1), self.rate)[1], 0)
        above = jnp.where(y >= 0, gamma_tails(jnp.maximum(y, 0) + 1, self.rate)[0], 1)
        return Marginals(self.rate, self.rate, below, jnp.exp(self._log_probs(y)), above)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        """The peak at a rate of x, less the deviance from it (Loader 2000)."""
        x = x.astype(jnp.result_type(x, self.rate))
        counted = (x > 0) & is_count(x)
        possible = counted & (self.rate != 0) & (self.rate != jnp.inf)
        k = jnp.where(counted, x, 1)
        log_mass = log_poisson_peak(k) - _rate_deviance(k, jnp.where(possible, self.rate, 1))
        log_mass = jnp.where(x == 0, -self.rate, jnp.where(possible, log_mass, -jnp.inf))
        return jnp.where(self.rate >= 0, log_mass, jnp.nan)

    def _mode(self) -> Array:
        return jnp.floor(self.rate)

    def _filler(self) -> ArrayLike:
        return 0  # the same for all particles, which then share one factorial


def _as_concentration(value: ArrayLike) -> Float[Array, "..."]:
    return jnp.minimum(as_floats(value), _POISSON_CONCENTRATION)


class NegativeBinomial(Coordinatewise):
    """Counts with a variance of mean + mean² / concentration.

    The other arguments are those of `Poisson`.

    Args:
        mean: The expected count.
        concentration: As it grows, the law tends to Poisson's.

    Example:
        >>> reports = pj.distributions.NegativeBinomial(mean=40.0, concentration=5.0).sample(key)
    """

    mean: Float[Array, "..."] = eqx.field(converter=as_floats)
    concentration: Float[Array, "..."] = eqx.field(converter=_as_concentration)
    dtype: DTypeLike = eqx.field(static=True, default=int, kw_only=True)

    def __check_init__(self) -> None:
        check_dtype(self.dtype)

    def sample(self, key: PRNGKeyArray) -> Counts:
        mean, r = jnp.broadcast_arrays(*jax.lax.stop_gradient((self.mean, self.concentration)))
        gamma_key, poisson_key = jax.random.split(key)
        rate = mean * (draw_gamma(gamma_key, r) / r)
        base, rest = draw_poisson(poisson_key, rate)
        return as_counts(base, rest, rate, self.dtype, self)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return rounding_hides(jnp.sqrt(self._variance()), self.mean, x)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        r, k = self.concentration, jnp.maximum(y, 0)
        p, q = r / (r + self.mean), self.mean / (r + self.mean)
        below = jnp.where(y > 0, beta_below(r, jnp.maximum(k, 1), p, q), 0)
        above = jnp.where(y >= 0, beta_below(k + 1, r, q, p), 1)
        mean, variance = jnp.broadcast_arrays(self.mean, self._variance())
        return Marginals(mean, variance, below, jnp.exp(self._log_probs(y)), above)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        """r / (r + x) times the binomial probability of r successes in r + x trials."""
        r, x = self.concentration, x.astype(jnp.result_type(x, self.mean, self.concentration))
        possible = (x > 0) & is_count(x) & (self.mean != 0) & (self.mean != jnp.inf)
        k, mean = jnp.where(possible, x, 1), jnp.where(possible, self.mean, 1)
        gap, log_growth = (k - mean) * ratio(r, r + mean), jnp.log(ratio(r + k, r + mean))
        peaks = log_poisson_peak(k) + log_poisson_peak(r) - log_poisson_peak(r + k)
        log_mass = peaks - jnp.log1p(ratio(k, r)) - deviance(r, gap, log_growth)
        log_mass -= deviance(k, -gap, log_growth + jnp.log(mean) - jnp.log(k))
        none = -r * jnp.log1p(ratio(jnp.where(x == 0, self.mean, 0), r))
        log_mass = jnp.where(x == 0, none, jnp.where(possible, log_mass, -jnp.inf))
        return jnp.where((self.mean >= 0) & (r > 0), log_mass, jnp.nan)

    def _mode(self) -> Array:
        return jnp.floor(self.mean * jnp.maximum(1 - 1 / self.concentration, 0))

    def _filler(self) -> ArrayLike:
        return 0

    def _variance(self) -> Array:
        return self.mean * (1 + self.mean / self.concentration)


@jax.custom_jvp
def _rate_deviance(k: Float[Array, "..."], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """k log(k / rate) + rate - k."""
    excess = (rate - k) / k
    near = jnp.abs(excess) < NEAR_ZERO
    # A quotient that would underflow is scaled up first.
    lift = jnp.where(rate < 1, k, 1)
    log_quotient = jnp.log(rate / (k / lift)) - jnp.where(rate < 1, jnp.log(k), 0)
    series = (rate - k) * excess * log1p_shortfall(excess)
    return jnp.where(near, series, rate - k - k * log_quotient)


_rate_deviance.defjvps(
    lambda dk, value, k, rate: dk * (jnp.log(k) - jnp.log(rate)),
    lambda d_rate, value, k, rate: d_rate * ratio(rate - k, rate),
)
