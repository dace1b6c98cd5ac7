"""Means, variances and quantiles of a function of the state."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from paris_jax._filtering.particles import Belief
from paris_jax._numerics import trees

StateFunction = Callable[[PyTree], PyTree]

# With more, a matrix for each step would take more memory than all else.
_MOST_ENTRIES = 256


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

    def of(self, belief: Belief) -> tuple[PyTree, PyTree, PyTree]:
        """The mean, the variance, and the quantiles on a last axis, or None."""
        belief = self._image(belief)
        quantiles = belief.quantiles(self.levels) if self.levels else None
        return belief.mean(), belief.variance(), quantiles

    def covariance_of(self, belief: Belief) -> Float[Array, "d d"] | None:
        belief = self._image(belief)
        return (
            belief.covariance() if trees.num_elements(belief.example()) <= _MOST_ENTRIES else None
        )

    def _image(self, belief: Belief) -> Belief:
        return belief if self.function is None else belief.image(self.function)
