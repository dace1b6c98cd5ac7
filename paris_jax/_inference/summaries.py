"""Means, variances and quantiles of a function of the state."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from paris_jax._filtering.particles import Belief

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

    def of(self, belief: Belief) -> tuple[PyTree, PyTree, PyTree]:
        """The mean, the variance, and the quantiles on a last axis, or None."""
        belief = belief if self.function is None else belief.image(self.function)
        quantiles = belief.quantiles(self.levels) if self.levels else None
        return belief.mean(), belief.variance(), quantiles
