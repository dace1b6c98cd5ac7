"""A first state that is unknown along some directions (Durbin and Koopman 2012, chapter 5).

Its law has one fixed, large variance there, and no such number is large enough for all data. So a
Kalman filter centres the law on the first observation, and widens it in proportion to the noise.
Widening lowers the log-likelihood by a known amount, which is added back. The result is the exact
diffuse likelihood up to a constant, whatever the level and the units of the data.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.kalman_update import Factored, Updated, update
from paris_jax._filtering.step import Step
from paris_jax._modelling.linearity import Linear
from paris_jax._numerics.elimination import Triangle, whiten
from paris_jax._numerics.linalg import product
from paris_jax.distributions._any_law import diffuse_part
from paris_jax.distributions._protocol import Diffuse

# In units of the noise's variance. A float32 rounding of so wide a draw is 1% of the noise.
_WIDTH = 1e10
# Float64 holds more, which a level far from zero needs if several directions must share it.
_WIDTH_IN_FLOAT64 = 1e16
# In roundings. It keeps least squares solvable where readings repeat one another.
_RIDGE = 100


def start_of(step: Step) -> Diffuse | None:
    """What may be diffuse in the law of this step's state."""
    return diffuse_part(step.model.initial(step.u)) if step.previous is None else None


def centred(start: Diffuse, first: Any, emission: Any, y: Float[Array, " m"]) -> Any:
    """The first law, with its mean moved along the diffuse directions to explain y."""
    misses = y - emission.offset - product(emission.slope, first.offset)
    slope = jnp.where(jnp.isnan(misses)[:, None], 0, product(emission.slope, start.directions))
    sizes = jnp.sum(emission.slope**2, 1)
    ridge = _RIDGE * jnp.finfo(y.dtype).eps * sizes + (sizes == 0)
    whitener, variances = whiten(product(slope, slope.T) + jnp.diag(ridge))
    shift = product(slope.T, whitener.T, product(whitener, jnp.nan_to_num(misses)) / variances)
    return first._replace(offset=first.offset + jax.lax.stop_gradient(shift))


def update_from(
    start: Diffuse | None,
    previous: Gaussian,
    transition: Factored,
    emission: Factored,
    y: Float[Array, " m"],
    frame: Triangle | None = None,
) -> Updated:
    """`update`, where the transition may be a first law with this diffuse part."""
    if start is None:
        return update(previous, transition, emission, y, frame)
    mean = centred(start, transition, emission, y).offset
    identity = jnp.eye(len(mean), dtype=mean.dtype)
    # A missing reading centres nothing, so the width must reach any level that the floats can hold.
    width: Any = _WIDTH_IN_FLOAT64 if mean.dtype == jnp.float64 else _WIDTH
    width = jnp.where(jnp.isnan(y).any(), (0.01 / jnp.finfo(mean.dtype).eps) ** 2, width)
    factor = jax.lax.stop_gradient(width * start.noise / start.variance)
    # Held as a state before the first, the wide part does not round the rest away.
    before = Gaussian(previous.loc, start.directions, factor * start.variance * identity)
    new = update(before, Factored.of(Linear(mean, identity, start.rest)), emission, y, frame)
    return new._replace(log_density=new.log_density + start.num_seen * jnp.log(factor) / 2)


def is_still_diffuse(start: Diffuse, belief: Gaussian) -> Bool[Array, ""]:
    """Whether its spread is nearer to the width than to the noise."""
    variance = jnp.trace(product(start.directions, belief.covariance(), start.directions))
    return variance > _WIDTH**0.5 * start.noise
