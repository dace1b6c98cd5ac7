"""Exact draws by rejection and by inversion, whose terms do not cancel in float32.

Under `vmap`, a loop turns until the last particle has its draw. So a turn must be cheap: its random
numbers are hashed counters, and it has no log-gamma function.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from paris_jax._numerics.bits import as_normal, uniforms
from paris_jax._numerics.keys import Seed, seed_from
from paris_jax.distributions._special import deviance, log_poisson_peak_of_count

Values = Float[Array, "..."]

# Hörmann's hats cover their laws from this mean on. Below it, counts are drawn by inversion.
_LEAST_FOR_REJECTION = 10.0
# The terms of an inversion, by the bytes of a float. No uniform number reaches the mass beyond.
_NUM_TERMS = {2: 32, 4: 32, 8: 48}
# A trial fails with a probability of at most 0.3, so all of these fail once in 10¹⁶ draws.
_MOST_TRIALS = 32
# The stream of a draw's other random numbers, which no trial reaches.
_OTHER = 128
# From this shape on, the cube root of a gamma variable is normal to about 0.00001.
_NORMAL_SHAPE = 1000.0


@jax.jit
def draw_gamma(key: PRNGKeyArray, shape: Values) -> Values:
    """With a rate of 1. A shape below 1 is raised by 1, and its draw shrunk by a uniform power."""
    seed, is_small = seed_from(key), shape < 1
    log_uniform = jnp.log(uniforms(seed, shape.shape, shape.dtype, _OTHER))
    raised = _gamma_above_one(seed, jnp.where(is_small, shape + 1, shape))
    return raised * jnp.exp(jnp.where(is_small, log_uniform, 0) / shape)


@jax.jit
def draw_poisson(key: PRNGKeyArray, rate: Values) -> tuple[Array, Array]:
    """Two whole numbers that add up to the count. Apart, they keep its last digits.

    The hat is that of Hörmann's PTRS (1993).
    """
    seed, base, large = seed_from(key), jnp.floor(rate), rate >= _LEAST_FOR_REJECTION
    fraction, width = rate - base, 0.931 + 2.53 * jnp.sqrt(rate)

    def trial(first: Values, second: Values) -> tuple[Values, Array]:
        rest, slope = _from_hat(first, -0.059 + 0.02483 * width, width, fraction + 0.43)
        height = second * (1.1239 + 1.1328 / (width - 3.4)) / slope
        return rest, jnp.log(height) <= _log_poisson(base + rest, rate, fraction - rest)

    rest = _first_accepted(seed, trial, rate, large & jnp.isfinite(rate))
    small = _inverted(seed, jnp.exp(-rate), rate, lambda k: rate)
    return jnp.where(large, base, 0), jnp.where(large, rest, small)


@jax.jit
def draw_binomial(key: PRNGKeyArray, trials: Values, p: Values) -> tuple[Array, Array]:
    """As `draw_poisson`, for a probability `p` of at most a half. The hat is that of his BTRS."""
    seed, mean = seed_from(key), trials * p
    base, root, large = jnp.floor(mean), jnp.sqrt(mean * (1 - p)), mean >= _LEAST_FOR_REJECTION
    fraction, width = mean - base, 1.15 + 2.53 * root

    def log_mass(rest: Values) -> Values:
        """Up to a constant, successes and failures are two Poisson counts."""
        successes = _log_poisson(base + rest, mean, fraction - rest)
        return successes + _log_poisson(trials - base - rest, trials - mean, rest - fraction)

    def trial(first: Values, second: Values) -> tuple[Values, Array]:
        rest, slope = _from_hat(first, -0.0873 + 0.0248 * width + 0.01 * p, width, fraction + 0.5)
        height = second * (2.83 + 5.1 / width) * root / slope
        return rest, jnp.log(height) <= log_mass(rest) - peak

    peak, odds = log_mass(jnp.floor(fraction + p)), p / (1 - p)
    rest = _first_accepted(seed, trial, mean, large & jnp.isfinite(mean))
    small = _inverted(seed, jnp.exp(trials * jnp.log1p(-p)), mean, lambda k: (trials - k) * odds)
    return jnp.where(large, base, 0), jnp.where(large, rest, small)


@jax.custom_jvp
def _gamma_above_one(seed: Seed, shape: Values) -> Values:
    """Marsaglia and Tsang (2000)."""
    level = shape - 1 / 3

    def trial(first: Values, second: Values) -> tuple[Values, Array]:
        step = (z := as_normal(first)) / (3 * jnp.sqrt(level))
        gap = level * step * (3 + step * (3 + step))
        log_ratio = z**2 / 2 - deviance(level, gap, 3 * jnp.log1p(step))
        draw = jnp.where(step < -0.5, level * (1 + step) ** 3, level + gap)
        return draw, jnp.log(second) <= log_ratio

    return _first_accepted(seed, trial, shape, (shape >= 1) & jnp.isfinite(shape))


@_gamma_above_one.defjvp
def _at_the_same_quantile(given: tuple, changes: tuple) -> tuple[Values, Values]:
    """Rejection makes a draw jump with the shape, so its quantile is held instead."""
    shape, draw = given[1], _gamma_above_one(*given)
    large, root = shape > _NORMAL_SHAPE, jnp.cbrt(draw / (shape - 1 / 3))
    slope = jax.lax.random_gamma_grad(jnp.where(large, 1, shape), jnp.where(large, 1, draw))
    return draw, jnp.where(large, root**2 * (3 - root) / 2, slope) * changes[1]


def _first_accepted(
    seed: Seed,
    trial: Callable[[Values, Values], tuple[Values, Array]],
    like: Values,
    wanted: Bool[Array, "..."],
) -> Values:
    """`trial` takes two uniform numbers to a candidate, and whether to accept it."""

    def numbered(turn: Array) -> tuple[Values, Array]:
        return trial(*(uniforms(seed, like.shape, like.dtype, 2 * turn + k) for k in range(2)))

    def again(carry: tuple[Array, Values, Array]) -> tuple[Array, Values, Array]:
        turn, draws, wanted = carry
        candidates, accepted = numbered(turn)
        return turn + 1, jnp.where(wanted, candidates, draws), wanted & ~accepted

    def in_turn() -> Values:
        start = jnp.int32(0), like, wanted
        return jax.lax.while_loop(lambda a: jnp.any(a[2]) & (a[0] < _MOST_TRIALS), again, start)[1]

    def side_by_side() -> Values:
        """A GPU would wait for the host at each turn."""
        turns = jnp.arange(_MOST_TRIALS, dtype=jnp.int32)
        first = jnp.min(jax.vmap(lambda k: jnp.where(numbered(k)[1], k, _MOST_TRIALS))(turns), 0)
        return jnp.where(wanted, numbered(first)[0], like)

    return jax.lax.platform_dependent(cpu=in_turn, default=side_by_side)


def _from_hat(uniform: Values, tail: Values, width: Values, centre: Values) -> tuple[Array, Array]:
    """A whole number, and the slope of the map that gave it."""
    margin = jnp.minimum(uniform, 1 - uniform)
    offset = (2 * tail / margin + width) * (uniform - 0.5)
    return jnp.floor(offset + centre), tail / margin**2 + width


def _log_poisson(count: Values, rate: Values, gap: Values) -> Values:
    """`gap` is rate - count, with its own digits. A negative count gives NaN."""
    found = log_poisson_peak_of_count(count) - deviance(count, gap, jnp.log(rate / count))
    return jnp.where(count == 0, -rate, found)


def _inverted(seed: Seed, mass: Values, mean: Values, factor: Callable[[int], Values]) -> Values:
    """From the `mass` of zero on. That of k + 1 is `factor(k)` / (k + 1) times that of k."""
    left, count = uniforms(seed, mass.shape, mass.dtype, _OTHER), jnp.zeros_like(mass)
    # Rounding may leave the masses' sum short of 1, and the walk must end all the same.
    negligible = jnp.finfo(mass.dtype).eps / 64
    for k in range(_NUM_TERMS[mass.dtype.itemsize]):
        left, mass = left - mass, mass * factor(k) * (1 / (k + 1))
        count += (left > 0) & ((mass > negligible) | (k + 1 < mean))
    return count
