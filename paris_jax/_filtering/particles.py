"""What a filter knows of the state: most often, a weighted sample."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from paris_jax._core import trees
from paris_jax._core.keys import Seed
from paris_jax._filtering.resampling import draw_by_weight


class Belief(eqx.Module):
    """The law of one state."""

    is_exact: ClassVar[bool] = False

    @abc.abstractmethod
    def mean(self) -> PyTree: ...

    @abc.abstractmethod
    def variance(self) -> PyTree:
        """Of each coordinate."""

    @abc.abstractmethod
    def ess(self) -> Float[Array, ""]:
        """The effective sample size, which is infinite if the law is exact."""

    @abc.abstractmethod
    def draw(self, seed: Seed, count: int) -> PyTree:
        """Not part of the API, as the two below are not."""

    @abc.abstractmethod
    def example(self) -> PyTree:
        """Some state."""

    @property
    @abc.abstractmethod
    def num_rows(self) -> int:
        """How many numbers describe a smoothed sum as a function of the state."""


class Particles(Belief):
    """`values` has a leading axis of particles. The weights sum to one."""

    values: PyTree
    log_weights: Float[Array, " N"]

    @property
    def weights(self) -> Float[Array, " N"]:
        return jnp.exp(self.log_weights)

    def ess(self) -> Float[Array, ""]:
        return 1 / jnp.sum(self.weights**2)

    def mean(self) -> PyTree:
        return trees.weighted_sum(self.weights, self.values)

    def variance(self) -> PyTree:
        squares = jax.tree.map(lambda leaf, mean: (leaf - mean) ** 2, self.values, self.mean())
        return trees.weighted_sum(self.weights, squares)

    def draw(self, seed: Seed, count: int) -> PyTree:
        return trees.take(self.values, draw_by_weight(seed, self.weights, count))

    def example(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0], self.values)

    @property
    def num_rows(self) -> int:
        return len(self.log_weights)
