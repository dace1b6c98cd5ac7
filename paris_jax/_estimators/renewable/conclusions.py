"""What the score and the information of a whole stream say of its estimate."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from paris_jax._estimators.renewable.engine import Renewing, scoring_in
from paris_jax._estimators.renewable.expansion import Expansion, Spectrum, least_value
from paris_jax._estimators.renewable.reviews import near
from paris_jax._estimators.renewable.summary import Chart, Outlook
from paris_jax._estimators.renewable.window import HALF, LEAD
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves, with_leaves
from paris_jax._numerics.linalg import matmul
from paris_jax._sweeping.state import State

# The estimate misses by the nats that the quadratics bridge, times their squared relative error.
# That grows with the move in the standard errors of one step, and is at least that of a measured
# information. The second figure is the most that it may miss by, beside what is `near`.
_LEAST_ERROR, _MOST_MISSED = 0.1, 4.0
# A score with a greater share of noise may be all noise. It takes so many observations to tell.
_MOST_NOISE, _MEASURED = 0.9, 1000
# Steps that were scored at different points of a curved ridge give it this much false curvature.
_OF_A_RIDGE = 1e-4
# A parameter is undetermined if the flat directions give it this share of its variance.
_FLAT_SHARE = 0.2


def conclusions(
    engine: Renewing, state: State, passes: Float[Array, ""]
) -> tuple[StateSpaceModel, dict[str, Any]]:
    """The standard errors, and which of the verdict's doubts hold."""
    chart, scoring, renewal = engine.chart(state), scoring_in(state), state.internals.renewal
    summary = renewal.summary.plus(scoring.tally.value, renewal.window.length > HALF + LEAD)
    outlook, size = (
        Outlook.of(chart, summary, scoring.vector, scoring.num_passes),
        len(summary.anchor),
    )
    scores = summary.earlier_scores + summary.halves.score.sum(0)
    scores += scoring.num_passes * chart.log_prior(scoring.vector)[1]
    bridged = jnp.sum(scores * matmul(outlook.inverse, scores)) / 2
    missed = bridged / passes * jnp.minimum(2 * bridged / summary.num_observed + _LEAST_ERROR**2, 1)
    noise = jnp.linalg.eigvalsh(summary.noise)[-1]
    doubts = {
        "changed": (renewal.changed_at >= 0) & (not engine.restarts),
        "moving": renewal.is_unfinished
        | ~(renewal.is_fitted & (outlook.left / passes < 1 + near(size))),
        "noisy": (summary.num_observed > _MEASURED) & (noise > _MOST_NOISE),
        "extrapolated": ~(missed < _MOST_MISSED + near(size)),
    }
    least = jnp.where(renewal.is_singular, _OF_A_RIDGE, least_value(scores))
    return _standard_errors(chart, outlook.whole, passes, least, renewal.is_fitted), doubts


def _standard_errors(
    chart: Chart, whole: Expansion, passes: Array, least: Array, known: Array
) -> StateSpaceModel:
    """With the Monte Carlo error. More passes lower that, but not the sampling's."""
    scales, values, axes = Spectrum.of(whole.information)
    axes = jnp.where(scales[:, None] > 0, axes / scales[:, None], 0) * values**-0.5
    inverse = matmul(axes, axes.T)
    covariance = passes * inverse + matmul(inverse, whole.variance - whole.information, inverse)

    def error(jacobian: Array) -> Array:
        variance = jnp.sum(matmul(jacobian, covariance) * jacobian, axis=-1)
        along = matmul(jacobian, axes) ** 2
        is_flat = jnp.sum(along * (values <= least), -1) > _FLAT_SHARE * along.sum(-1)
        is_unknown = jnp.any((jacobian != 0) & ((scales == 0) | ~known), -1) | jnp.isnan(variance)
        return jnp.where(is_flat | is_unknown, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))

    jacobians = iter(chart.coordinates.jacobians(whole.point, chart.frame))
    leaves = describe_leaves(chart.frame)
    return with_leaves(
        chart.frame, [error(next(jacobians)) if a.is_parameter else a.value for a in leaves]
    )
