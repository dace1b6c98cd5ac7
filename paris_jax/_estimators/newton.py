"""Stochastic Newton steps, as in the recursive prediction error method (Ljung and Söderström 1983).

    θ += (F / γ + R)⁻¹ g

g is the score of one observation, and F the running mean of g gᵀ, which estimates the information.
Where the data say little, F is tiny and Newton's step would be wild. The damping R, a multiple of
the complete-data information, then holds the step to a share of EM's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._estimators.ascent import Ascent, AscentMemory
from paris_jax._estimators.schedules import evaluate
from paris_jax._filtering.step import Step
from paris_jax._numerics import linalg
from paris_jax._numerics.accumulators import count_up, zero_count
from paris_jax._smoothing.sums import Scores

# With more parameters, a solve would outweigh the particles, and F is only a diagonal.
LARGEST_FULL_MATRIX = 256
# F is that of about the last tenth of the steps, as it changes with the estimate.
_FORGETTING = 10
# A score enters F with at most this many times its usual length.
_CLIPPING = 10
# It keeps the solve sound in float32 where two parameters move as one.
_LEAST_RIDGE = 1e-3
# The longest step, as a share of EM's.
_LONGEST_STEP = 0.1
# The pull on a logarithm away from its edge, in nats over the last 1 / γ steps. A variance whose
# best value is zero rests where it costs that much, and where its score can still bring it back.
_BARRIER = 1.0


class NewtonState(NamedTuple):
    """`observed` is F, and `complete` the running mean square of the complete-data score."""

    num_steps: Int[Array, ""]
    observed: Float[Array, "D D"] | Float[Array, " D"]
    complete: Float[Array, " D"]

    def add(self, score: Float[Array, " D"], squares: Float[Array, " D"]) -> "NewtonState":
        product = linalg.outer_like(score, self.observed)
        observed = self.observed + self.rate * (product - self.observed)
        complete = self.complete + self.rate * (squares - self.complete)
        return NewtonState(count_up(self.num_steps), observed, complete)

    @property
    def own(self) -> Float[Array, " D"]:
        return jnp.diag(self.observed) if self.observed.ndim == 2 else self.observed

    @property
    def rate(self) -> Float[Array, ""]:
        return _FORGETTING / (self.num_steps.astype(self.complete.dtype) + _FORGETTING)


class Newton(Ascent):
    step_size: Any

    def first_state(self, point: PyTree) -> NewtonState:
        zeros = jnp.zeros_like(ravel_pytree(point)[0])
        observed = jnp.diag(zeros) if len(zeros) <= LARGEST_FULL_MATRIX else zeros
        return NewtonState(zero_count(), observed, zeros)

    def as_sum(self, gradient: PyTree) -> Scores:
        return Scores(gradient, jax.tree.map(jnp.square, gradient))

    def move(
        self, memory: AscentMemory, step: Step, increment: Scores
    ) -> tuple[PyTree, NewtonState]:
        (score, unravel), squares = ravel_pytree(increment.total), ravel_pytree(increment.extra)[0]
        state, schedule = memory.optimizer_state, self.step_size
        gamma = evaluate(schedule, count_up(state.num_steps)).astype(score.dtype)
        is_log = self.coordinates.is_log(step.model)
        direction = _solve(state, gamma * (state.complete / _LONGEST_STEP + is_log), score)
        # As measured by F, no step is longer than √γ, the iterates' own fluctuation.
        length = jnp.sqrt(jnp.maximum(jnp.sum(score * direction), 0))
        change = gamma * direction / jnp.maximum(1, length * jnp.sqrt(gamma))
        clipping = 1 / jnp.maximum(1, length / (_CLIPPING * len(score) ** 0.5))
        state = state.add(clipping * score, squares * clipping * clipping)

        point = ravel_pytree(memory.point.value)[0]
        inward = jnp.clip(self.coordinates.away_from_edges(point, step.model), -1, 1)
        inward *= is_log & (state.complete > 0)
        change += _BARRIER * gamma * inward / (1 + state.own / gamma)
        # A variance with a share w of the data's has the information w² / 2. So while that share is
        # small, F must follow the variance at once, or its stale correlations drive it to zero.
        factors = jnp.exp(inward * change * jnp.maximum(1 - jnp.sqrt(2 * state.own), 0))
        factors = jnp.where(memory.num_observed >= self.burn_in, factors, 1)
        observed = state.observed * linalg.outer_like(factors, state.observed)
        return unravel(change), state._replace(observed=observed)


def slow_decay(count: Int[Array, ""]) -> Float[Array, ""]:
    """The default γ for a model with too many parameters for anything better."""
    return 6 / (count + 1000.0)


def _solve(state: NewtonState, damping: Array, vector: Float[Array, " D"]) -> Float[Array, " D"]:
    """(F + damping)⁻¹ vector. The ridge is relative, so the parameters' units do not matter."""
    own, size = state.own, len(vector)
    fallback = jnp.where(vector == 0, 1, jnp.abs(vector))
    scales = jnp.where(own + damping > 0, jnp.sqrt(own + damping), fallback)
    if state.observed.ndim < 2:  # √D stands in for the correlations that are not tracked
        return vector / scales / size**0.5 / scales
    identity = jnp.eye(size, dtype=vector.dtype)
    correlation = jnp.where(identity > 0, 1, state.observed / scales[:, None] / scales)
    ridge = _LEAST_RIDGE + size * state.rate
    return linalg.divide((vector / scales)[None], correlation + ridge * identity)[0] / scales
