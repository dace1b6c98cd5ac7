"""Angles, and other readings that roll over."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from paris_jax._numerics import trees
from paris_jax.distributions._any_law import (
    draw,
    gaussian_form,
    is_unresolved,
    marginals,
    observed_log_prob,
)
from paris_jax.distributions._continuous import Normal
from paris_jax.distributions._protocol import BuiltIn, Marginals, as_floats

# The turns to each side that are summed. A normal law that is a period wide is already uniform,
# and has 1e-7 beyond five. Cauchy's, a twentieth as wide, has 0.0006 beyond fifty.
_GAUSSIAN_TURNS, _TURNS = 5, 50


class Wrapped(BuiltIn):
    """A law on a circle, for a bearing, a heading or an encoder.

    A value stands for all that differ from it by whole periods, so data may lie in any range. Draws
    lie within half a period of zero. If the law is Gaussian, the Kalman filters take it.

    Args:
        law: That of the number before it rolls over.
        period: A turn, such as 360 for degrees. For a vector it may have an entry for each
            coordinate, which is `inf` for one that does not roll over.

    Example:
        >>> heading = pj.distributions.Wrapped(Normal(359.0, 2.0), period=360)
        >>> print(f"{heading.log_prob(1.0):.2f}")
        -2.11
    """

    law: Any
    period: Float[Array, "..."]

    def __init__(self, law: Any, period: ArrayLike = 2 * math.pi):
        if not hasattr(law, "log_prob") or hasattr(law, "parts"):
            raise TypeError(
                f"`law` is a {type(law).__name__}. Wrap a law of one number or one array that has "
                "a density, such as Normal(angle, scale)."
            )
        if not trees.is_traced(period) and not np.all(np.asarray(period) > 0):
            raise ValueError(f"`period` is {period}. Give the length of a turn, such as 360.")
        self.period = as_floats(period)
        self.law = (
            Normal(law.loc, jnp.minimum(law.scale, self.period)) if type(law) is Normal else law
        )

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        return wrap(as_floats(draw(self.law, key)), self.period)

    def log_prob(self, x: ArrayLike) -> Float[Array, ""]:
        """The turns are summed for each coordinate, which is exact if those are independent."""
        nearest = self._nearest(as_floats(x))
        reach = _TURNS if gaussian_form(self.law) is None else _GAUSSIAN_TURNS
        periods = jnp.diag(jnp.broadcast_to(self.period, nearest.shape).ravel())

        def over_turns(period: Array, value: Array) -> Array:
            shift = jnp.where(period < jnp.inf, period, 0).reshape(nearest.shape)
            turns = jnp.arange(-reach, reach + 1, dtype=nearest.dtype)
            logs = jax.vmap(lambda k: observed_log_prob(self.law, nearest + k * shift))(turns)
            counts = (period < jnp.inf).all() & ~jnp.isnan(value)
            return jnp.where(counts, logsumexp(logs), logs[reach])

        sums = jax.vmap(over_turns)(periods, nearest.ravel())
        if len(sums) == 1:
            return sums[0]
        own = observed_log_prob(self.law, nearest)
        return jnp.where(own > -jnp.inf, own + jnp.sum(sums - own), own)

    def complete_log_prob(self, x: Array) -> Float[Array, ""]:
        return self.log_prob(x)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return is_unresolved(self.law, self._nearest(x))

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        """Those of the turn that is nearest to `y`."""
        found = marginals(self.law, nearest := self._nearest(y), key)
        return found._replace(mean=found.mean + jnp.nan_to_num(y - nearest))

    def _nearest(self, x: Array) -> Array:
        """The value that stands for `x` within half a period of the law's centre."""
        centre = jax.lax.stop_gradient(
            marginals(self.law, jnp.zeros_like(x), jax.random.key(0)).mean
        )
        return x - whole_turns(x - centre, self.period)


def whole_turns(x: Array, period: Array) -> Array:
    """The nearest multiple of the period; or 0 if that is infinite, or `x` is NaN."""
    turns = jax.lax.stop_gradient(jnp.nan_to_num(jnp.round(x / period)))
    return (turns * jnp.where(period < jnp.inf, period, 0)).astype(x.dtype)


def wrap(x: Array, period: Array) -> Array:
    return x - whole_turns(x, period)
