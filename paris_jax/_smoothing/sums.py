"""What a smoother is asked to add up, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from paris_jax._core import trees
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.kernel import BackwardCounts

# From what a predecessor carried, its state and the new state, to what the new particle carries.
# It multiplies each entry of the first by a factor that depends on neither state, and adds a term.
Extend = Callable[[PyTree, PyTree, PyTree], PyTree]


class Scores(NamedTuple):
    """`extra` is of the latest step alone. It guides the length of steps, and may be rough."""

    total: PyTree
    extra: PyTree


class Parametrization(NamedTuple):
    """The coordinates in which a score is taken."""

    point: PyTree
    model_at: Callable[[PyTree], StateSpaceModel]
    as_sum: Callable[[PyTree], Scores]


class Summand(NamedTuple):
    """One step of a sum.

    Attributes:
        extend: The step itself, or at the first state, a function of that state alone.
        score: Given if the sum is the score, which some smoothers find by other means.
    """

    extend: Any
    score: Parametrization | None


class Sums(NamedTuple):
    """The change of the smoothed sum, and how the sum then depends on the state."""

    increment: PyTree
    deviations: PyTree
    finite: Bool[Array, ""]
    counts: BackwardCounts
    unresolved: Bool[Array, ""] | bool = False

    @classmethod
    def of(cls, means: PyTree, deviations: PyTree, counts: BackwardCounts) -> "Sums":
        """An entry whose mean is not finite is dropped, and starts afresh."""

        def kept(value: Array, mean: Array) -> Array:
            return jnp.where(jnp.isfinite(mean), value, 0)

        increment, deviations = (jax.tree.map(kept, part, means) for part in (means, deviations))
        return cls(increment, deviations, trees.all_finite(means), counts)
