"""EM with its steps stretched to Newton's, for any model with an M-step.

Let Λ be the M-step, J its Jacobian, and S statistics with Λ(S) equal to the current estimate. Then
J (s - S), the pull of one step's statistics s on the M-step, is that step's score divided by the
complete-data information. Plain EM follows it, and so crawls wherever the data hold a small part of
that information. Here the pulls are smoothed, and take the score's place in the Newton steps. After
each, S moves as little as keeps the estimate an M-step of it.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._core import linalg, trees
from paris_jax._core.accumulators import count_up, zero_count
from paris_jax._estimators.ascent import AscentMemory, Move
from paris_jax._estimators.m_step import m_step_coordinates, statistics_of
from paris_jax._estimators.natural_gradient import forgetting_rate
from paris_jax._estimators.newton import Newton
from paris_jax._modelling.constraints import Persistence
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel, Statistics
from paris_jax._smoothing.sums import Extend, Scores
from paris_jax._sweeping.rule import Step, Update

# In spreads of one step's pull: a longer move of S could take a second moment to zero.
_LONGEST_MOVE = 0.2
# For so many terms S is just the running mean, as the start may be far from any M-step.
_PLAIN_TERMS = 150
# The share of its way to the running mean that S goes in a step. Moves alone would let it wander.
_RETURN = 0.1
# After the first terms, the information falls no faster than the count to this power.
_FIRST_TERMS, _FASTEST_FALL = 30, 2
# An autoregressive coefficient stays stationary until the steps have become short.
_STATIONARY_STEPS, _LAST_STATIONARY = 1000, 0.99
# It keeps the solve sound in float32 where two parameters pull alike.
_RIDGE = 1e-5


class Anchor(NamedTuple):
    """The means and variances of s; S, Λ(S), its Jacobian and the mean squares of the pulls."""

    num_terms: Int[Array, ""]
    means: Float[Array, " K"]
    variances: Float[Array, " K"]
    statistics: Float[Array, " K"]
    maximum: Float[Array, " D"]
    jacobian: Float[Array, "D K"]
    squares: Float[Array, " D"]
    information: Float[Array, " D"]


class AcceleratedEM(Newton):
    """`named` is the user's `frozen`, which the M-step is told."""

    named: Frozen = eqx.field(static=True)
    anchored: ClassVar[bool] = True
    is_score: ClassVar[bool] = False  # it adds up statistics
    em_steps: ClassVar[float] = 0.3  # pulls are a rougher guide than scores

    def blank(self, step: Step, x: PyTree) -> tuple[AscentMemory, PyTree]:
        memory, _ = super().blank(step, x)
        point, zeros = ravel_pytree(memory.point.value)[0], _layout(step)[0]
        nothing = jnp.zeros_like(point)
        anchor = Anchor(
            zero_count(), zeros, zeros, zeros, point, jnp.outer(nothing, zeros), nothing, nothing
        )
        return memory._replace(anchor=anchor), Scores(nothing, (nothing, zeros))

    def opening(self, memory: PyTree, step: Step) -> None:
        return None

    def meets_moving_support(self, memory: PyTree, step: Step, x: PyTree) -> bool:
        return False

    def extension(self, memory: AscentMemory, step: Step) -> Extend:
        anchor, unravel = memory.anchor, _layout(step)[1]
        centre = unravel(anchor.statistics)
        offset = anchor.maximum - ravel_pytree(memory.point.value)[0]

        def extend(carried: Scores, x_prev: PyTree, x: PyTree) -> Scores:
            term = statistics_of(step.model, x_prev, x, step.y, step.u)
            seen = trees.select(step.observed, term, centre)
            if isinstance(term, Statistics):
                seen = seen._replace(transition=term.transition)
            excess = ravel_pytree(seen)[0] - anchor.statistics
            pull = offset + linalg.apply(anchor.jacobian, excess)
            return Scores(carried.total + pull, (pull**2, excess))

        return extend

    def absorb(
        self, memory: AscentMemory, step: Step, increment: Scores
    ) -> tuple[AscentMemory, Update]:
        anchor, (squares, excess) = memory.anchor, increment.extra
        count = count_up(anchor.num_terms)
        rate = forgetting_rate(count, squares.dtype)
        excess += anchor.statistics - anchor.means
        anchor = anchor._replace(
            num_terms=count,
            means=anchor.means + rate * excess,
            variances=anchor.variances + rate * (excess**2 - anchor.variances),
            squares=anchor.squares + rate * (squares - anchor.squares),
        )
        # The pulls' mean square is the inverse of the complete-data information.
        # It may fall only slowly: a burst of large pulls must not lengthen the steps.
        information = jnp.where(anchor.squares > 0, 1 / anchor.squares, 0)
        kept = (count > _FIRST_TERMS) * (1 - _FASTEST_FALL / count.astype(rate.dtype))
        information = jnp.maximum(information, kept * anchor.information)
        anchor = anchor._replace(information=information)
        unravel = ravel_pytree(memory.point.value)[1]
        scores = Scores(unravel(information * increment.total), information * squares * information)
        memory, update = super().absorb(memory, step, scores)
        anchor = self._follow(anchor, step, ravel_pytree(memory.point.value)[0])
        return memory._replace(anchor=anchor), update

    def move(self, memory: Any, step: Step, increment: Scores) -> Move:
        """Pulls cannot bring an exploding state back, so early steps stop short of ±1."""
        move = super().move(memory, step, increment)
        (change, unravel), point = ravel_pytree(move.change), ravel_pytree(memory.point.value)[0]
        early = memory.num_observed < _STATIONARY_STEPS
        crossing = early & (jnp.abs(point) < 1) & (jnp.abs(point + change) >= 1)
        crossing &= self.coordinates.declared_as(Persistence, step.model)
        halfway = (jnp.sign(change) * _LAST_STATIONARY - point) / 2
        return move._replace(change=unravel(jnp.where(crossing, halfway, change)))

    def standard_errors(self, memory: Any, average: StateSpaceModel, passes: Array) -> None:
        """The pulls give the information only up to the complete-data correlations."""
        return None

    def _follow(self, anchor: Anchor, step: Step, point: Float[Array, " D"]) -> Anchor:
        """Shift S towards the running mean, and then to where its M-step is `point`."""
        model, unravel = self.coordinates.model_at_vector(point, step.model), _layout(step)[1]

        def maximum(statistics: Array) -> tuple[Array, Array]:
            value = m_step_coordinates(model, unravel(statistics), self.named, self.coordinates)
            return value, value

        shift = _RETURN * (anchor.means - anchor.statistics)
        wanted = point - anchor.maximum - linalg.matmul(anchor.jacobian, shift)
        weighted = anchor.jacobian * anchor.variances
        gram = linalg.matmul(weighted, anchor.jacobian.T)
        spreads = jnp.diag(gram)
        gram += jnp.diag(jnp.where(spreads > 0, _RIDGE * spreads, 1))
        distance = jnp.max(jnp.abs(wanted) * jnp.where(spreads > 0, jax.lax.rsqrt(spreads), 0))
        wanted /= jnp.maximum(distance / _LONGEST_MOVE, 1)
        move = linalg.matmul(linalg.divide(wanted[None], gram)[0], weighted)
        statistics = jnp.where(
            anchor.num_terms > _PLAIN_TERMS, anchor.statistics + shift + move, anchor.means
        )

        jacobian, value = jax.jacfwd(maximum, has_aux=True)(statistics)
        moved = anchor._replace(statistics=statistics, maximum=value, jacobian=jacobian)
        # Too few statistics may have no M-step yet. They then pull nothing.
        idle = anchor._replace(
            statistics=anchor.means, maximum=point, jacobian=jnp.zeros_like(jacobian)
        )
        return trees.select(trees.all_finite(moved), moved, idle)


def _layout(step: Step) -> tuple[Float[Array, " K"], Callable[[Array], PyTree]]:
    """Flat zeros, and the map from such a vector to the model's statistics."""
    x = step.predicted.example()
    shapes = jax.eval_shape(lambda: statistics_of(step.model, x, x, step.y, step.u))
    return ravel_pytree(trees.zeros_like(shapes))
