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
import numpy as np
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._analysis.sharing import value_and_shared_grad
from paris_jax._estimators.m_step import MStep
from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.step import Step
from paris_jax._modelling.constraints import Covariance, Interval, Persistence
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
# The formula for an event gives an ordinary coordinate 6 to 10 times its information.
_NOT_RARE = 16
# A logarithm with more information a step is no scale of the noise, or of at most eight readings.
_POSITIVE, _MOST_OF_A_SCALE = Interval(0, np.inf), 16.0
# The least share of a variance that one move leaves, as the information is only about right.
_LEAST_SHARE = 0.1
# The limit of a persistence that starts inside ±1. Float32 still tells it from 1.
_NEAREST_ONE = 1 - 1e-6


class Quadratic(NamedTuple):
    """Averages over simulated steps around `point`, of which the latest has the weight `gamma`.

    Attributes:
        outer: Of the gradient's outer product, and `sizes` of its absolute value.
        bends: Of minus the second derivative along each coordinate.
    """

    point: Total
    outer: Float[Array, "D D"]
    sizes: Vector
    bends: Vector
    gamma: Float[Array, ""]

    @property
    def own(self) -> Vector:
        """Both estimate it. The draws may all miss a rare event, which only `bends` survives."""
        return jnp.maximum(jnp.diag(self.outer), self.bends / 2)

    @property
    def of_an_event(self) -> Vector:
        """The squared gradient of one rare event, for a coordinate that rests on such, or 0."""
        squares = jnp.where(self.sizes > 0, 2 * self.own / self.sizes, 0) ** 2
        return jnp.maximum(squares - _NOT_RARE * self.own, 0)

    @property
    def information(self) -> Float[Array, "D D"]:
        """With one such event added, lest a small probability be lost before the next occurs."""
        more = self.own - jnp.diag(self.outer) + self.gamma * self.of_an_event
        return self.outer + jnp.diag(more)


