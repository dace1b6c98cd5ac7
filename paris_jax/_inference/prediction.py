"""Each observation as the earlier ones predict it."""

from typing import Any

import jax
from jaxtyping import PRNGKeyArray, PyTree

from paris_jax._analysis.derivatives import without_derivative
from paris_jax._data.frames import labelled
from paris_jax._data.series import Series
from paris_jax._exact.exact import Exact
from paris_jax._exact.kalman import GaussianFilter
from paris_jax._filtering.resampling import Resampling
from paris_jax._inference.likelihood import exact_or_default, if_rules_hold
from paris_jax._inference.settings import chosen_smoother, prepare_sweep
from paris_jax._lowering.device import compiled
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.padding import coarse_length, first_rows
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.default import Default
from paris_jax._sweeping import driver
from paris_jax._sweeping.audit import audited
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.predictions import Prediction, predicted, without_unknown
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import report

_NO_DERIVATIVE = "This part of a prediction has no derivative. Differentiate its `log_density`."


@compiled
def _differentiable(
    smoother: Smoother, key: PRNGKeyArray, model: StateSpaceModel, series: Series
) -> tuple[State, PyTree]:
    engine, recorder = Engine(smoother), driver.Recorder(predicted)
    state, rows = driver.differentiable_sweep(engine, key, model, series, recorder, reversible=True)
    state = audited(engine, state, series, 0, scored=True)
    *moments, log_density, residuals = jax.tree.map(
        lambda a: if_rules_hold(a, state.status, smoother), rows
    )
    if not isinstance(smoother, Exact | GaussianFilter):  # a grid holds its prediction constant
        moments = without_derivative(moments, (model, series), _NO_DERIVATIVE)
    residuals = without_derivative(residuals, (model, series), _NO_DERIVATIVE)
    return state, (*moments, log_density, residuals)


@with_usual_settings
def predict(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    *,
    smoother: Smoother | None = None,
    num_particles: int | None = None,
    inputs: Any = None,
    resampling: Resampling | None = None,
    ess_threshold: float | None = None,
    proposal: str | None = None,
) -> Prediction:
    """One-step predictions, and residuals to check the model by (Dunn and Smyth 1996)::

        residual = Φ⁻¹(P(Y ≤ y | earlier ys))

    For a law that is not built in, they and the moments come from eight draws a particle, so with
    500 particles they stop at ±3.7. The arguments are those of `filter`. With a deterministic
    smoother, JAX can differentiate `log_density`; and with `Exact` or a Kalman filter, the moments.

    Example:
        >>> pj.predict(key, model, ys).residuals.shape
        (200,)
    """
    smoother = chosen_smoother(smoother, None, num_particles, resampling, ess_threshold, proposal)
    engine, key, model, series, labels = prepare_sweep(smoother, key, model, ys, inputs)
    is_traced = trees.is_traced((model, series))
    if is_traced and isinstance(smoother, Default):
        smoother = exact_or_default(model, series)
    if is_traced and smoother.deterministic:
        state, rows = _differentiable(smoother, key, model, series)
    else:
        padded = series.padded_to(coarse_length(series.length))
        state, rows = driver.sweep(engine, key, model, padded, driver.Recorder(predicted))
    report(state.status)
    mean, variance, *rest = without_unknown(first_rows(rows, series.length), series)
    return labelled(Prediction(mean, variance, rest[0], rest[1], state.status), labels)
