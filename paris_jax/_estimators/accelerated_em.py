"""EM with its steps stretched to Newton's, for any model with an M-step (after Louis 1982).

Let Λ be the M-step, J its Jacobian, and S statistics with Λ(S) equal to the current estimate. Then

    d = J (s - S),

the EM direction of one step's statistics s, is that step's score divided by the complete-data
information. Plain EM follows it, and so is slow wherever the data hold a small part of that
information. Here d is smoothed, and takes the score's place in the Newton steps. After each, S
moves as little as keeps the estimate an M-step of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._core import linalg, trees
from paris_jax._core.accumulators import count_up, zero_count
from paris_jax._estimators.ascent import AscentMemory
from paris_jax._estimators.m_step import m_step_coordinates, statistics_of, zero_statistics
from paris_jax._estimators.newton import Newton, forgetting_rate
from paris_jax._filtering.step import Step
from paris_jax._modelling.constraints import Persistence
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import Statistics
from paris_jax._smoothing.sums import Scores
from paris_jax._sweeping.rule import Rule, Update

# In standard deviations of d: a longer move of S could take a second moment to zero.
_LONGEST_MOVE = 0.2
# For so many terms S is just the running mean, as the start may be far from any M-step.
_PLAIN_TERMS = 150
# The share of its way to the running mean that S goes in a step. Moves alone would let it drift.
_RETURN = 0.1
# After the first terms, the information falls no faster than the count to this power.
_FIRST_TERMS, _FASTEST_FALL = 30, 2
# An autoregressive coefficient stays stationary until the steps have become short.
_STATIONARY_STEPS, _LAST_STATIONARY = 1000, 0.99
# It keeps the solve sound in float32 where two parameters have the same d.
_RIDGE = 1e-5


class Linearization(NamedTuple):
    """The running means and variances of s; S, Λ(S) and J; the mean of d², and the information."""

    inner: AscentMemory
    num_terms: Int[Array, ""]
    means: Float[Array, " K"]
    variances: Float[Array, " K"]
    statistics: Float[Array, " K"]
    maximum: Float[Array, " D"]
    jacobian: Float[Array, "D K"]
    squares: Float[Array, " D"]
    information: Float[Array, " D"]


class StationaryNewton(Newton):
    """EM directions cannot bring an exploding state back, so early steps stop short of ±1."""

    longest_step: float = eqx.field(static=True, default=0.3)  # they are rougher than scores

    def move(self, memory: AscentMemory, step: Step, increment: Scores) -> tuple[PyTree, Any]:
        change, state = super().move(memory, step, increment)
        (change, unravel), point = ravel_pytree(change), ravel_pytree(memory.point.value)[0]
        early = memory.num_observed < _STATIONARY_STEPS
        crossing = early & (jnp.abs(point) < 1) & (jnp.abs(point + change) >= 1)
        crossing &= self.coordinates.declared_as(Persistence, step.model)
        halfway = (jnp.sign(change) * _LAST_STATIONARY - point) / 2
        return unravel(jnp.where(crossing, halfway, change)), state


class AcceleratedEM(Rule):
    """`frozen` is what the user named, which the M-step is told."""

    newton: Newton
    frozen: Frozen = eqx.field(static=True)

    def init(self, step: Step, x: PyTree) -> Linearization:
        inner, zeros = self.newton.init(step, x), _layout(step)[0]
        point = ravel_pytree(inner.point.value)[0]
        none = jnp.zeros_like(point)
        jacobian = jnp.outer(none, zeros)
        return Linearization(inner, zero_count(), zeros, zeros, zeros, point, jacobian, none, none)

    def decay(self, memory: Linearization, step: Step) -> Scores:
        return Scores(1, 0)

    def term(self, memory: Linearization, step: Step, x_prev: PyTree, x: PyTree) -> Scores:
        term = statistics_of(step.model, x_prev, x, step.y, step.u)
        seen = trees.select(step.observed, term, _layout(step)[1](memory.statistics))
        if isinstance(term, Statistics):
            seen = seen._replace(transition=term.transition)
        excess = ravel_pytree(seen)[0] - memory.statistics
        offset = memory.maximum - ravel_pytree(memory.inner.point.value)[0]
        direction = offset + linalg.apply(memory.jacobian, excess)
        return Scores(direction, (direction**2, excess))

    def update(
        self, memory: Linearization, step: Step, increment: Scores
    ) -> tuple[Linearization, Update]:
        squares, excess = increment.extra
        count = count_up(memory.num_terms)
        rate = forgetting_rate(count, squares.dtype)
        excess += memory.statistics - memory.means
        memory = memory._replace(
            num_terms=count,
            means=memory.means + rate * excess,
            variances=memory.variances + rate * (excess**2 - memory.variances),
            squares=memory.squares + rate * (squares - memory.squares),
        )
        # The mean of d² is the inverse of the complete-data information.
        # It may fall only slowly: a burst of large d must not lengthen the steps.
        information = jnp.where(memory.squares > 0, 1 / memory.squares, 0)
        kept = (count > _FIRST_TERMS) * (1 - _FASTEST_FALL / count.astype(rate.dtype))
        information = jnp.maximum(information, kept * memory.information)
        unravel = ravel_pytree(memory.inner.point.value)[1]
        scores = Scores(unravel(information * increment.total), information * squares * information)
        inner, update = self.newton.update(memory.inner, step, scores)
        return self._linearize(memory._replace(inner=inner, information=information), step), update

    def _linearize(self, memory: Linearization, step: Step) -> Linearization:
        """Shift S towards the running mean, and then to where its M-step is the estimate."""
        coordinates, point = self.newton.coordinates, ravel_pytree(memory.inner.point.value)[0]
        model, unravel = coordinates.model_at_vector(point, step.model), _layout(step)[1]

        def maximum(statistics: Array) -> tuple[Array, Array]:
            value = m_step_coordinates(model, unravel(statistics), self.frozen, coordinates)
            return value, value

        shift = _RETURN * (memory.means - memory.statistics)
        wanted = point - memory.maximum - linalg.matmul(memory.jacobian, shift)
        weighted = memory.jacobian * memory.variances
        gram = linalg.matmul(weighted, memory.jacobian.T)
        spreads = jnp.diag(gram)
        gram += jnp.diag(jnp.where(spreads > 0, _RIDGE * spreads, 1))
        distance = jnp.max(jnp.abs(wanted) * jnp.where(spreads > 0, jax.lax.rsqrt(spreads), 0))
        wanted /= jnp.maximum(distance / _LONGEST_MOVE, 1)
        move = linalg.matmul(linalg.divide(wanted[None], gram)[0], weighted)
        is_plain = memory.num_terms <= _PLAIN_TERMS
        statistics = jnp.where(is_plain, memory.means, memory.statistics + shift + move)

        jacobian, value = jax.jacfwd(maximum, has_aux=True)(statistics)
        moved = memory._replace(statistics=statistics, maximum=value, jacobian=jacobian)
        # Too few statistics may have no M-step yet. Their d is then zero.
        zeros = jnp.zeros_like(jacobian)
        idle = memory._replace(statistics=memory.means, maximum=point, jacobian=zeros)
        return trees.select(trees.all_finite(moved[1:]), moved, idle)


def _layout(step: Step) -> tuple[Float[Array, " K"], Callable[[Array], PyTree]]:
    """Flat zeros, and the map from such a vector to the model's statistics."""
    return ravel_pytree(zero_statistics(step.model, step.previous.example(), step.y, step.u))
