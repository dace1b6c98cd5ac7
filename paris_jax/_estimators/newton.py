"""Stochastic Newton steps, as in the recursive prediction error method (Ljung and Söderström 1983).

    θ += (F / γ + R)⁻¹ g

g is the score of one observation, and F the running mean of g gᵀ, which estimates the information.
Where the data say little, F is tiny and Newton's step would be wild. The damping R, a multiple of
the complete-data information, then holds the step to the length of EM's.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._core import linalg
from paris_jax._core.accumulators import count_up, zero_count
from paris_jax._estimators.ascent import Ascent, AscentMemory
from paris_jax._estimators.schedules import Schedule, evaluate
from paris_jax._filtering.step import Step
from paris_jax._modelling.constraints import Interval, Probabilities
from paris_jax._smoothing.sums import Scores
from paris_jax._sweeping.warm_up import KEPT_STEPS

# With more parameters, a solve would outweigh the particles, and F is only a diagonal.
_LARGEST_FULL_MATRIX = 256
# F is that of about the last tenth of the steps, as it changes with the estimate.
_FORGETTING = 10
# A score enters F with at most this many times its usual length.
_CLIPPING = 10
# It keeps the solve sound in float32 where two parameters move as one.
_LEAST_RIDGE = 1e-3
# The default γ is _GAIN / (n + _DELAY) after n observations. A gain above 1 makes up for noise and
# damping, which shorten Newton's step; a higher one follows a real series' changes too closely.
_GAIN, _DELAY = 1.9, 100
# The longest step without a warm-up, as a share of EM's.
_CAUTIOUS_STEP = 0.1
# A variance near zero has a score that is all noise, and would never come back. A log barrier
# keeps the iterates from such edges, and fades from this n on.
_BARRIER_STEPS = 300
# The complete-data information of a log variance, and of a log standard deviation.
_LOG_VARIANCE, _LOG_SCALE = 0.5, 2.0
# For `_scale_step`: how far a healthy score's mean square may exceed that of its smaller side; the
# rate at which those are averaged; and where the score is clipped, against outliers.
_HEALTHY_SKEW, _SIDES_RATE, _LARGEST_SCALE_SCORE = 30, 0.02, 5.0


class NewtonState(NamedTuple):
    """Running means, of which `observed` is F.

    Attributes:
        complete: The mean square of the complete-data score.
        sides: The mean squares of the negative and of the positive part of the score.
        score: The latest, with an outlier cut down.
        warmed_up: Whether the run has had the default γ, and so the warm-up, from its start.
    """

    num_steps: Int[Array, ""]
    observed: Float[Array, "D D"] | Float[Array, " D"]
    complete: Float[Array, " D"]
    sides: Float[Array, "2 D"]
    score: Float[Array, " D"]
    warmed_up: Bool[Array, ""]


class Newton(Ascent):
    """`longest_step` is as a share of EM's. A warm-up makes whole ones safe."""

    step_size: Schedule | None
    longest_step: float = eqx.field(static=True, default=1.0)

    def first_state(self, point: PyTree) -> NewtonState:
        zeros = jnp.zeros_like(ravel_pytree(point)[0])
        observed = jnp.diag(zeros) if len(zeros) <= _LARGEST_FULL_MATRIX else zeros
        sides = jnp.stack([zeros, zeros])
        return NewtonState(zero_count(), observed, zeros, sides, zeros, jnp.array(True))

    def as_sum(self, gradient: PyTree) -> Scores:
        return Scores(gradient, jax.tree.map(jnp.square, gradient))

    def move(
        self, memory: AscentMemory, step: Step, increment: Scores
    ) -> tuple[PyTree, NewtonState]:
        (score, unravel), squares = ravel_pytree(increment.total), ravel_pytree(increment.extra)[0]
        state, gamma = self._state(memory), self._gamma(memory)
        gradient = score + self._barrier_gradient(memory, step)
        direction = self.solve(memory, step, gradient)
        # As measured by F, no step is longer than √γ, the iterates' own fluctuation.
        length = jnp.sqrt(jnp.maximum(jnp.sum(gradient * direction), 0))
        change = gamma * direction / jnp.maximum(1, length * jnp.sqrt(gamma))
        early = state.warmed_up & (memory.num_observed < KEPT_STEPS)
        scales = self.coordinates.declared_as(Interval, step.model)
        change += jnp.where(early & scales, gamma * _scale_step(score, state.sides), 0)

        count = count_up(state.num_steps)
        rate = forgetting_rate(count, score.dtype)
        clipping = 1 / jnp.maximum(1, length / (_CLIPPING * len(score) ** 0.5))
        score, squares = clipping * score, squares * clipping * clipping
        sides = jnp.stack([jnp.minimum(score, 0), jnp.maximum(score, 0)]) ** 2
        return unravel(change), NewtonState(
            count,
            state.observed + rate * (linalg.outer_like(score, state.observed) - state.observed),
            state.complete + rate * (squares - state.complete),
            state.sides + _SIDES_RATE * (sides - state.sides),
            score,
            state.warmed_up,
        )

    def solve(
        self, memory: AscentMemory, step: Step, vector: Float[Array, " D"]
    ) -> Float[Array, " D"]:
        """(F + γ R)⁻¹ vector. The ridge is relative, so the parameters' units do not matter."""
        state, size = self._state(memory), len(vector)
        # Towards a flat end, as of degrees of freedom, even EM's steps grow without bound.
        logs = self.coordinates.declared_as(Interval | Probabilities, step.model)
        floored = jnp.maximum(state.complete, _LOG_VARIANCE * logs.astype(vector.dtype))
        bold, cautious = floored / self.longest_step, state.complete / _CAUTIOUS_STEP
        damping = self._gamma(memory) * jnp.where(state.warmed_up, bold, cautious)
        own = jnp.diag(state.observed) if state.observed.ndim == 2 else state.observed
        fallback = jnp.where(vector == 0, 1, jnp.abs(vector))
        scales = jnp.where(own + damping > 0, jnp.sqrt(own + damping), fallback)
        if state.observed.ndim < 2:  # √D stands in for the correlations that are not tracked
            return vector / scales / size**0.5 / scales
        identity = jnp.eye(size, dtype=vector.dtype)
        correlation = jnp.where(identity > 0, 1, state.observed / scales[:, None] / scales)
        ridge = _LEAST_RIDGE + size * forgetting_rate(count_up(state.num_steps), vector.dtype)
        return linalg.divide((vector / scales)[None], correlation + ridge * identity)[0] / scales

    def _state(self, memory: AscentMemory) -> NewtonState:
        state = memory.optimizer_state
        return state if self.step_size is None else state._replace(warmed_up=jnp.array(False))

    def _gamma(self, memory: AscentMemory) -> Float[Array, ""]:
        state = self._state(memory)
        schedule: Any = _without_warm_up if self.step_size is None else self.step_size
        scheduled = evaluate(schedule, count_up(state.num_steps)).astype(state.score.dtype)
        default = _GAIN / (memory.num_observed.astype(scheduled.dtype) + _DELAY)
        return jnp.where(state.warmed_up, default, scheduled)

    def _barrier_gradient(self, memory: AscentMemory, step: Step) -> Float[Array, " D"]:
        state, point = self._state(memory), ravel_pytree(memory.point.value)[0]
        seen = memory.num_observed.astype(point.dtype) + _DELAY
        strength = jnp.minimum(state.complete / _LOG_VARIANCE, 1) * state.warmed_up
        strength *= jnp.minimum(_BARRIER_STEPS / seen, 1) / seen
        return strength * self.coordinates.away_from_edges(point, step.model)


def forgetting_rate(count: Int[Array, ""], dtype: DTypeLike) -> Float[Array, ""]:
    return _FORGETTING / (count.astype(dtype) + _FORGETTING - 1)


def _scale_step(score: Float[Array, " D"], sides: Float[Array, "2 D"]) -> Float[Array, " D"]:
    """A further step for the log of a scale that is far too small, and otherwise zero.

    Its score is then large and nearly always positive. The mean square of that score far exceeds
    the curvature, so Newton's step is too short. The negative part is the better guide.
    """
    curvature = jnp.maximum(_HEALTHY_SKEW * jnp.min(sides, axis=0), _LOG_SCALE)
    lacking = 1 / curvature - 1 / jnp.maximum(jnp.sum(sides, axis=0), curvature)
    return lacking * jnp.clip(score, -_LARGEST_SCALE_SCORE, _LARGEST_SCALE_SCORE)


def _without_warm_up(count: Int[Array, ""]) -> Float[Array, ""]:
    """The default γ for a run that began without a warm-up."""
    return 6 / (count + 1000.0)
