"""The update rule: add up each observation's score and information, and move along the score.

    θ += gain · ∇ log p(y | earlier ys)

The gain is the inverse of the information so far. A replay is the same step with a gain of zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._estimators.renewable.control_variate import control_variate, has_control_variate
from paris_jax._estimators.renewable.expansion import Matrix, Vector
from paris_jax._filtering.step import Flag, Step
from paris_jax._modelling.frozen import is_valid
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import linalg, trees
from paris_jax._numerics.accumulators import Total, count_up, zero_count
from paris_jax._smoothing.sums import AdditiveFunctional, Scores
from paris_jax._sweeping.misfit import noise_of
from paris_jax._sweeping.rule import Update
from paris_jax._sweeping.score import ScoreRule

# In standard errors: the longest move that one observation makes.
_LONGEST_MOVE = 0.5
# An observation that is z standard deviations off gives a log variance a score and a curvature of
# about z² / 2 each. Past this size, the score's square is no guide to the curvature.
_LARGEST_ORDINARY_SCORE = 4.0


class Tally(NamedTuple):
    """Sums over some steps. Each was scored at its own point, which is δ from an anchor.

    Attributes:
        rough: The information R: Fisher's from a Kalman filter, and else the scores' outer product.
        pull: Σ R δ, by which the score can be taken to one point. `lean` is Σ diag(R) δ.
        variance: The Monte Carlo variance of the log-likelihood.
        lost: The steps that the filter had to leave out.
    """

    score: Vector
    rough: Matrix
    pull: Vector
    lean: Vector
    log_likelihood: Float[Array, ""]
    variance: Float[Array, ""]
    num_observed: Float[Array, ""]
    lost: Float[Array, ""]

    @classmethod
    def zeros(cls, point: Vector) -> "Tally":
        zeros = jnp.zeros_like(point)
        return cls(zeros, jnp.diag(zeros), zeros, zeros, *[zeros[0]] * 4)

    def moved_by(self, way: Vector) -> "Tally":
        """Around an anchor that has gone this way."""
        pull, own = linalg.matmul(self.rough, way), jnp.diag(self.rough)
        return self._replace(pull=self.pull - pull, lean=self.lean - own * way)


class Scoring(NamedTuple):
    """The rule's memory.

    Attributes:
        tally: Of the steps since the last review.
        last_row: The (y, u) of the step before, with NaN for y if that began a series.
    """

    point: Total
    num_observed: Int[Array, ""]
    num_passes: Int[Array, ""]
    gain: Matrix
    anchor: Vector
    tally: Total
    last_row: PyTree

    @property
    def vector(self) -> Vector:
        return ravel_pytree(self.point.value)[0]

    def at(self, point: Vector) -> "Scoring":
        return self._replace(point=Total.starting_at(ravel_pytree(self.point.value)[1](point)))


class NewtonMoves(ScoreRule):
    def init(self, step: Step, x: PyTree) -> Scoring:
        tree = self.coordinates.of(step.model)
        tally = Tally.zeros(point := ravel_pytree(tree)[0])
        return Scoring(
            Total.starting_at(tree),
            zero_count(),
            zero_count(),
            tally.rough,
            point,
            Total.starting_at(tally),
            _as_last_row(step, True),
        )

    def point(self, memory: Scoring, step: Step) -> PyTree:
        return memory.point.value

    def functional(self, memory: Scoring, step: Step) -> AdditiveFunctional:
        plain: Any = super().functional(memory, step)
        if step.previous is None or not has_control_variate(step):
            return plain

        def term(x_prev: PyTree, x: PyTree) -> Scores:
            added = control_variate(plain.score, step, memory.last_row, x_prev, x)
            return Scores(jax.tree.map(jnp.add, plain.term(x_prev, x).total, added), None)

        return plain._replace(term=term)

    def update(self, memory: Scoring, step: Step, increment: Scores) -> tuple[Scoring, Update]:
        score, way = score_of(step), memory.vector - memory.anchor
        roots = step.sums.roots
        roots = self.tempered(step)[None] if roots is None else jnp.where(step.observed, roots, 0)
        rough, filtered = linalg.product(roots.T, roots), step.filtered
        tally = Tally(
            score,
            rough,
            linalg.apply(rough, way),
            jnp.diag(rough) * way,
            step.log_likelihood,
            step.observed * noise_of(step),
            ~filtered.missing,
            filtered.impossible | filtered.not_finite | ~step.sums.finite,
        )
        tally = trees.cast_like(tally, memory.tally.value)
        left_out = Tally.zeros(score)._replace(num_observed=tally.num_observed, lost=tally.lost**0)
        tally = trees.select(trees.all_finite(tally), tally, left_out)

        move = linalg.apply(memory.gain, tally.score)
        move /= jnp.sqrt(jnp.maximum(jnp.sum(move * tally.score) / _LONGEST_MOVE**2, 1))
        moved = memory.point.add(ravel_pytree(memory.point.value)[1](move))
        model = self.coordinates.model_at(moved.value, step.model)
        due = jnp.any(move != 0) & is_valid(model, self.coordinates.frozen)
        memory = memory._replace(
            point=trees.select(due, moved, memory.point),
            num_observed=count_up(memory.num_observed, step.observed),
            tally=memory.tally.add(tally),
            last_row=_as_last_row(step, step.previous is None),
        )
        return memory, Update(model, due)

    def finish(self, memory: Scoring, model: StateSpaceModel) -> tuple[Scoring, None]:
        """It is also called before the first pass, so the count includes the one under way."""
        return memory._replace(num_passes=memory.num_passes + 1), None

    def tempered(self, step: Step) -> Vector:
        """The score, with an outlier's shrunk so that its outer product is about its curvature."""
        size = jnp.max(jnp.abs(score := score_of(step)) * self.coordinates.is_log(step.model))
        # A plant's stiffness may have a large score at a step that fits well.
        size = jnp.minimum(size, step.misfit)
        curvature = _LARGEST_ORDINARY_SCORE**2 + size - _LARGEST_ORDINARY_SCORE
        return score * jnp.minimum(jnp.sqrt(curvature) / size, 1)


def score_of(step: Step) -> Vector:
    return jnp.where(step.observed, ravel_pytree(step.sums.increment.total)[0], 0)


def _as_last_row(step: Step, is_first: Flag) -> PyTree:
    return jax.tree.map(lambda y: jnp.where(is_first, jnp.nan, y), step.y), step.u
