"""Tail probabilities, good to about 0.001 at any size, where JAX's own lose their digits."""

import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

Values = Float[Array, "..."]

# From these on, the limits below are closer than the incomplete functions are in float32.
_NORMAL_GAMMA, _NORMAL_BETA, _GAMMA_BETA = 1000.0, 30.0, 500.0


def gamma_tails(shape: Values, x: Values) -> tuple[Values, Values]:
    """The probabilities that a gamma variable of rate 1 is below `x`, and above."""
    small = jnp.minimum(shape, _NORMAL_GAMMA)
    # Wilson and Hilferty's cube root.
    z = 3 * jnp.sqrt(shape) * (jnp.expm1(jnp.log1p((x - shape) / shape) / 3) + 1 / (9 * shape))
    return (
        jnp.where(shape > small, special.ndtr(z), special.gammainc(small, x)),
        jnp.where(shape > small, special.ndtr(-z), special.gammaincc(small, x)),
    )


def beta_below(a: Values, b: Values, x: Values, rest: Values) -> Values:
    """The probability that a beta variable is below `x`. `rest` is 1 - x, with its own digits."""
    # Paulson's cube root of the F ratio.
    root = jnp.cbrt(x / a * b / rest)
    z = (root - 1 + 1 / (9 * a) - root / (9 * b)) / jnp.sqrt(root**2 / (9 * b) + 1 / (9 * a))
    few, many = jnp.minimum(a, b), jnp.maximum(a, b)
    share, other = jnp.where(a < b, x, rest), jnp.where(a < b, rest, x)
    hazard = -jnp.where(share < other, jnp.log1p(-share), jnp.log(other))
    lopsided = jnp.where(a < b, *gamma_tails(few, (many + (few - 1) / 2) * hazard))
    direct = special.betainc(jnp.minimum(a, _GAMMA_BETA), jnp.minimum(b, _GAMMA_BETA), x)
    limit = jnp.where(few > _NORMAL_BETA, special.ndtr(z), lopsided)
    return jnp.where(rest == 0, 1, jnp.where(many > _GAMMA_BETA, limit, direct))
