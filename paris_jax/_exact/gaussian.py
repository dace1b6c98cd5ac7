"""The law of the state in a Kalman filter."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._core.elimination import factorize
from paris_jax._core.keys import Seed, fast_key
from paris_jax._core.linalg import product
from paris_jax._filtering.particles import Belief


class Gaussian(Belief):
    """The law of loc + basis · η, where η ~ N(0, spread) and the state's leaves are flattened.

    The basis makes the spread nearly diagonal. A direction known to 0.001 then keeps its digits
    beside one known to 1,000, as it would not in a covariance matrix.
    """

    loc: PyTree
    basis: Float[Array, "d d"]
    spread: Float[Array, "d d"]
    is_exact: ClassVar[bool] = True

    def mean(self) -> PyTree:
        return self.loc

    def covariance(self) -> Float[Array, "d d"]:
        """Of the state's leaves, flattened."""
        return product(self.basis, self.spread, self.basis.T)

    def variance(self) -> PyTree:
        return ravel_pytree(self.loc)[1](jnp.maximum(jnp.diag(self.covariance()), 0))

    def ess(self) -> Float[Array, ""]:
        return jnp.full((), jnp.inf, self.spread.dtype)

    def draw(self, seed: Seed, count: int) -> PyTree:
        return jax.vmap(self.state_at)(draw_centred(seed, self.spread, count))

    def example(self) -> PyTree:
        return self.loc

    @property
    def num_rows(self) -> int:
        """A vector and a matrix."""
        return len(self.spread) + self.spread.size

    def state_at(self, eta: Float[Array, " d"]) -> PyTree:
        vector, unravel = ravel_pytree(self.loc)
        return unravel(vector + product(self.basis, eta))


def draw_centred(
    seed: Seed, covariance: Float[Array, "d d"], count: int
) -> Float[Array, "count d"]:
    noise = jax.random.normal(fast_key(seed), (count, len(covariance)), covariance.dtype)
    return product(noise, factorize(covariance).root.T)
