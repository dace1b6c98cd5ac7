"""The Gaussian AR(1) state that several models share."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from paris_jax.distributions import Normal

Scalar = Float[Array, ""]


def initial(coefficient: Scalar, variance: Scalar) -> Normal:
    """The stationary law, or that of one innovation where |coefficient| ≥ 1."""
    shrinkage = (1 - coefficient) * (1 + coefficient)
    return Normal(0.0, jnp.sqrt(variance / jnp.where(shrinkage > 0, shrinkage, 1)))


def transition(coefficient: Scalar, variance: Scalar, x: Scalar) -> Normal:
    return Normal(coefficient * x, jnp.sqrt(variance))


def statistics(x_prev: Scalar, x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """Moments of the change. Those of the level cancel in float32 when the state is large."""
    change = x - x_prev
    return x_prev**2, x_prev * change, change**2


def maximize(
    moments: tuple[Scalar, Scalar, Scalar], frozen_coefficient: Scalar | None
) -> tuple[Scalar, Scalar]:
    """The coefficient and the innovation variance."""
    level, cross, change = moments
    slope = cross / level if frozen_coefficient is None else frozen_coefficient - 1
    return 1 + slope, change - 2 * slope * cross + slope**2 * level
