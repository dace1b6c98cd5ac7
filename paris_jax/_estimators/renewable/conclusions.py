"""What the score and the information of a whole stream say of its estimate."""

from typing import Any

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from paris_jax._estimators.renewable.expansion import Expansion, inverse_root
from paris_jax._estimators.renewable.rule import Renewable
from paris_jax._estimators.renewable.steps import Space
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves, with_leaves
from paris_jax._numerics.linalg import matmul
from paris_jax._sweeping.rule import memory_with
from paris_jax._sweeping.state import State

# The nats that a Newton step may still gain, beside a quarter for each parameter.
_MOST_GAIN = 2.0
# The nats that the quadratics may have to bridge, beside two for each parameter. Of those, the
# estimate misses by the square of the quadratics' relative error, which is seldom above 1.
_MOST_BRIDGED = 15.0
# Monte Carlo noise makes a score's variance exceed its information. A factor of 5 is the most that
# replays can measure, so near it the noise may be of any size. It takes so many observations.
_MOST_INFLATION, _MEASURED = 4.5, 1000


def conclusions(
    rule: Renewable, state: State, passes: Float[Array, ""], deterministic: bool
) -> tuple[StateSpaceModel, dict[str, Any]]:
    """The standard errors, and which of the verdict's doubts hold."""
    memory: Any = memory_with("blocks", state.internals.memory)
    blocks, space = memory.blocks, Space(rule.inner.coordinates, state.model)
    point, size = ravel_pytree(memory.inner.point.value)[0], len(blocks.origin)
    block = blocks.expansion(space, memory.kept, deterministic)
    whole = blocks.past.joined(block.at(point))
    scores = blocks.earlier_scores + block.score
    bridged = jnp.sum(scores * matmul(space.inverse(whole), scores)) / 2
    known = ~blocks.is_unfitted & (memory.inherited == 0)
    gain = space.newton(whole)[1] / passes
    root = inverse_root(whole.information)
    inflation = jnp.linalg.eigvalsh(matmul(root.T, whole.variance, root))[-1]
    doubts = {
        "changed": (memory.changed_at >= 0) & (not rule.restarts),
        "moving": blocks.latest.is_suspect | ~(known & (gain < _MOST_GAIN + size / 4)),
        "noisy": (whole.num_observed > _MEASURED) & (inflation > _MOST_INFLATION),
        "extrapolated": ~(bridged / passes < _MOST_BRIDGED + 2 * size),
    }
    return _standard_errors(space, whole, passes, known), doubts


def _standard_errors(
    space: Space, whole: Expansion, passes: Array, known: Array
) -> StateSpaceModel:
    """By the sandwich formula. More passes lower the Monte Carlo error, but not the sampling's."""
    root = inverse_root(whole.information)
    inverse = matmul(root, root.T)
    covariance = matmul(inverse, whole.variance, inverse) + (passes - 1) * inverse
    unknown = (jnp.diag(whole.information) == 0) | ~known

    def error(jacobian: Array) -> Array:
        variance = jnp.sum(matmul(jacobian, covariance) * jacobian, axis=-1)
        is_unknown = jnp.any((jacobian != 0) & unknown, axis=-1) | jnp.isnan(variance)
        return jnp.where(is_unknown, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))

    jacobians, leaves = (
        iter(space.coordinates.jacobians(whole.point, space.frame)),
        describe_leaves(space.frame),
    )
    return with_leaves(
        space.frame, [error(next(jacobians)) if a.is_parameter else a.value for a in leaves]
    )
