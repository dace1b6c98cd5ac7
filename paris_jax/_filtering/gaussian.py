"""The law of the state in a Kalman filter."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import in_forward_mode
from paris_jax._analysis.polynomials import why_not_polynomial
from paris_jax._filtering.particles import Belief
from paris_jax._filtering.step import Step
from paris_jax._modelling.linearity import LawOf, Linear, as_gaussian
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.elimination import factorize
from paris_jax._numerics.keys import Seed, fast_key
from paris_jax._numerics.linalg import matmul, product
from paris_jax.distributions._nearly_gaussian import periods_of
from paris_jax.distributions._protocol import normal_marginals
from paris_jax.distributions._wrapped import whole_turns


class Gaussian(Belief):
    """The law of loc + basis · η, where η ~ N(0, spread) and the state's leaves are flattened.

    The basis makes the spread nearly diagonal. A direction known to 0.001 then keeps its digits
    beside one known to 1,000, as it would not in a covariance matrix.
    """

    loc: PyTree
    basis: Float[Array, "d d"]
    spread: Float[Array, "d d"]

    def mean(self) -> PyTree:
        return self.loc

    @with_usual_settings
    def covariance(self) -> Float[Array, "d d"]:
        """Of the state's leaves, flattened."""
        return product(self.basis, self.spread, self.basis.T)

    def variance(self) -> PyTree:
        return ravel_pytree(self.loc)[1](jnp.maximum(jnp.diag(self.covariance()), 0))

    def quantiles(self, levels: tuple[float, ...]) -> PyTree:
        deviates = ndtri(jnp.array(levels, self.spread.dtype))
        scales = jax.tree.map(jnp.sqrt, self.variance())
        return jax.tree.map(lambda m, s: m[..., None] + s[..., None] * deviates, self.loc, scales)

    def image(self, function: Callable[[PyTree], PyTree]) -> "Gaussian":
        @in_forward_mode
        def floats(x: PyTree) -> PyTree:
            return trees.cast(function(x), self.spread.dtype)

        if cause := why_not_polynomial(floats, self.loc, 1):
            raise ValueError(
                "`smoother`=pj.Exact() can summarise only a linear `function` of a Gaussian state, "
                f"and this one is not, because of {cause}. Apply it to pj.sample_paths, or use "
                "pj.PaRIS()."
            )
        basis = jax.jacfwd(lambda eta: ravel_pytree(floats(self.state_at(eta)))[0])
        return Gaussian(floats(self.loc), basis(jnp.zeros_like(self.spread[0])), self.spread)

    def predictive(self, seed: Seed, emission: LawOf, y: PyTree) -> tuple[Array, PyTree]:
        offset, slope, noise = Linear.of(as_gaussian(emission), self.loc, tangent_there=True)
        mean, (values, unravel) = (
            offset + product(slope, ravel_pytree(self.loc)[0]),
            ravel_pytree(y),
        )
        if (periods := periods_of(emission(self.loc))) is not None:
            mean += whole_turns(values - mean, periods)
        variance = jnp.maximum(jnp.diag(product(slope, self.covariance(), slope.T) + noise), 0)
        only = jax.tree.map(normal_marginals, unravel(mean), unravel(jnp.sqrt(variance)), y)
        return jnp.ones(1, mean.dtype), jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], only)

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
        return unravel(vector + matmul(self.basis, eta))


def draw_centred(
    seed: Seed, covariance: Float[Array, "d d"], count: int
) -> Float[Array, "count d"]:
    noise = jax.random.normal(fast_key(seed), (count, len(covariance)), covariance.dtype)
    return product(noise, factorize(covariance).root.T)


def nothing_before(step: Step) -> Gaussian:
    """A state before the first, on which that one does not depend."""
    zeros = state_like(step.model, step.u)
    identity = jnp.diag(ravel_pytree(zeros)[0] + 1)
    return Gaussian(zeros, identity, jnp.zeros_like(identity))
