"""The default optimiser of recursive maximum likelihood: a guarded stochastic Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from paris_jax._core import linalg
from paris_jax._core.accumulators import count_up, zero_count

# With more parameters, a solve would outweigh the particles.
_LARGEST_FULL_MATRIX = 256
# The information is that of about the last tenth of the steps, as it changes with the estimate.
_FORGETTING = 10
# A score counts for at most this many times its usual length.
_CLIPPING = 10
# It keeps the solve sound in float32 where two parameters move as one.
_LEAST_DAMPING = 1e-3


class Information(NamedTuple):
    """Running means: of the score's outer product, and of the squared complete-data score.

    For a long score, only the diagonal of the first is kept.
    """

    num_steps: Int[Array, ""]
    observed: Float[Array, "D D"] | Float[Array, " D"]
    complete: Float[Array, " D"]


class NewtonStep(NamedTuple):
    """`clipped` is the score with an outlier cut down, and `solved` is M⁻¹ of `further`."""

    step: Float[Array, " D"]
    clipped: Float[Array, " D"]
    solved: Float[Array, " D"]
    information: Information


def blank_information(point: Float[Array, " D"]) -> Information:
    zeros = jnp.zeros_like(point)
    full = len(zeros) <= _LARGEST_FULL_MATRIX
    return Information(zero_count(), jnp.diag(zeros) if full else zeros, zeros)


def forgetting_rate(count: Int[Array, ""], dtype: DTypeLike) -> Float[Array, ""]:
    return _FORGETTING / (count.astype(dtype) + _FORGETTING - 1)


def newton_step(
    state: Information,
    gamma: Float[Array, ""],
    resistance: Float[Array, " D"],
    score: Float[Array, " D"],
    squares: Float[Array, " D"],
    push: Float[Array, " D"],
    further: Float[Array, " D"],
) -> NewtonStep:
    """A step of (F / γ + R)⁻¹ g, with F the observed information and R the `resistance`.

    Where the data say little, F is tiny and Newton's step would be wild. The complete-data
    information as R then holds it to EM's. And as measured by F, no step is longer than √γ, the
    iterates' own fluctuation, so an outlier cannot throw the estimate. Both guards fade with γ.
    `push` is added to the score g for the step alone.
    """
    count = count_up(state.num_steps)
    rate = forgetting_rate(count, score.dtype)
    guard = gamma * resistance
    metric = state.observed + (jnp.diag(guard) if state.observed.ndim == 2 else guard)
    (direction, solved), length = _precondition(jnp.stack([score + push, further]), metric, rate)
    step = gamma * direction / jnp.maximum(1, length * jnp.sqrt(gamma))

    clipping = 1 / jnp.maximum(1, length / (_CLIPPING * len(score) ** 0.5))
    clipped = clipping * score
    information = Information(
        count,
        state.observed + rate * (linalg.outer_like(clipped, state.observed) - state.observed),
        state.complete + rate * (squares * clipping * clipping - state.complete),
    )
    return NewtonStep(step, clipped, solved, information)


def _precondition(
    vectors: Float[Array, "2 D"], metric: Array, rate: Float[Array, ""]
) -> tuple[Float[Array, "2 D"], Float[Array, ""]]:
    """M⁻¹ of each vector and √(g M⁻¹ g) of the first, for an M averaged over 1 / rate steps.

    The damping is relative, so the parameters' units do not matter.
    """
    gradient, size = vectors[0], vectors.shape[1]
    diagonal = jnp.diag(metric) if metric.ndim == 2 else metric
    scales = jnp.where(
        diagonal > 0, jnp.sqrt(diagonal), jnp.where(gradient == 0, 1, jnp.abs(gradient))
    )
    standard = vectors / scales
    if metric.ndim == 2:
        identity = jnp.eye(size, dtype=gradient.dtype)
        correlation = jnp.where(identity > 0, 1, metric / scales[:, None] / scales)
        damped = correlation + (_LEAST_DAMPING + size * rate) * identity
        solved = linalg.divide(standard, damped)
    else:
        solved = standard / size**0.5  # stands in for the correlations that are not tracked
    return solved / scales, jnp.sqrt(jnp.maximum(jnp.sum(standard[0] * solved[0]), 0))
