"""The default optimiser of recursive maximum likelihood: a guarded stochastic Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._core import linalg
from paris_jax._core.accumulators import count_up, zero_count
from paris_jax._estimators.schedules import Schedule, evaluate

_LARGEST_FULL_MATRIX = 256
_FORGETTING = 10
_CLIPPING = 10
_LEAST_DAMPING = 1e-3


_EM_STEPS = 0.1


class Information(NamedTuple):
    """Running means: of the score's outer product, and of the squared complete-data score.

    For a long score, only the diagonal of the first is kept.
    """

    num_steps: Int[Array, ""]
    observed: Float[Array, "D D"] | Float[Array, " D"]
    complete: Float[Array, " D"]


def default_step_size(count: Int[Array, ""]) -> Float[Array, ""]:
    return 6 / (count + 1000.0)


def natural_gradient(step_size: Schedule) -> optax.GradientTransformationExtraArgs:
    """Steps of -(F / γ + C / κ)⁻¹ g, with F the observed and C the complete-data information.

    Where the data say little, F is tiny and Newton's step would be wild. C then holds it to κ
    times EM's. And as measured by F, no step is longer than √γ, the size of the iterates' own
    fluctuation, so an outlier cannot throw the estimate. Both guards fade as γ falls.
    """

    def init(point: PyTree) -> Information:
        zeros = jnp.zeros_like(ravel_pytree(point)[0])
        full = len(zeros) <= _LARGEST_FULL_MATRIX
        return Information(zero_count(), jnp.diag(zeros) if full else zeros, zeros)

    def update(
        gradients: PyTree, state: Information, params: PyTree = None, *, squares: PyTree
    ) -> tuple[PyTree, Information]:
        gradient, unravel = ravel_pytree(gradients)
        count = count_up(state.num_steps)
        gamma = evaluate(step_size, count).astype(gradient.dtype)
        rate = _FORGETTING / (count.astype(gradient.dtype) + _FORGETTING - 1)
        full = state.observed.ndim == 2

        guard = state.complete * (gamma / _EM_STEPS)
        metric = state.observed + (jnp.diag(guard) if full else guard)
        direction, length = _precondition(gradient, metric, rate)
        step = -gamma * direction / jnp.maximum(1, length * jnp.sqrt(gamma))

        clipping = 1 / jnp.maximum(1, length / (_CLIPPING * len(gradient) ** 0.5))
        clipped = clipping * gradient
        observed = jnp.outer(clipped, clipped) if full else clipped**2
        complete = ravel_pytree(squares)[0] * clipping * clipping
        return unravel(step), Information(
            count,
            state.observed + rate * (observed - state.observed),
            state.complete + rate * (complete - state.complete),
        )

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _precondition(
    gradient: Float[Array, " D"], metric: Array, rate: Float[Array, ""]
) -> tuple[Float[Array, " D"], Float[Array, ""]]:
    """M⁻¹ g and √(g M⁻¹ g), for an M averaged over about 1 / rate steps.

    The damping is relative, so the parameters' units do not matter.
    """
    size = len(gradient)
    diagonal = jnp.diag(metric) if metric.ndim == 2 else metric
    scales = jnp.where(
        diagonal > 0, jnp.sqrt(diagonal), jnp.where(gradient == 0, 1, jnp.abs(gradient))
    )
    standard = gradient / scales
    if metric.ndim == 2:
        identity = jnp.eye(size, dtype=gradient.dtype)
        correlation = jnp.where(identity > 0, 1, metric / scales[:, None] / scales)
        damped = correlation + (_LEAST_DAMPING + size * rate) * identity
        solved = linalg.divide(standard[None], damped)[0]
    else:
        solved = standard / size**0.5  # stands in for the correlations that are not tracked
    return solved / scales, jnp.sqrt(jnp.maximum(jnp.sum(standard * solved), 0))
