"""Each observation as the earlier ones predict it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.bits import open_uniform, random_bits
from paris_jax._core.keys import check_key, particle_keys
from paris_jax._filtering.resampling import Resampling
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import prepare_model
from paris_jax._smoothing.particle_smoothers import PathSpace
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.reading import read_series
from paris_jax._sweeping.rule import FilterOnly, Step
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import Status, report
from paris_jax.distributions._any_law import marginals
from paris_jax.distributions._protocol import Marginals


class Prediction(eqx.Module):
    """Of each observation given the earlier ones, with a leading time axis.

    Attributes:
        variance: Of each coordinate.
        log_density: Of the whole observation: 0 if it is missing, and -inf if it is impossible.
        residuals: Of each coordinate, the normal quantile of its predicted probability, or NaN
            where it is missing. Under the right model they are standard normal, and independent
            over time. A count's is drawn evenly from its own probability (Dunn and Smyth 1996).
    """

    mean: PyTree
    variance: PyTree
    log_density: Float[Array, " T"]
    residuals: PyTree
    status: Status


class _Predicting(FilterOnly):
    def blank(self, step: Step, x: PyTree) -> tuple[Any, None]:
        return trees.zeros_like(jax.eval_shape(lambda: self.note(None, step))), None

    def note(self, memory: PyTree, step: Step) -> PyTree:
        weights = step.predicted.weights / jnp.sum(step.predicted.weights)
        keys = particle_keys(random_bits(step.seed, (2,), stream=1), len(weights))
        each = jax.vmap(lambda x, key: marginals(step.model.emission(x, step.u), step.y, key))(
            step.predicted.values, keys
        )
        layout: Any = jax.tree.structure(step.y)
        ys = jax.tree.leaves(step.y)
        parts = trees.cast(layout.flatten_up_to(each), weights.dtype)
        mixed = [
            _mix(part, weights, y, open_uniform(random_bits(step.seed, y.shape, stream=2 + k)))
            for k, (part, y) in enumerate(zip(parts, ys, strict=True))
        ]
        mean, variance, residuals = (
            jax.tree.unflatten(layout, a) for a in zip(*mixed, strict=True)
        )
        return mean, variance, step.log_likelihood, residuals, step.observed


def _mix(each: Marginals, weights: Array, y: Array, uniform: Array) -> tuple[Array, Array, Array]:
    each = trees.select(weights > 0, each, trees.zeros_like(each))
    whole = trees.weighted_sum(weights, each)
    variance = whole.variance + trees.weighted_sum(weights, (each.mean - whole.mean) ** 2)
    below, above = whole.below + uniform * whole.at, whole.above + (1 - uniform) * whole.at
    # The smaller tail keeps its digits. Beyond all draws, it counts as half of one.
    least = jnp.maximum(whole.grain / (2 * len(weights)), jnp.finfo(y.dtype).tiny)
    size = special.ndtri(jnp.maximum(jnp.minimum(below, above), least))
    return (
        whole.mean,
        variance,
        jnp.where(jnp.isnan(y), jnp.nan, jnp.where(below < above, size, -size)),
    )


def _latest(state: State, info: StepInfo) -> PyTree:
    return state.internals.memory


def predict(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    *,
    num_particles: int = 500,
    inputs: Any = None,
    resampling: Resampling = "systematic",
    ess_threshold: float = 1.0,
    proposal: str = "bootstrap",
) -> Prediction:
    """One-step predictions, and residuals to check the model by. The arguments are `filter`'s."""
    check_key(key)
    settings = PathSpace(
        num_particles, resampling=resampling, ess_threshold=ess_threshold, proposal=proposal
    )
    model = prepare_model(model)
    engine, series = Engine.build(model, settings, _Predicting()), read_series(model, ys, inputs)
    state, rows = driver.sweep(engine, key, model, series, driver.Recorder(_latest))
    report(state.status)
    mean, variance, log_density, residuals, observed = rows
    missing = jax.vmap(lambda y: trees.everywhere(jnp.isnan, y))(series.ys)
    log_density = jnp.where(observed | missing, log_density, -jnp.inf)
    return Prediction(mean, variance, log_density, residuals, state.status)
