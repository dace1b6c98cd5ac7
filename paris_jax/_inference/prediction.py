"""Each observation as the earlier ones predict it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from paris_jax._analysis.derivatives import held_constant, without_derivative
from paris_jax._data.series import Series
from paris_jax._exact.exact import Exact
from paris_jax._exact.kalman import GaussianFilter
from paris_jax._filtering.resampling import Resampling
from paris_jax._filtering.step import Step
from paris_jax._inference.likelihood import exact_or_default, if_rules_hold
from paris_jax._inference.settings import chosen_smoother, prepare_sweep
from paris_jax._lowering.device import compiled
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.trial import FILLED
from paris_jax._numerics import trees
from paris_jax._numerics.bits import open_uniform, random_bits
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.padding import coarse_length, first_rows
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.default import Default
from paris_jax._sweeping import driver
from paris_jax._sweeping.audit import audited
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status, report
from paris_jax.distributions._protocol import Marginals

_NO_DERIVATIVE = "This part of a prediction has no derivative. Differentiate its `log_density`."


class Prediction(eqx.Module):
    """What `predict` returns of each observation given the earlier ones, on a leading time axis.

    Attributes:
        variance: Of each coordinate.
        log_density: Of the whole observation: 0 if it is missing, and -inf if it is impossible.
        residuals: Of each coordinate, the normal quantile of its predicted probability, or NaN
            where it is missing. Under the right model they are standard normal, and independent
            over time. A count's is drawn evenly from its own probability (Dunn and Smyth 1996).

    Example:
        >>> isinstance(pj.predict(key, model, ys), pj.Prediction)
        True
    """

    mean: PyTree
    variance: PyTree
    log_density: Float[Array, " T"]
    residuals: PyTree
    status: Status


def _prediction(state: State, step: Step) -> PyTree:
    seed, (ys, layout) = step.seeds.rule, jax.tree.flatten(step.y)
    weights, each = step.filtered.predicted.predictive(
        random_bits(seed, (2,), stream=1), lambda x: step.model.emission(x, step.u), step.y
    )
    parts = trees.cast(layout.flatten_up_to(each), weights.dtype)  # type: ignore[attr-defined]
    mixed = [
        _mix(part, weights, y, open_uniform(random_bits(seed, y.shape, stream=2 + k)))
        for k, (part, y) in enumerate(zip(parts, ys, strict=True))
    ]
    mean, variance, residuals = (jax.tree.unflatten(layout, a) for a in zip(*mixed, strict=True))
    log_density = jnp.where(step.filtered.impossible, -jnp.inf, step.log_likelihood)
    return mean, variance, log_density, residuals


def _mix(each: Marginals, weights: Array, y: Array, uniform: Array) -> tuple[Array, Array, Array]:
    each = trees.select(weights > 0, each, trees.zeros_like(each))
    whole = trees.weighted_sum(weights, each)
    variance = whole.variance + trees.weighted_sum(weights, (each.mean - whole.mean) ** 2)
    mean, whole = whole.mean, held_constant(whole)
    below, above = whole.below + uniform * whole.at, whole.above + (1 - uniform) * whole.at
    # The smaller tail keeps its digits. Beyond all draws, it counts as half of one.
    least = jnp.maximum(whole.grain / (2 * len(weights)), jnp.finfo(y.dtype).tiny)
    size = special.ndtri(jnp.maximum(jnp.minimum(below, above), least))
    residual = jnp.where(jnp.isnan(y), jnp.nan, jnp.where(below < above, size, -size))
    return mean, variance, residual


@compiled
def _differentiable(
    smoother: Smoother, key: PRNGKeyArray, model: StateSpaceModel, series: Series
) -> tuple[State, PyTree]:
    engine, recorder = Engine(smoother), driver.Recorder(_prediction)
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
    engine, key, model, series = prepare_sweep(smoother, key, model, ys, inputs)
    is_traced = trees.is_traced((model, series))
    if is_traced and isinstance(smoother, Default):
        smoother = exact_or_default(model, series)
    if is_traced and smoother.deterministic:
        state, rows = _differentiable(smoother, key, model, series)
    else:
        padded = series.padded_to(coarse_length(series.length))
        state, rows = driver.sweep(engine, key, model, padded, driver.Recorder(_prediction))
    report(state.status)
    mean, variance, log_density, residuals = first_rows(rows, series.length)
    if series.flaws is not None:  # an observation whose input is missing cannot be predicted
        unknown = jax.tree.map(
            lambda y: trees.select(series.flaws == FILLED, y * 0, jnp.zeros_like(y)), series.ys
        )
        mean, variance = (jax.tree.map(jnp.add, a, unknown) for a in (mean, variance))
    return Prediction(mean, variance, log_density, residuals, state.status)
