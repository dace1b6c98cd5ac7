"""Means, variances and quantiles of a function of the state."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy import special
from jaxtyping import Array, PyTree

from paris_jax._core import trees
from paris_jax._core.degrees import excess_degree
from paris_jax._exact.gaussian import Gaussian
from paris_jax._filtering.particles import Particles

StateFunction = Callable[[PyTree], PyTree]


class Summary(eqx.Module):
    """What to report of the law of a state. Without a `function`, it is of the state itself."""

    function: StateFunction | None
    levels: tuple[float, ...] = eqx.field(static=True)

    @classmethod
    def build(cls, function: Any, quantiles: Any) -> "Summary":
        if not (function is None or callable(function)):
            raise TypeError(f"`function` is {function!r}. Pass a function of one state, or None.")
        levels = tuple(np.ravel(quantiles).tolist())
        if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
            raise ValueError(
                f"`quantiles` is {quantiles!r}. Give levels between 0 and 1, such as (0.05, 0.95)."
            )
        return cls(function, levels)

    def of(self, belief: Any) -> tuple[PyTree, PyTree, PyTree]:
        """The mean, the variance, and the quantiles on a last axis, or None."""
        return (
            self._of_gaussian(belief) if isinstance(belief, Gaussian) else self._of_points(belief)
        )

    def _of_gaussian(self, belief: Gaussian) -> tuple[PyTree, PyTree, PyTree]:
        if (function := self.function) is not None:
            belief = _image(lambda x: trees.cast(function(x), belief.spread.dtype), belief)

        def quantiles(mean: Array, variance: Array) -> Array:
            deviates = special.ndtri(jnp.array(self.levels, mean.dtype))
            return mean[..., None] + jnp.sqrt(variance)[..., None] * deviates

        moments = belief.mean(), belief.variance()
        return *moments, jax.tree.map(quantiles, *moments) if self.levels else None

    def _of_points(self, particles: Particles) -> tuple[PyTree, PyTree, PyTree]:
        if self.function is not None:
            values = trees.cast(jax.vmap(self.function)(particles.values), particles.weights.dtype)
            # A function need not be finite at a particle without weight.
            values = trees.select(particles.weights > 0, values, trees.zeros_like(values))
            particles = Particles(values, particles.log_weights)

        def quantiles(leaf: Array) -> Array:
            columns = leaf.reshape(len(leaf), -1).T
            found = jax.vmap(lambda column: self._quantiles(column, particles.weights))(columns)
            return found.reshape(*leaf.shape[1:], -1)

        found = jax.tree.map(quantiles, particles.values) if self.levels else None
        return particles.mean(), particles.variance(), found

    def _quantiles(self, values: Array, weights: Array) -> Array:
        values, weights = jax.lax.sort_key_val(values, weights)
        ends = jnp.cumsum(weights)
        return values[jnp.searchsorted(ends, jnp.array(self.levels, ends.dtype) * ends[-1])]


def _image(function: StateFunction, belief: Gaussian) -> Gaussian:
    if cause := excess_degree(function, belief.loc, 1):
        raise ValueError(
            "`smoother`=pj.Exact() can summarise only a linear `function` of a Gaussian state, and "
            f"this one is not, because of {cause}. Apply it to pj.sample_paths, or use pj.PaRIS()."
        )
    slope = jax.jacfwd(lambda eta: ravel_pytree(function(belief.state_at(eta)))[0])
    return Gaussian(function(belief.loc), slope(jnp.zeros_like(belief.spread[0])), belief.spread)
