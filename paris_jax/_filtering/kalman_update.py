"""One step of the Kalman filter, in a form that holds up in float32 and has all its derivatives.

The observation and the new state are combinations of independent noises: that of the old state,
the transition's and the emission's. Gram-Schmidt on those combinations finds a basis in which they
are uncorrelated, as in a U-D filter (Thornton and Bierman 1977), so that variances are sums of
squares and never differences. Here that basis is then held constant, and the covariance in it is
kept whole. The formulas hold in any basis, so their derivatives are exact and smooth, also where
the covariance is singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from paris_jax._filtering.gaussian import Gaussian
from paris_jax._modelling.linearity import Linear
from paris_jax._numerics import trees
from paris_jax._numerics.elimination import (
    Triangle,
    checked,
    factorize,
    noise_floor,
    triangulate,
    whiten,
)
from paris_jax._numerics.linalg import block_diagonal, product, restrict
from paris_jax.distributions._protocol import LEAST_SPACINGS, LOG_ROOT_TWO_PI, rounding_hides

# Taking one row out of another may cost it two digits. A worse pair is left correlated.
_GROWTH = 100.0
# A coefficient that has cancelled to so many roundings is zero, lest a diffuse noise come through.
_ROUNDINGS = 4


class Factored(NamedTuple):
    """The law of offset + slope · x + basis · η, where η ~ N(0, spread) has independent entries."""

    offset: Float[Array, " m"]
    slope: Float[Array, "m d"]
    basis: Float[Array, "m m"]
    spread: Float[Array, "m m"]

    @classmethod
    def of(cls, law: Linear) -> "Factored":
        """The spread has exact zeros, but the derivatives of the whole matrix."""
        noise = jax.lax.stop_gradient(law.noise)
        basis, inverse, variances = checked(factorize(noise), noise)
        change = product(inverse, law.noise - noise, inverse.T)
        return cls(law.offset, law.slope, basis, jnp.diag(variances) + change)


class Backward(NamedTuple):
    """Given the new η and the observations so far, the old is N(shift + gain · η, noise)."""

    shift: Float[Array, " d"]
    gain: Float[Array, "d d"]
    noise: Float[Array, "d d"]


class Updated(NamedTuple):
    """`contradicted` says that a coordinate without any variance is not where it must be.

    `moved` says that the law of the move was finite. `innovations` holds each reading's error given
    the readings before it, and that error's variance.
    """

    belief: Gaussian
    predicted: Gaussian
    log_density: Float[Array, ""]
    contradicted: Bool[Array, ""]
    unresolved: Bool[Array, ""]
    frame: Triangle | None
    backward: Backward
    moved: Bool[Array, ""]
    innovations: Float[Array, "2 m"] | None


@jax.jit  # traced once for the first step and all later ones
def update(
    previous: Gaussian,
    transition: Factored,
    emission: Factored,
    y: Float[Array, " m"],
    frame: Triangle | None = None,
) -> Updated:
    """`frame` repeats the basis of an earlier call."""
    (mean, unravel), seen = ravel_pytree(previous.loc), ~jnp.isnan(y)
    m, d, dtype = len(y), len(mean), mean.dtype
    mean = transition.offset + product(transition.slope, mean)
    expected = emission.offset + product(emission.slope, mean)
    error = jnp.where(seen, y - expected, 0)

    noises = block_diagonal(previous.spread, transition.spread, emission.spread)
    moved = product(transition.slope, previous.basis)
    x_rows = jnp.hstack([moved, transition.basis, jnp.zeros((d, m), dtype)])
    y_rows = product(emission.slope, x_rows) + jnp.pad(emission.basis, ((0, 0), (2 * d, 0)))
    rows = jnp.vstack([jnp.where(seen[:, None], y_rows, 0), x_rows])
    if frame is None:
        frame = triangulate(*jax.lax.stop_gradient((rows, noises)), growth=_GROWTH)
    turned = _turn(frame.inverse, rows)

    # What follows conditions on y_rows, which are now nearly uncorrelated with the rest.
    y_rows, y_inverse = turned[:m], frame.inverse[:m, :m]
    shared = product(noises, y_rows.T)
    y_spread, error = product(y_rows, shared), product(y_inverse, error)
    varies = jnp.diag(y_spread) > noise_floor(y_rows, noises)
    whitener, variances = whiten(restrict(y_spread, varies))
    white = product(whitener, jnp.where(varies, error, 0))
    terms = white * (white / variances) + jnp.log(variances)
    slopes = product(product(jnp.where(varies, shared, 0), whitener.T) / variances, whitener)

    def given_y(rows: Array) -> tuple[Array, Array]:
        gain = product(rows, slopes)
        return product(gain, error), rows - product(gain, y_rows)

    (shift, new), basis = given_y(turned[m:]), frame.lower[m:, m:]
    loc = mean + product(frame.lower[m:, :m], error) + product(basis, shift)
    level = jnp.where(seen, jnp.abs(y) + jnp.abs(expected), 0)
    rounding = LEAST_SPACINGS * jnp.finfo(dtype).eps * product(jnp.abs(y_inverse), level)
    return Updated(
        Gaussian(unravel(loc), basis, _covariance(new, noises)),
        Gaussian(unravel(mean), jnp.eye(d, dtype=dtype), _covariance(x_rows, noises)),
        log_density=-jnp.sum(terms) / 2 - jnp.sum(varies, dtype=dtype) * LOG_ROOT_TWO_PI,
        contradicted=jnp.any(~varies & (jnp.abs(error) > rounding)),
        unresolved=rounding_hides(jnp.sqrt(variances) * varies, jnp.where(seen, y, 0), y),
        frame=frame,
        innovations=jnp.stack([white, variances]),
        moved=trees.all_finite((mean, transition.spread)),
        backward=_backward(
            *jax.lax.stop_gradient((*given_y(jnp.eye(d, 2 * d + m, dtype=dtype)), new, noises))
        ),
    )


def _turn(inverse: Array, rows: Array) -> Array:
    turned = product(inverse, rows)
    rounding = _ROUNDINGS * jnp.finfo(rows.dtype).eps * product(jnp.abs(inverse), jnp.abs(rows))
    return turned - jax.lax.stop_gradient(jnp.where(jnp.abs(turned) < rounding, turned, 0))


def _covariance(rows: Array, noises: Array) -> Array:
    covariance = product(rows, noises, rows.T)
    return (covariance + covariance.T) / 2


def _backward(shift: Array, old: Array, new: Array, noises: Array) -> Backward:
    rows, size = jnp.vstack([new, old]), len(new)
    inverse = triangulate(rows, noises, num_steps=size).inverse[size:]
    return Backward(shift, -inverse[:, :size], _covariance(_turn(inverse, rows), noises))
