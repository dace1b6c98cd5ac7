"""Special functions in forms whose terms do not cancel, in value or in gradient."""

import math

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

from paris_jax.distributions._protocol import LOG_ROOT_TWO_PI

# Below it, d - log1p(d) loses over a digit, and a series takes over.
NEAR_ZERO = 0.25
# From here on, the asymptotic series below are good to about 1e-12.
_ASYMPTOTIC = 10.0
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188
_HALF_STEP = -1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432


@jax.custom_jvp
def ratio(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """a / b. JAX's own derivative squares b, which overflows long before b does."""
    return a / b


ratio.defjvps(lambda da, value, a, b: da / b, lambda db, value, a, b: -value * (db / b))


def log1p_shortfall(d: Float[Array, "..."]) -> Float[Array, "..."]:
    """(d - log1p(d)) / d², for |d| < NEAR_ZERO, by the series of atanh(d / (2 + d))."""
    share = 1 / (2 + d)
    num_terms = 4 if jnp.finfo(d.dtype).bits <= 32 else 9
    series = _polynomial([2 / (2 * k + 3) for k in range(num_terms)], (d * share) ** 2)
    return share - d * share**3 * series


def deviance(k: Array, gap: Array, log_quotient: Array) -> Float[Array, "..."]:
    """k log(k / rate) + rate - k, from rate - k and log(rate / k), each with its own digits."""
    near = jnp.abs(gap) < NEAR_ZERO * k
    excess = ratio(jnp.where(near, gap, 0), k)
    return jnp.where(near, gap * excess * log1p_shortfall(excess), gap - k * log_quotient)


def log_poisson_peak(k: Float[Array, "..."]) -> Float[Array, "..."]:
    """k log k - k - log k!, for k > 0: the log probability of k at a rate of k."""
    large, small = _split(k)
    direct = small * (jnp.log(small) - 1) - special.gammaln(small + 1)
    return jnp.where(k < _ASYMPTOTIC, direct, _stirling_peak(large))


def log_poisson_peak_of_count(k: Float[Array, "..."]) -> Float[Array, "..."]:
    """The same for a whole number, at a fraction of the cost."""
    found = _stirling_peak(k)
    for small in range(1, int(_ASYMPTOTIC)):
        exact = small * (math.log(small) - 1) - math.lgamma(small + 1)
        found = jnp.where(k == small, exact, found)
    return found


def log_gamma_half_step(h: Float[Array, "..."]) -> Float[Array, "..."]:
    """log Γ(h + ½) - log Γ(h) - ½ log h, which tends to zero."""
    large, small = _split(h)
    direct = special.gammaln(small + 0.5) - special.gammaln(small) - 0.5 * jnp.log(small)
    return jnp.where(h < _ASYMPTOTIC, direct, _odd_series(_HALF_STEP, large))


def _stirling_peak(k: Array) -> Array:
    return -0.5 * jnp.log(k) - LOG_ROOT_TWO_PI - _odd_series(_STIRLING, k)


def _split(x: Array) -> tuple[Array, Array]:
    """Each form sees only values that it suits, so that no NaN reaches a gradient."""
    is_small = x < _ASYMPTOTIC
    return jnp.where(is_small, _ASYMPTOTIC, x), jnp.where(is_small, x, 1)


def _odd_series(coefficients: tuple[float, ...], x: Array) -> Array:
    return _polynomial(list(coefficients), (1 / x) ** 2) / x


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total
