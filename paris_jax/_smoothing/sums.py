"""What a smoother is asked to add up, and what it returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._filtering.particles import Particles
from paris_jax._filtering.step import Flag
from paris_jax._lowering.columns import Columns, unpacked
from paris_jax._lowering.fusion import materialize
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._smoothing.kernel import BackwardCounts


class Scores(NamedTuple):
    """A sum of gradients, and beside it `extra`, which is of the latest step alone."""

    total: PyTree
    extra: PyTree


class Parametrization(NamedTuple):
    """The coordinates in which a score is taken. `as_sum` makes a term of a gradient.

    If the model `is_simulated`, the score is a derivative through its draws.
    """

    point: PyTree
    model_at: Callable[[PyTree], StateSpaceModel]
    as_sum: Callable[[PyTree], Scores]
    is_simulated: bool = False


class AdditiveFunctional(NamedTuple):
    """One step of a sum along a path of states:  τ' = decay · τ + term(x_prev, x).

    Attributes:
        term: At the first step, its `x_prev` is None.
        decay: A factor for all of the sum, or one for each of its branches or entries.
        score: Given if the sum is the score, which some smoothers find by other means.
    """

    term: Callable[[PyTree, PyTree], PyTree]
    decay: PyTree = 1
    score: Parametrization | None = None

    def extend(self, carried: PyTree, x_prev: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, self.decayed(carried), self.term(x_prev, x))

    def decayed(self, carried: PyTree) -> PyTree:
        def scaled(factor: Any, leaf: Array) -> Array:
            # A plain 0 lets the compiler drop what was carried.
            is_zero = isinstance(factor, int) and factor == 0
            return jnp.zeros_like(leaf) if is_zero else jnp.asarray(factor, leaf.dtype) * leaf

        return jax.tree.map(scaled, jax.tree.broadcast(self.decay, carried), carried)

    def zeros(self, x: PyTree) -> PyTree:
        """A sum of no terms. `x` is some state."""
        if self.score is not None:
            return trees.zeros_like(self.score.as_sum(self.score.point))
        return trees.zeros_like(jax.eval_shape(self.term, x, x))


class Sums(NamedTuple):
    """A sum after a step.

    Attributes:
        increment: The smoothed sum, less `decay` times the one before the step.
        deviations: How the sum depends on the state: for a particle, its τ less the smoothed sum.
            Unlike τ they stay small, so float32 holds them over any number of steps.
        roots: Beside a Kalman filter's score, rows whose outer product is Fisher's information.
    """

    increment: PyTree
    deviations: PyTree
    finite: Bool[Array, ""]
    counts: BackwardCounts
    unresolved: Flag = False
    causes: Any = 0
    roots: Float[Array, "rows D"] | None = None

    @classmethod
    def of(cls, means: PyTree, deviations: PyTree, counts: BackwardCounts) -> "Sums":
        """An entry whose mean is not finite is dropped, and starts afresh."""

        def kept(value: Array, mean: Array) -> Array:
            return jnp.where(jnp.isfinite(mean), value, 0)

        increment, deviations = (jax.tree.map(kept, part, means) for part in (means, deviations))
        return cls(increment, deviations, trees.all_finite(means), counts)


def mean_and_deviations(taus: PyTree, particles: Particles, counts: BackwardCounts) -> Sums:
    """Σ w' τ' for line 10 of Algorithm 2, and each state's deviation from it."""
    taus = trees.select(particles.possible(), taus, trees.zeros_like(taus))
    means, deviations = jax.lax.platform_dependent(
        particles.weights, taus, cpu=_centre_on_cpu, default=_centre_in_one_launch
    )
    sums = Sums.of(means, deviations, counts)
    return sums._replace(increment=unpacked(sums.increment))


def _centre_on_cpu(weights: Float[Array, " N"], taus: PyTree) -> tuple[PyTree, PyTree]:
    def add_row(total: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        return total + row[0] * row[1], None

    if isinstance(taus, Columns):  # a matrix product would split the step's kernel in two
        table = (taus := materialize(taus)).table
        total = jax.lax.scan(add_row, jnp.zeros_like(table[0]), (weights, table), unroll=4)[0]
        means = taus.holding(total)
    else:
        means = trees.weighted_sum(weights, taus)
    return means, jax.tree.map(jnp.subtract, taus, means)


def _centre_in_one_launch(weights: Float[Array, " N"], taus: PyTree) -> tuple[PyTree, PyTree]:
    if not jax.tree.leaves(taus):
        return taus, taus
    columns = materialize(Columns.of(taus))
    means = trees.weighted_sum(weights, columns)
    return means.unpack(), columns.holding(columns.table - means.table).unpack()
