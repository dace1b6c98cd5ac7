"""The score as a smoothed sum, by Fisher's identity (Poyiadjis, Doucet and Singh 2011):

    ∇ log p(y_0, ..., y_t) = E[∇ log p(x_0, y_0, ..., x_t, y_t) | y_0, ..., y_t].

Each increment of the sum is then ∇ log p(y_t | earlier ys).
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from paris_jax._analysis.sharing import value_and_shared_grad
from paris_jax._filtering.step import Flag, Step
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.densities import (
    first_law_moves,
    is_simulated,
    threshold_moves,
    why_no_score,
)
from paris_jax._modelling.linearity import prior_of
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import Total
from paris_jax._smoothing.sums import AdditiveFunctional, Parametrization, Scores
from paris_jax._sweeping.rule import Rule
from paris_jax.distributions._any_law import observed_log_prob, state_log_prob
from paris_jax.distributions._support import support_edges


class ScoreRule(Rule):
    """The base of the rules that add up the gradient in these coordinates, as `Scores`."""

    coordinates: Coordinates

    @property
    def adds_score(self) -> bool:
        return True

    def point(self, memory: Any, step: Step) -> PyTree:
        return self.coordinates.of(step.model)

    def as_sum(self, gradient: PyTree) -> Scores:
        return Scores(gradient, None)

    def functional(self, memory: Any, step: Step) -> AdditiveFunctional:
        """Unlike other sums, it has a term for the first state."""
        score = self._parametrization(memory, step)
        if step.previous is None and (reason := why_no_score(score.model_at, score.point, step.u)):
            raise ValueError(
                f"The model has no score, as {reason}, and a derivative through that cannot be "
                "trusted. Use pj.fit without a smoother, or pj.online_em with your own M-step. For "
                "a clip, write jnp.maximum or jnp.clip."
            )
        score = score._replace(is_simulated=is_simulated(score.model_at, score.point, step.u))
        term = _no_term if score.is_simulated else functools.partial(self.term, memory, step)
        return AdditiveFunctional(term, Scores(1, 0), score)

    def term(self, memory: Any, step: Step, x_prev: PyTree, x: PyTree) -> Scores:
        """∇ log q(x_prev, x) + ∇ log g(x, y)."""
        (point, model_at, *_), u = self._parametrization(memory, step), step.u
        # A first law that holds no parameter need not have a density.
        counts = x_prev is not None or first_law_moves(model_at, point, u)

        def log_move(at: PyTree, pair: tuple[PyTree, PyTree]) -> Any:
            return state_log_prob(prior_of(model_at(at), u)(pair[0]), pair[1]) if counts else 0.0

        def log_fit(at: PyTree, x: PyTree) -> Array:
            return observed_log_prob(model_at(at).emission(x, u), step.y)

        value, of_move = value_and_shared_grad(log_move, point, (x_prev, x))
        if u is not None:  # an input may stop time; the smoother checks that it did
            of_move = trees.select(jnp.isfinite(value), of_move, trees.zeros_like(of_move))
        both = jax.tree.map(jnp.add, of_move, value_and_shared_grad(log_fit, point, x)[1])
        # Masking the gradient, not the density, keeps a missing value's NaN out of it.
        return self.as_sum(trees.select(step.observed, both, of_move))

    def _parametrization(self, memory: Any, step: Step) -> Parametrization:
        model_at = functools.partial(self.coordinates.model_at, frame=step.model)
        return Parametrization(self.point(memory, step), model_at, self.as_sum)


def _no_term(x_prev: PyTree, x: PyTree) -> NoReturn:
    raise ValueError(
        "`smoother` needs a density for the score, and the model is a simulator. Pass "
        "pj.Forgetful() as the smoother."
    )


class ScoreSum(ScoreRule):
    """The score at a fixed model."""

    def init(self, step: Step, x: PyTree) -> Total:
        return Total.starting_at(trees.zeros_like(self.coordinates.of(step.model)))

    def update(self, memory: Total, step: Step, increment: Scores) -> tuple[Total, None]:
        return memory.add(increment.total), None


def support_moves(step: Step) -> dict[str, Flag]:
    """Whether the step adds up a score, and a threshold or a law's support moves with θ.

    Fisher's identity has no term for the mass that crosses the moving edge, so it is then wrong.
    """
    if step.functional is None or (score := step.functional.score) is None:
        return {}
    if threshold_moves(score.model_at, score.point, step.u):
        return {"moving_threshold": True}

    def edges(point: PyTree) -> list[Array]:
        model, x, u = score.model_at(point), step.filtered.particles.example(), step.u
        laws = model.initial(u), model.transition(x, u), model.emission(x, u)
        return [edge for law in laws for edge in support_edges(law)]

    values, pull_back = jax.vjp(edges, score.point)
    if not values:
        return {}
    # Unequal weights, lest two edges that move apart cancel.
    weights = [jnp.isfinite(edge) * jnp.full_like(edge, 1.7**k) for k, edge in enumerate(values)]
    still = trees.everywhere(lambda gradient: ~(jnp.abs(gradient) > 0), pull_back(weights))
    return {"moving_edge": ~still}
