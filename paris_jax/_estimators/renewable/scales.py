"""The scale on which each parameter's likelihood is nearest to a quadratic.

A variance follows its logarithm. If it adds next to nothing to the variance of the data, it follows
its own scale, on which the edge at zero is an ordinary point.

A parameter with two bounds, or an autoregressive coefficient, follows its own scale. If it trades
off against a variance, it follows its log odds, on which their ridge is straight.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from paris_jax._modelling.constraints import Constraint, Interval, Persistence

Vector = Float[Array, " D"]

# Below this share of the variance of the data, a variance begins to follow its own scale.
_SMALL_SHARE = 0.08
# From this squared correlation with a variance on, a coefficient follows its log odds alone.
_TRADING_OFF = 0.3


@jax.tree_util.register_static
class Kinds(tuple[str, ...]):
    """The `kind_of` each coordinate. They are no part of a state's arrays."""


def kind_of(constraint: Constraint) -> str:
    if isinstance(constraint, Interval) and constraint.low > -np.inf:
        return "positive" if constraint.high == np.inf else "bounded"
    return "persistence" if isinstance(constraint, Persistence) else "other"


def distance(
    kinds: Kinds, start: Vector, end: Vector, information: Float[Array, "D D"], signal: Vector
) -> tuple[Vector, Vector]:
    """δ, which is end - start to first order, and its derivative.

    `information` is that of one observation. `signal` is its share of each score's variance.
    """
    kind, own = np.array(kinds), jnp.diag(information)
    # A variance with a share w of the data's has the information w² / 2. Noise has no such scale.
    power = (kind == "positive") * signal * jnp.maximum(1 - jnp.sqrt(2 * own) / _SMALL_SHARE, 0)
    squares = jnp.nan_to_num(information / own[:, None] * information / own, posinf=0)
    trade = jnp.max(squares * (kind == "positive") * (1 - power), axis=1) / _TRADING_OFF
    trade = jnp.minimum(trade, 1)

    def delta(end: Vector) -> Vector:
        move = end - start
        found = jnp.where(power > 0, jnp.expm1(power * move) / power, move)
        own_scale = 2 * jnp.sinh(move / 2) * jnp.cosh(start / 2) / jnp.cosh(end / 2)
        found = jnp.where(kind == "bounded", trade * move + (1 - trade) * own_scale, found)
        log_odds = (1 - start**2) * (jnp.arctanh(end) - jnp.arctanh(start))
        inside = (kind == "persistence") & (jnp.abs(start) < 1) & (jnp.abs(end) < 1)
        return jnp.where(inside, trade * log_odds + (1 - trade) * move, found)

    return jax.jvp(delta, (end,), (jnp.ones_like(end),))
