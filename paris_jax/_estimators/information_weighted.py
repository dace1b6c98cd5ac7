"""An information-weighted average of Newton's iterates, and its standard errors.

With every observation counted once, the mean iterate θ̄ and the mean score ḡ place the maximum at
θ̄ + H⁻¹ ḡ. Its covariance is H⁻¹ (H + L) H⁻¹ / n, where H is the information and L the long-run
variance of the score's Monte Carlo noise. The scores' outer product holds H plus the variance of
that noise. A replay scores the same observations again with new noise, which tells the two apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.accumulators import Total, count_up, zero_count
from paris_jax._core.linalg import matmul, outer_like
from paris_jax._estimators.ascent import AscentMemory
from paris_jax._estimators.newton import Newton
from paris_jax._filtering.step import Step
from paris_jax._modelling.frozen import is_valid
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves, with_leaves
from paris_jax._sweeping.rule import Update, Wrapper, memory_of
from paris_jax._sweeping.warm_up import KEPT_STEPS

# After the warm-up, step k weighs like k to this power. That forgets a slow arrival, and costs an
# eighth in variance at most.
_LATE_POWER = 0.5
# Noise up to some ten steps apart counts as correlated.
_DECAY = 0.9
# Where less of the outer product than this is information, the difference is mostly error.
_LEAST_SIGNAL = 0.1
# The mean score moves the average by at most this many standard errors a parameter.
_LONGEST_CORRECTION = 3


class Means(NamedTuple):
    """Weighted means since the last replay began.

    Attributes:
        means: Of the iterates and of the scores.
        concentration: The sum of the squared weights.
        noise: The plain and the long-run variance of the scores' noise, from the last replay.
        scores: Those of the kept observations, when they were last seen.
    """

    inner: Any
    num_terms: Int[Array, ""]
    means: Total
    concentration: Float[Array, ""]
    outer: Float[Array, "D D"]
    noise: Float[Array, "2 D D"]
    recent_noise: Float[Array, " D"]
    scores: Float[Array, "kept D"]

    def add(self, step: Step, point: Array, score: Array, counted: Bool[Array, ""]) -> "Means":
        count = count_up(self.num_terms, counted)
        rate = jnp.where(count > KEPT_STEPS, 1 + _LATE_POWER, 1) / jnp.maximum(count, 1)
        rate = jnp.where(counted, rate, 0).astype(score.dtype)
        score = jnp.where(counted, score, 0)
        noise, recent = self.noise, self.recent_noise
        if step.replayed:
            gap = (score - self.scores[step.position]) / 2**0.5
            recent = _DECAY * recent + gap
            latest = outer_like(gap, self.outer), (1 - _DECAY**2) * outer_like(recent, self.outer)
            noise += rate * (jnp.stack(latest) - noise)
        return Means(
            self.inner,
            count,
            self.means.add(rate * (jnp.stack([point, score]) - self.means.value)),
            (1 - rate) ** 2 * self.concentration + rate**2,
            self.outer + rate * (outer_like(score, self.outer) - self.outer),
            noise,
            recent,
            self.scores.at[step.position].set(score, mode="drop"),
        )

    def covariance(self, least_concentration: Float[Array, ""]) -> Float[Array, "D D"]:
        """Of the average. It is huge along a direction that no score touches.

        `least_concentration` is that of the distinct observations, which more passes do not lower.
        """
        diagonal = jnp.diag(self.outer)
        scales = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
        values, axes = jnp.linalg.eigh(self.outer * scales[:, None] * scales)
        rounding = 100 * jnp.finfo(values.dtype).eps
        white = scales[:, None] * axes / jnp.sqrt(jnp.maximum(values, rounding))
        plain, long_run = (matmul(white.T, part, white) for part in self.noise)
        signals, turn = jnp.linalg.eigh(jnp.eye(len(values), dtype=values.dtype) - plain)
        signal = jnp.maximum(signals, _LEAST_SIGNAL)
        spread = jnp.maximum(self.concentration, least_concentration) * jnp.diag(signal)
        spread += self.concentration * matmul(turn.T, long_run, turn)
        directions = matmul(white, turn) / signal
        return matmul(directions, spread, directions.T)


class InformationWeighted(Wrapper):
    """It wraps an `Averaged` rule with `newton` inside, and replaces its average."""

    newton: Newton

    def init(self, step: Step, x: PyTree) -> Means:
        state = _ascent(inner := self.inner.init(step, x)).optimizer_state
        zeros, matrix = state.complete, state.observed
        # Without the whole matrix there are no standard errors, and so no use for the scores.
        scores = jnp.zeros((KEPT_STEPS if matrix.ndim == 2 else 1, len(zeros)), zeros.dtype)
        means, noise = Total.starting_at(jnp.stack([zeros, zeros])), jnp.stack([matrix, matrix])
        return Means(inner, zero_count(), means, zeros[0], matrix, noise, zeros, scores)

    def update(self, memory: Means, step: Step, increment: PyTree) -> tuple[Means, Update | None]:
        inner, update = self.inner.update(memory.inner, step, increment)
        if self.newton.step_size is not None:
            return memory._replace(inner=inner), update
        before, state = _ascent(memory), _ascent(inner).optimizer_state
        mean_score = memory.means.value[1]
        correction = self.newton.solve(before, step, mean_score)
        length = memory.num_terms * jnp.sum(mean_score * correction) / len(correction)
        correction *= jax.lax.rsqrt(jnp.maximum(length / _LONGEST_CORRECTION**2, 1))

        counted = state.num_steps > before.optimizer_state.num_steps
        memory = memory.add(step, ravel_pytree(before.point.value)[0], state.score, counted)
        coordinates = self.newton.coordinates
        model = coordinates.model_at_vector(memory.means.value[0] + correction, step.model)
        usable = state.warmed_up & update.due & is_valid(model, coordinates.frozen)
        average = trees.select(usable, Total.starting_at(trees.Packed(model)), inner.average)
        return memory._replace(inner=inner._replace(average=average)), update

    def rewind(self, memory: Means) -> Means:
        none = jnp.zeros_like(memory.recent_noise)
        return memory._replace(num_terms=zero_count(), recent_noise=none)

    def standard_errors(
        self, memory: Any, average: StateSpaceModel, passes: Float[Array, ""]
    ) -> StateSpaceModel | None:
        means: Any = memory_of(Means, memory)
        if means.outer.ndim < 2:
            return None
        ascent, coordinates = _ascent(means), self.newton.coordinates
        covariance = means.covariance(passes / ascent.num_observed.astype(passes.dtype))
        known = ascent.optimizer_state.warmed_up & (ascent.num_observed > self.newton.burn_in)
        untouched = jnp.diag(means.outer) == 0

        def error(jacobian: Array) -> Array:
            variance = jnp.sum(matmul(jacobian, covariance) * jacobian, axis=-1)
            unknown = jnp.any((jacobian != 0) & (untouched | ~known), axis=-1)
            return jnp.where(unknown, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))

        jacobians = iter(coordinates.jacobians(coordinates.vector_of(average), average))
        leaves = describe_leaves(average)
        errors = [error(next(jacobians)) if a.is_parameter else a.value for a in leaves]
        return with_leaves(average, errors)


def _ascent(memory: Any) -> Any:
    return memory_of(AscentMemory, memory)
