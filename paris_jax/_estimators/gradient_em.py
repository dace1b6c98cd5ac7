"""EM for a model without statistics (Titterington 1984; Lange 1995).

Around the estimate θ, the log density of a step, log q(x, x') + log g(x', y), is about a quadratic.
Its gradient is the statistic, which PaRIS averages as it would any other. The M-step goes to the
top of the averaged quadratic, where that gradient is then zero:

    θ' = θ + I⁻¹ S        S' = 0

The curvature I is Fisher's information of the complete data. It sets the pace and not the fixed
points, which are EM's. So a few simulated steps give it, and the particles need not carry it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._analysis.sharing import value_and_shared_grad
from paris_jax._estimators.m_step import MStep
from paris_jax._filtering.step import Step
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.densities import edge_moves, lacks_density, threshold_moves
from paris_jax._modelling.frozen import is_valid
from paris_jax._modelling.interface import StateSpaceModel, Statistics
from paris_jax._numerics import linalg, trees
from paris_jax._numerics.accumulators import Total
from paris_jax._numerics.bits import random_bits
from paris_jax._numerics.keys import particle_keys
from paris_jax.distributions._any_law import (
    draw,
    masked_log_prob,
    observed_log_prob,
    state_log_prob,
)

Vector = Float[Array, " D"]

# Simulated steps for each real one. The first M-step then rests on some hundreds.
_LEAST_DRAWS = 8
# In roundings of the diagonal: what keeps the information of collinear inputs invertible.
_RIDGE = 100


class Quadratic(NamedTuple):
    """Around `point`. The averages are of the gradient's outer product, and of minus the second
    derivative along each coordinate."""

    point: Total
    outer: Float[Array, "D D"]
    bends: Vector

    @property
    def information(self) -> Float[Array, "D D"]:
        """Both estimate it. The draws may all miss a rare event, which only the second survives."""
        return self.outer + jnp.diag(jnp.maximum(self.bends / 2 - jnp.diag(self.outer), 0))


class GradientStep(MStep):
    coordinates: Coordinates

    def init(self, step: Step) -> Quadratic:
        check_has_gradient(step.model, self.coordinates, step.u)
        zeros = jnp.zeros_like(point := self.coordinates.vector_of(step.model))
        return Quadratic(Total.starting_at(point), jnp.diag(zeros), zeros)

    def statistics(self, kept: Quadratic, step: Step, x_prev: PyTree, x: PyTree) -> Statistics:
        """One average serves both densities, as a parameter may be in both."""
        point, model_at, u = kept.point.value, self._chart(step.model), step.u

        def log_move(at: Vector, pair: tuple[PyTree, PyTree]) -> Array:
            return state_log_prob(model_at(at).transition(pair[0], u), pair[1])

        def log_fit(at: Vector, x: PyTree) -> Array:
            return masked_log_prob(model_at(at).emission(x, u), step.y)

        of_move = value_and_shared_grad(log_move, point, (x_prev, x))[1]
        if u is not None:  # an input may stop time, and a state that stands still has no density
            law = step.model.transition(step.previous.example(), u)
            moves = jnp.isfinite(state_log_prob(law, draw(law, jax.random.key(0))))
            of_move = jnp.where(moves, of_move, 0)
        of_fit = jnp.where(step.observed, value_and_shared_grad(log_fit, point, x)[1], 0)
        return Statistics(transition=of_move + of_fit, emission=None)

    def after(self, kept: Quadratic, step: Step, gamma: Array) -> Quadratic:
        point, model_at, u = kept.point.value, self._chart(step.model), step.u
        count, seed = max(_LEAST_DRAWS, len(point)), random_bits(step.seeds.rule, (2,), stream=64)
        keys = particle_keys(random_bits(seed, (2,), stream=1), 2 * count).reshape(2, count)

        def derivatives(x: PyTree, keys: Array) -> tuple[Vector, Vector]:
            x_next = trees.cast_like(draw(step.model.transition(x, u), keys[0]), x)
            y = trees.cast(draw(step.model.emission(x_next, u), keys[1]), point.dtype)

            @in_either_mode
            def log_density(at: Vector) -> Array:
                model = model_at(at)
                moved = state_log_prob(model.transition(x, u), x_next)
                return moved + observed_log_prob(model.emission(x_next, u), y)

            both = jax.grad(log_density)(point), -jnp.diag(jax.hessian(log_density)(point))
            return trees.select(trees.all_finite(both), both, trees.zeros_like(both))

        xs = step.previous.draw(seed, count)
        gradients, bends = jax.vmap(derivatives, (0, 1))(xs, keys)
        outer = linalg.product(gradients.T, gradients) / count
        gamma = jnp.nan_to_num(gamma)
        return kept._replace(
            outer=kept.outer + gamma * (outer - kept.outer),
            bends=kept.bends + gamma * (bends.mean(0) - kept.bends),
        )

    def maximum(
        self, kept: Quadratic, model: StateSpaceModel, statistics: Total, due: Array
    ) -> tuple[Quadratic, StateSpaceModel, Total]:
        information = kept.information
        own, gradient = jnp.diag(information), statistics.value.transition
        units = jnp.where(own > jnp.finfo(own.dtype).tiny, jax.lax.rsqrt(own), 0)
        ridge = jnp.diag(_RIDGE * jnp.finfo(own.dtype).eps + (units == 0))
        scaled = units[:, None] * information * units + ridge.astype(own.dtype)
        move = units * linalg.divide((units * gradient)[None], scaled)[0]
        # No quadratic holds from far off. So a move changes a step's laws by at most a standard
        # deviation, and a logarithm by at most 1.
        is_log = self.coordinates.is_log(model)
        length = jnp.maximum(jnp.sqrt(jnp.sum(move * gradient)), jnp.max(jnp.abs(move) * is_log))
        moved = kept.point.add(move / jnp.maximum(length, 1))
        new = self._chart(model)(moved.value)
        is_taken = due & is_valid(new, self.coordinates.frozen)
        kept = kept._replace(point=trees.select(is_taken, moved, kept.point))
        return kept, new, trees.select(due, trees.zeros_like(statistics), statistics)

    def _chart(self, frame: StateSpaceModel) -> Callable[[Vector], StateSpaceModel]:
        return functools.partial(self.coordinates.model_at_vector, frame=frame)


def check_has_gradient(model: StateSpaceModel, coordinates: Coordinates, u: PyTree) -> None:
    name, point = type(model).__name__, coordinates.of(model)
    if lacks_density(model, u, scored=False):
        raise ValueError(
            f"EM needs a transition with a density, and that of {name} has none: a part of its "
            "state moves without noise, or by a simulator. Use pj.recursive_ml or pj.fit."
        )
    model_at = functools.partial(coordinates.model_at, frame=model)
    if threshold_moves(model_at, point, u) or edge_moves(model_at, point, u):
        raise ValueError(
            f"A parameter of {name} moves a threshold on the state, or the edge of a law's "
            "support, which EM cannot follow by a gradient. Name it in `frozen`, or use pj.fit."
        )
