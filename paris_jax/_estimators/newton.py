"""The default rule of recursive ML: guarded Newton steps, a warm-up and an efficient average."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._core.accumulators import count_up
from paris_jax._core.linalg import matmul
from paris_jax._estimators.ascent import Ascent, AscentMemory, Move
from paris_jax._estimators.natural_gradient import blank_information, newton_step
from paris_jax._estimators.pool import Pool
from paris_jax._estimators.schedules import Schedule, evaluate
from paris_jax._modelling.constraints import Interval, Probabilities
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves, with_leaves
from paris_jax._smoothing.sums import Scores
from paris_jax._sweeping.replay import KEPT_STEPS
from paris_jax._sweeping.rule import Step, Update

# The default step is _GAIN / (n + _DELAY) after n observations. A gain above 1 makes up for noise
# and damping, which shorten Newton's step; a higher one follows a real series' changes too closely.
_GAIN, _DELAY = 1.9, 100
# The longest step without a warm-up, in EM's.
_UNPOOLED_EM_STEPS = 0.1
# A variance near zero has a score that is all noise, and would never come back. The iterates are
# pushed from such edges as by a flat prior on the field's own scale, which fades from this n on.
_PUSH_STEPS = 300
# The complete-data information of a log variance. The push fades where a coordinate has less.
_LOG_VARIANCE = 0.5
# That of a log standard deviation, and how far a healthy score's square may outweigh one side.
_LOG_SCALE, _HEALTHY_SKEW = 2.0, 30
# The score of such a scale is clipped here, so that one outlier cannot throw it.
_LARGEST_ESCAPE = 5.0
# The pooled score moves the average by at most this many standard errors a parameter.
_LONGEST_CORRECTION = 3


class Newton(Ascent):
    """With a `step_size`, the pool rests, and there is no warm-up.

    The state has one form either way, so that a run can go on with other step sizes.
    """

    step_size: Schedule | None
    # The longest step, in EM's. A warm-up makes whole ones safe, and shorter ones lag on a ridge.
    em_steps: ClassVar[float] = 1.0

    def first_states(self, point: PyTree) -> tuple[PyTree, Pool]:
        information = blank_information(ravel_pytree(point)[0])
        return information, Pool.blank(information)

    def extra(self, term: PyTree) -> PyTree:
        return jax.tree.map(jnp.square, term)

    def absorb(self, memory: Any, step: Step, increment: Scores) -> tuple[AscentMemory, Update]:
        if self.step_size is not None:
            memory = memory._replace(pool=memory.pool._replace(active=jnp.array(False)))
        return super().absorb(memory, step, increment)

    def move(self, memory: Any, step: Step, increment: Scores) -> Move:
        (score, unravel), squares = ravel_pytree(increment.total), ravel_pytree(increment.extra)[0]
        information, pool = memory.optimizer_state, memory.pool
        seen = memory.num_observed.astype(score.dtype) + _DELAY
        schedule = _unpooled_step_size if self.step_size is None else self.step_size
        scheduled = evaluate(schedule, count_up(information.num_steps)).astype(score.dtype)
        gamma = jnp.where(pool.active, _GAIN / seen, scheduled)
        # Towards a flat end, as of degrees of freedom, even EM's steps grow without bound.
        logs = self.coordinates.declared_as(Interval | Probabilities, step.model)
        least = _LOG_VARIANCE * logs.astype(score.dtype)
        resistance = jnp.maximum(information.complete, least) / self.em_steps
        resistance = jnp.where(pool.active, resistance, information.complete / _UNPOOLED_EM_STEPS)

        strength = jnp.minimum(information.complete / _LOG_VARIANCE, 1) * pool.active
        strength *= jnp.minimum(_PUSH_STEPS / seen, 1) / seen
        point = ravel_pytree(memory.point.value)[0]
        push = strength * self.coordinates.away_from_edges(point, step.model)

        mean_score = pool.means.value[1]
        newton = newton_step(information, gamma, resistance, score, squares, push, mean_score)
        length = pool.num_terms * jnp.sum(mean_score * newton.solved) / len(score)
        correction = newton.solved * jax.lax.rsqrt(jnp.maximum(length / _LONGEST_CORRECTION**2, 1))
        scales = self.coordinates.declared_as(Interval, step.model)
        escape = jnp.where(pool.active & scales, gamma * _escape(score, pool.sides), 0)
        warming_up = memory.num_observed < KEPT_STEPS
        return Move(
            unravel(newton.step + warming_up * escape),
            newton.information,
            newton.clipped,
            correction,
        )

    @property
    def keeps_first_steps(self) -> bool:
        return True

    @property
    def drift_allowance(self) -> float:
        """The maximum of the data so far is itself a random walk, and a wilder one on real data."""
        return 7.0 if self.step_size is None else super().drift_allowance

    def wants_replay(self, memory: Any) -> Bool[Array, ""] | None:
        if self.step_size is not None:
            return None
        return memory.pool.active & (memory.num_observed > self.burn_in)

    def rewind(self, memory: Any) -> AscentMemory:
        return memory._replace(pool=memory.pool.rewound())

    def standard_errors(
        self, memory: Any, average: StateSpaceModel, passes: Float[Array, ""]
    ) -> StateSpaceModel | None:
        if self.step_size is not None or memory.pool.outer.ndim < 2:
            return None
        covariance = memory.pool.covariance(passes / memory.num_observed.astype(passes.dtype))
        known = memory.pool.active & (memory.num_observed > self.burn_in)
        untouched = jnp.diag(memory.pool.outer) == 0

        def error(jacobian: Array) -> Array:
            variance = jnp.sum(matmul(jacobian, covariance) * jacobian, axis=-1)
            unknown = jnp.any((jacobian != 0) & (untouched | ~known), axis=-1)
            return jnp.where(unknown, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))

        jacobians = iter(self.coordinates.jacobians(self.coordinates.vector_of(average), average))
        leaves = describe_leaves(average)
        return with_leaves(
            average, [error(next(jacobians)) if a.is_parameter else a.value for a in leaves]
        )


def _escape(score: Float[Array, " D"], sides: Float[Array, "2 D"]) -> Float[Array, " D"]:
    """What Newton's step lacks where the score of a log is large and lopsided, and else zero.

    That is a scale far too small. Its squared score then grows much faster than its curvature, and
    would hold it in place. The smaller side of the score is the better guide.
    """
    curvature = jnp.maximum(_HEALTHY_SKEW * jnp.min(sides, axis=0), _LOG_SCALE)
    lacking = 1 / curvature - 1 / jnp.maximum(jnp.sum(sides, axis=0), curvature)
    return lacking * jnp.clip(score, -_LARGEST_ESCAPE, _LARGEST_ESCAPE)


def _unpooled_step_size(count: Int[Array, ""]) -> Float[Array, ""]:
    """The default for a run that began without a warm-up."""
    return 6 / (count + 1000.0)
