"""A step of the Kalman filter in Joseph's form, for large states and for each of many particles.

    K = P Cᵀ (C P Cᵀ + R)⁻¹        P' = (I - K C) P (I - K C)ᵀ + K R Kᵀ

It takes a fraction of the time of `kalman_update.py`, but keeps fewer digits of a diffuse law.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.kalman_update import Backward, Updated
from paris_jax._modelling.linearity import Linear
from paris_jax._numerics import trees
from paris_jax._numerics.elimination import factorize, whiten
from paris_jax._numerics.linalg import matmul, restrict
from paris_jax.distributions._protocol import LEAST_SPACINGS, LOG_ROOT_TWO_PI, rounding_hides


class Regression(NamedTuple):
    """Given v = slope · η + noise, η is N(gain · v, spread).

    The entries of whitener · v are independent, with these variances. Some may be zero.
    """

    gain: Float[Array, "d m"]
    spread: Float[Array, "d d"]
    whitener: Float[Array, "m m"]
    variances: Float[Array, " m"]

    @classmethod
    def of(
        cls,
        spread: Float[Array, "d d"],
        slope: Float[Array, "m d"],
        noise: Float[Array, "m m"],
        seen: Bool[Array, " m"] | None = None,
    ) -> "Regression":
        """With `seen`, v is an observation, and the others are left out."""
        if seen is not None:
            slope = jnp.where(seen[:, None], slope, 0)
            noise = jnp.where(seen[:, None] & seen, noise, 0)
        shared = matmul(spread, slope.T)
        whole = matmul(slope, shared) + noise
        if seen is None:
            _, whitener, variances = factorize(whole)
        else:
            whitener, variances = whiten(restrict(whole, seen))
            variances = jnp.where(seen, variances, 0)
        gain = matmul(matmul(shared, whitener.T) * _inverse(variances), whitener)
        left = jnp.eye(len(spread), dtype=spread.dtype) - matmul(gain, slope)
        spread = matmul(left, spread, left.T) + matmul(gain, noise, gain.T)
        return cls(gain, (spread + spread.T) / 2, whitener, variances)

    def log_density(self, v: Float[Array, " m"]) -> Float[Array, ""]:
        """Of the entries that vary."""
        white, varies = matmul(self.whitener, v), self.variances != 0
        terms = white**2 * _inverse(self.variances) + jnp.log(jnp.where(varies, self.variances, 1))
        return -jnp.sum(terms / 2 + varies * LOG_ROOT_TWO_PI).astype(v.dtype)

    def contradicts(self, v: Float[Array, " m"], level: Float[Array, " m"]) -> Bool[Array, ""]:
        """Whether an entry that cannot vary is off by more than the rounding of this level."""
        rounding = LEAST_SPACINGS * jnp.finfo(v.dtype).eps * matmul(jnp.abs(self.whitener), level)
        return jnp.any((self.variances == 0) & (jnp.abs(matmul(self.whitener, v)) > rounding))


def predicted(previous: Gaussian, transition: Linear) -> Gaussian:
    mean, unravel = ravel_pytree(previous.loc)
    loc = transition.offset + matmul(transition.slope, mean)
    spread = matmul(transition.slope, previous.covariance(), transition.slope.T) + transition.noise
    return Gaussian(unravel(loc), jnp.eye(len(loc), dtype=loc.dtype), spread)


def update(previous: Gaussian, transition: Linear, emission: Linear, y: Array) -> Updated:
    """Every basis is the identity."""
    ahead, seen = predicted(previous, transition), ~jnp.isnan(y)
    mean, unravel = ravel_pytree(ahead.loc)
    expected = emission.offset + matmul(emission.slope, mean)
    error, y_seen = jnp.where(seen, y - expected, 0), jnp.where(seen, y, 0)
    given_y = Regression.of(ahead.spread, emission.slope, emission.noise, seen)
    shift = matmul(given_y.gain, error)
    return Updated(
        Gaussian(unravel(mean + shift), ahead.basis, given_y.spread),
        ahead,
        log_density=given_y.log_density(error),
        contradicted=given_y.contradicts(error, jnp.abs(y_seen) + jnp.abs(expected)),
        unresolved=rounding_hides(jnp.sqrt(given_y.variances), y_seen, y),
        frame=None,
        innovations=jnp.stack([matmul(given_y.whitener, error), given_y.variances + ~seen]),
        moved=trees.all_finite(ahead),
        backward=backward(previous, transition, shift),
    )


def backward(previous: Gaussian, transition: Linear, shift: Float[Array, " d"]) -> Backward:
    """`shift` is how far the observation has moved the new state's mean."""
    given_x = Regression.of(previous.spread, transition.slope, transition.noise)
    return Backward(matmul(given_x.gain, shift), given_x.gain, given_x.spread)


def _inverse(variances: Array) -> Array:
    return jnp.where(variances == 0, 0, 1 / jnp.where(variances == 0, 1, variances))
