"""What a filter knows of the state: most often, a weighted sample."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._filtering.resampling import draw_by_weight
from paris_jax._modelling.linearity import LawOf
from paris_jax._numerics import trees
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.keys import Seed, particle_keys
from paris_jax._numerics.linalg import matmul
from paris_jax.distributions._any_law import marginals

# Fewer states are repeated up to this number, for the laws whose moments come from draws.
_LEAST_STATES = 500


class Belief(eqx.Module):
    """The law of one state. Only `mean` and `variance` are part of the API."""

    # That of the filter's log-likelihood, if it is known without running more filters.
    monte_carlo_error: ClassVar[float | None] = 0.0

    @abc.abstractmethod
    def mean(self) -> PyTree: ...

    @abc.abstractmethod
    def variance(self) -> PyTree:
        """Of each coordinate."""

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "d d"]:
        """Of the state's leaves, flattened."""

    @abc.abstractmethod
    def quantiles(self, levels: tuple[float, ...]) -> PyTree:
        """Of each coordinate, on a last axis."""

    @abc.abstractmethod
    def image(self, function: Callable[[PyTree], PyTree]) -> "Belief":
        """The law of a function of the state."""

    @abc.abstractmethod
    def predictive(self, seed: Seed, emission: LawOf, y: PyTree) -> tuple[Array, PyTree]:
        """The law of an observation as a mixture: the weights, and each part's `Marginals` at y."""

    @abc.abstractmethod
    def draw(self, seed: Seed, count: int) -> PyTree: ...

    @abc.abstractmethod
    def example(self) -> PyTree:
        """Some state."""

    @property
    @abc.abstractmethod
    def num_rows(self) -> int:
        """How many numbers describe a smoothed sum as a function of the state."""

    def ess(self) -> Float[Array, ""]:
        """The effective sample size, which is infinite unless the law is a sample."""
        return jnp.full((), jnp.inf, jax.tree.leaves(self)[-1].dtype)


class Particles(Belief):
    """Weighted states. They have `.weights`, `.mean()` and `.variance()`.

    Args:
        values: The states, on a leading axis.
        log_weights: The log of each one's weight. In a filter, the weights sum to one.

    Example:
        >>> float(pj.Particles(jnp.array([0.0, 4.0]), jnp.log(jnp.array([0.75, 0.25]))).mean())
        1.0
    """

    values: PyTree
    log_weights: Float[Array, " N"]
    monte_carlo_error: ClassVar[float | None] = None

    @property
    def weights(self) -> Float[Array, " N"]:
        return jnp.exp(self.log_weights)

    @property
    def num_rows(self) -> int:
        return len(self.log_weights)

    def possible(self) -> Array:
        """Which states can still matter."""
        return self.weights > 0

    def ess(self) -> Float[Array, ""]:
        return 1 / jnp.sum(self.weights**2)

    @with_usual_settings
    def mean(self) -> PyTree:
        return trees.weighted_sum(self.weights, self.values)

    @with_usual_settings
    def variance(self) -> PyTree:
        squares = jax.tree.map(lambda leaf, mean: (leaf - mean) ** 2, self.values, self.mean())
        return trees.weighted_sum(self.weights, squares)

    @with_usual_settings
    def covariance(self) -> Float[Array, "d d"]:
        offsets = jax.tree.map(jnp.subtract, self.values, self.mean())
        rows = jax.vmap(lambda offset: ravel_pytree(offset)[0])(offsets)
        return matmul(rows.T * self.weights, rows)

    def quantiles(self, levels: tuple[float, ...]) -> PyTree:
        def of_column(values: Array) -> Array:
            values, weights = jax.lax.sort_key_val(values, self.weights)
            ends = jnp.cumsum(weights)
            return values[jnp.searchsorted(ends, jnp.array(levels, ends.dtype) * ends[-1])]

        def of_leaf(leaf: Array) -> Array:
            return jax.vmap(of_column)(leaf.reshape(len(leaf), -1).T).reshape(*leaf.shape[1:], -1)

        return jax.tree.map(of_leaf, self.values)

    def image(self, function: Callable[[PyTree], PyTree]) -> "Particles":
        values = trees.cast(jax.vmap(function)(self.values), self.log_weights.dtype)
        # A function need not be finite at a particle without weight.
        values = trees.select(self.weights > 0, values, trees.zeros_like(values))
        return Particles(values, self.log_weights)

    def predictive(self, seed: Seed, emission: LawOf, y: PyTree) -> tuple[Array, PyTree]:
        keys = particle_keys(seed, self.num_rows)
        parts = jax.vmap(lambda x, key: marginals(emission(x), y, key))(self.values, keys)
        return self.weights / jnp.sum(self.weights), parts

    def draw(self, seed: Seed, count: int) -> PyTree:
        return trees.take(self.values, draw_by_weight(seed, self.weights, count))

    def example(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0], self.values)


class PointMasses(Particles):
    """Weighted states that are no random sample, such as all the states of a finite model."""

    monte_carlo_error: ClassVar[float | None] = 0.0
    ess = Belief.ess

    def possible(self) -> Array:
        """Nothing is resampled, so a weight that underflows may yet recover."""
        return self.log_weights > -jnp.inf

    def predictive(self, seed: Seed, emission: LawOf, y: PyTree) -> tuple[Array, PyTree]:
        copies = -(-_LEAST_STATES // self.num_rows)
        repeated = jax.tree.map(lambda leaf: jnp.repeat(leaf, copies, axis=0), self)
        return Particles.predictive(repeated, seed, emission, y)