class GradientStep(MStep):
    coordinates: Coordinates

    def init(self, step: Step) -> Quadratic:
        check_has_gradient(step.model, self.coordinates, step.u)
        zeros = jnp.zeros_like(point := self.coordinates.vector_of(step.model))
        return Quadratic(Total.starting_at(point), jnp.diag(zeros), zeros, zeros, zeros[0])

    def statistics(self, kept: Quadratic, step: Step, x_prev: PyTree, x: PyTree) -> Statistics:
        """One average serves both densities, as a parameter may be in both."""
        point, model_at, u = kept.point.value, self._chart(step.model), step.u

        def log_move(at: Vector, pair: tuple[PyTree, PyTree]) -> Array:
            return state_log_prob(model_at(at).transition(pair[0], u), pair[1])

        def log_fit(at: Vector, x: PyTree) -> Array:
            return masked_log_prob(model_at(at).emission(x, u), step.y)

        def gradient(function: Callable, states: PyTree) -> Vector:
            if isinstance(step.previous, Gaussian):  # it must be seen to be quadratic in them
                return jax.grad(in_either_mode(lambda at: function(at, states)))(point)
            return value_and_shared_grad(function, point, states)[1]

        of_move = gradient(log_move, (x_prev, x))
        if u is not None:  # an input may stop time, and a state that stands still has no density
            law = step.model.transition(step.previous.example(), u)
            moves = jnp.isfinite(state_log_prob(law, draw(law, jax.random.key(0))))
            of_move = jnp.where(moves, of_move, 0)
        of_fit = jnp.where(step.observed, gradient(log_fit, x), 0)
        return Statistics(transition=of_move + of_fit, emission=None)

    def after(self, kept: Quadratic, step: Step, gamma: Array) -> Quadratic:
        point, model_at, u = kept.point.value, self._chart(step.model), step.u
        count, seed = max(_LEAST_DRAWS, len(point)), random_bits(step.seeds.rule, (2,), stream=64)
        keys = particle_keys(random_bits(seed, (2,), stream=1), 2 * count).reshape(2, count)

        def derivatives(x: PyTree, keys: Array) -> tuple[Array, Vector]:
            x_next = trees.cast_like(draw(step.model.transition(x, u), keys[0]), x)
            y = trees.cast(draw(step.model.emission(x_next, u), keys[1]), point.dtype)

            @in_either_mode
            def log_move(at: Vector) -> Array:
                return state_log_prob(model_at(at).transition(x, u), x_next)

            @in_either_mode
            def log_fit(at: Vector) -> Array:
                return observed_log_prob(model_at(at).emission(x_next, u), y)

            # The two gradients are uncorrelated. Their product would only let the noise of a fast
            # parameter into a slow one.
            gradients = jnp.stack([jax.grad(log_move)(point), jax.grad(log_fit)(point)])
            hessian = jax.hessian(lambda at: log_move(at) + log_fit(at))(point)
            both = gradients, -jnp.diag(hessian)
            return trees.select(trees.all_finite(both), both, trees.zeros_like(both))

        xs = step.previous.draw(seed, count)
        gradients, bends = jax.vmap(derivatives, (0, 1))(xs, keys)
        gradients = gradients.reshape(2 * count, -1)
        outer = linalg.product(gradients.T, gradients) / count
        gamma = jnp.nan_to_num(gamma)
        old, new = kept[1:4], (outer, jnp.abs(gradients).sum(0) / count, bends.mean(0))
        outer, sizes, bends = (a + gamma * (b - a) for a, b in zip(old, new, strict=True))
        return Quadratic(kept.point, outer, sizes, bends, gamma)

    def maximum(
        self, kept: Quadratic, model: StateSpaceModel, statistics: Total, due: Array
    ) -> tuple[Quadratic, StateSpaceModel, Total]:
        information = kept.information
        own, gradient = jnp.diag(information), statistics.value.transition
        units = jnp.where(own > jnp.finfo(own.dtype).tiny, jax.lax.rsqrt(own), 0)
        ridge = jnp.diag(_RIDGE * jnp.finfo(own.dtype).eps + (units == 0))
        scaled = units[:, None] * information * units + ridge.astype(own.dtype)
        move = units * linalg.divide((units * gradient)[None], scaled)[0]
        moved = kept.point.add(self._within_reach(move, kept, model))
        new = self._chart(model)(moved.value)
        is_taken = due & is_valid(new, self.coordinates.frozen)
        kept = kept._replace(point=trees.select(is_taken, moved, kept.point))
        return kept, new, trees.select(due, trees.zeros_like(statistics), statistics)

    def _within_reach(self, move: Vector, kept: Quadratic, model: StateSpaceModel) -> Vector:
        """No quadratic holds from far off.

        A scale of the noise moves as its variance would in a closed M-step. The other coordinates
        change a step's laws by at most a standard deviation, and a logarithm by at most 1.
        """
        kinds, own = self.coordinates.constraints(model), kept.own
        is_log = self.coordinates.is_log(model)
        is_scale = is_log & np.array([a == _POSITIVE or isinstance(a, Covariance) for a in kinds])
        is_scale &= own < _MOST_OF_A_SCALE
        # The information of a log variance is 1/2, and that of a log standard deviation is 2.
        power, rest = jnp.where(own < 1, 1, 2), jnp.where(is_scale, 0, move)
        length = jnp.sqrt(jnp.abs(jnp.sum(rest * linalg.apply(kept.information, rest))))
        in_logs = jnp.abs(rest) * jnp.maximum(is_log, jnp.sqrt(kept.of_an_event))
        length = jnp.maximum(jnp.maximum(length, jnp.max(in_logs)), 1)
        of_scale = jnp.log1p(jnp.maximum(power * move, _LEAST_SHARE - 1)) / power
        move, point = jnp.where(is_scale, of_scale, rest / length), kept.point.value
        # Past ±1 a state that the data do not hold, as a run of zero counts does not, explodes.
        is_inside = self.coordinates.declared_as(Persistence, model) & (jnp.abs(point) < 1)
        inside = jnp.clip(move, (-_NEAREST_ONE - point) / 2, (_NEAREST_ONE - point) / 2)
        return jnp.where(is_inside, inside, move)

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
