"""Draws that follow their law at any size. The terms of JAX's samplers cancel in float32."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from paris_jax._core.keys import portable_key

Values = Float[Array, "..."]

# From this rate on, an expansion of the quantile is closer than JAX's sampler.
_EXPANDED_RATE = 1000.0
# Up to this mean, the probability of no success does not underflow. Past it, the expansion has
# every probability right to about 0.0001.
_EXPANDED_MEAN = 48.0
# From this shape on, the cube root of a gamma variable is normal to about 0.00001.
_NORMAL_SHAPE = 1000.0
# Counts whose probability is below this are left out, as float32's uniform numbers leave them out.
_NEGLIGIBLE_MASS = 1e-9


def draw_gamma(key: PRNGKeyArray, shape: Values) -> Values:
    """With a rate of 1."""
    capped = jnp.minimum(shape, _NORMAL_SHAPE)
    small = jax.random.gamma(portable_key(key), capped, dtype=shape.dtype)
    z = jax.random.normal(key, shape.shape, shape.dtype)
    step = z / (3 * jnp.sqrt(shape)) - 1 / (9 * shape)
    return jnp.where(shape > _NORMAL_SHAPE, shape + shape * step * (3 + step * (3 + step)), small)


def draw_poisson(key: PRNGKeyArray, rate: Values) -> tuple[Array, Array]:
    """Two whole numbers that add up to the count. Apart, they keep its last digits."""
    large = rate > _EXPANDED_RATE
    small = jax.random.poisson(portable_key(key), jnp.where(large, 0, rate), rate.shape, jnp.int32)
    # Cornish and Fisher's expansion, as in Giles (2016).
    z, root, base = jax.random.normal(key, rate.shape, rate.dtype), jnp.sqrt(rate), jnp.floor(rate)
    offset = root * z + (2 + z**2) / 6 - z * (2 + z**2) / (72 * root)
    return jnp.where(large, base, 0), jnp.where(large, jnp.floor(rate - base + offset), small)


def draw_binomial(key: PRNGKeyArray, trials: Values, p: Values) -> tuple[Array, Array]:
    """As `draw_poisson`, for a probability `p` of at most a half."""
    mean, uniform = trials * p, jax.random.uniform(key, p.shape, p.dtype)
    large = mean > _EXPANDED_MEAN
    small = _invert(uniform, jnp.where(large, 0, trials), p)
    z, root = jax.random.normal(key, p.shape, p.dtype), jnp.sqrt(mean * (1 - p))
    skew, excess, base = 1 - 2 * p, 1 - 6 * p * (1 - p), jnp.floor(mean)
    bend = (excess * (z**2 - 3) - 1) / 24 - skew**2 * (2 * z**2 - 5) / 36
    offset = root * z + 0.5 + skew * (z**2 - 1) / 6 + z * bend / root
    rest = jnp.clip(jnp.floor(mean - base + offset), -base, trials - base)
    return jnp.where(large, base, 0), jnp.where(large, rest, small)


def _invert(uniform: Values, trials: Values, p: Values) -> Values:
    """Walks up the probabilities of 0, 1, ... successes until they outweigh `uniform`."""

    def going(carry: tuple[Array, Array, Array]) -> Array:
        count, mass, left = carry
        matters = (count < trials * p) | (mass > _NEGLIGIBLE_MASS)
        return (left >= mass) & (count < trials) & matters

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (count, mass, left), on = carry, going(carry)
        following = mass * (trials - count) * p / ((count + 1) * (1 - p))
        return count + on, jnp.where(on, following, mass), left - on * mass

    start = jnp.zeros_like(p), jnp.exp(trials * jnp.log1p(-p)), uniform
    return jax.lax.while_loop(lambda carry: jnp.any(going(carry)), step, start)[0]
