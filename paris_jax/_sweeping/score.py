"""The score as a smoothed sum, by Fisher's identity:

    ∇ log p(y_0, ..., y_t) = E[∇ log p(x_0, y_0, ..., x_t, y_t) | y_0, ..., y_t].

Each increment of the sum is then ∇ log p(y_t | earlier ys).
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from paris_jax._core import trees
from paris_jax._core.accumulators import Total
from paris_jax._core.sharing import value_and_shared_grad
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.densities import ModelAt, first_law_moves, why_no_score
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.sums import Extend, Parametrization, Scores
from paris_jax._sweeping.rule import Rule, Step
from paris_jax.distributions._any_law import observed_log_prob, state_log_prob
from paris_jax.distributions._support import support_edges


class ScoreRule(Rule):
    """The base of the rules that smooth the gradient in the given coordinates."""

    coordinates: Coordinates
    is_score: ClassVar[bool] = True

    def point(self, memory: PyTree, model: StateSpaceModel) -> PyTree:
        return self.coordinates.of(model)

    def parametrization(self, memory: PyTree, step: Step) -> Parametrization | None:
        model_at, point = self._chart(memory, step)
        return Parametrization(point, model_at, lambda term: Scores(term, self.extra(term)))

    def opening(self, memory: PyTree, step: Step) -> Callable[[PyTree], Scores] | None:
        model_at, point = self._chart(memory, step)
        if reason := why_no_score(model_at, point, step.u):
            raise ValueError(
                f"The model has no score, as {reason}, and a derivative through draws cannot be "
                "trusted. Use pj.fit without a smoother, or pj.online_em if it has an M-step."
            )
        moves = first_law_moves(model_at, point, step.u)

        def opening(x: PyTree) -> Scores:
            def log_density(model: StateSpaceModel, x: PyTree) -> Any:
                return state_log_prob(model.initial(step.u), x) if moves else 0.0

            term = self._term(memory, step, log_density, x, x)
            return Scores(term, self.extra(term))

        return opening

    def extension(self, memory: PyTree, step: Step) -> Extend:
        def extend(carried: Scores, x_prev: PyTree, x: PyTree) -> Scores:
            def log_density(model: StateSpaceModel, pair: PyTree) -> Array:
                return state_log_prob(model.transition(pair[0], step.u), pair[1])

            term = self._term(memory, step, log_density, (x_prev, x), x)
            return Scores(jax.tree.map(jnp.add, carried.total, term), self.extra(term))

        return extend

    def meets_moving_support(self, memory: PyTree, step: Step, x: PyTree) -> Bool[Array, ""] | bool:
        """Fisher's identity has no term for the mass that crosses a moving edge."""

        def edges(point: PyTree) -> list[Array]:
            model, u = self.coordinates.model_at(point, step.model), step.u
            laws = model.initial(u), model.transition(x, u), model.emission(x, u)
            return [edge for law in laws for edge in support_edges(law)]

        point = self.point(memory, step.model)
        values, pull_back = jax.vjp(edges, point)
        if not values:
            return False
        # Unequal weights, lest two edges that move apart cancel.
        weights = [
            jnp.isfinite(edge) * jnp.full_like(edge, 1.7**k) for k, edge in enumerate(values)
        ]
        return ~trees.everywhere(lambda slope: ~(jnp.abs(slope) > 0), pull_back(weights))

    def extra(self, term: PyTree) -> PyTree:
        """A function of the latest term, to average as well."""
        return None

    def _chart(self, memory: PyTree, step: Step) -> tuple[ModelAt, PyTree]:
        point = self.point(memory, step.model)
        return lambda point: self.coordinates.model_at(point, step.model), point

    def _term(
        self, memory: PyTree, step: Step, log_density: Callable[..., Any], states: PyTree, x: PyTree
    ) -> PyTree:
        """The gradient of `log_density(model, states)`, and of the emission's at `x`."""
        model_at, point = self._chart(memory, step)
        value, state = value_and_shared_grad(
            lambda at, states: log_density(model_at(at), states), point, states
        )
        if step.u is not None:  # an input may stop time; the smoother checks that it did
            state = trees.select(jnp.isfinite(value), state, trees.zeros_like(state))
        _, emission = value_and_shared_grad(
            lambda at, x: observed_log_prob(model_at(at).emission(x, step.u), step.y), point, x
        )
        # Masking the gradient, not the density, keeps a missing value's NaN out of it.
        return trees.select(step.observed, jax.tree.map(jnp.add, state, emission), state)


class ScoreMemory(NamedTuple):
    score: Total
    increment: PyTree


class ScoreSum(ScoreRule):
    """The score at a fixed model."""

    frozen: None = eqx.field(static=True, default=None, kw_only=True)

    def blank(self, step: Step, x: PyTree) -> tuple[ScoreMemory, PyTree]:
        zeros = trees.zeros_like(self.coordinates.of(step.model))
        return ScoreMemory(Total.starting_at(zeros), zeros), Scores(zeros, None)

    def absorb(
        self, memory: ScoreMemory, step: Step, increment: Scores
    ) -> tuple[ScoreMemory, None]:
        return ScoreMemory(memory.score.add(increment.total), increment.total), None
