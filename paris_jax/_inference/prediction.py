"""Each observation as the earlier ones predict it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.bits import open_uniform, random_bits
from paris_jax._core.keys import particle_keys
from paris_jax._core.linalg import apply, product
from paris_jax._exact.gaussian import Gaussian
from paris_jax._filtering.resampling import Resampling
from paris_jax._inference.settings import chosen_smoother, prepare_sweep
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import Linear
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping import driver
from paris_jax._sweeping.rule import FilterOnly, Step
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import Status, report
from paris_jax.distributions._any_law import marginals
from paris_jax.distributions._protocol import Marginals, normal_marginals

# The few states of a finite model are repeated, for the laws whose moments come from draws.
_LEAST_STATES = 500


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
        weights, each = (_gaussian if isinstance(step.predicted, Gaussian) else _by_state)(step)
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


def _by_state(step: Any) -> tuple[Array, PyTree]:
    """The weights of the predicted states, and the `Marginals` of y given each."""
    states = step.predicted
    if states.is_exact:
        copies = -(-_LEAST_STATES // states.num_rows)
        states = jax.tree.map(lambda leaf: jnp.repeat(leaf, copies, axis=0), states)
    keys = particle_keys(random_bits(step.seed, (2,), stream=1), states.num_rows)
    each = jax.vmap(lambda x, key: marginals(step.model.emission(x, step.u), step.y, key))(
        states.values, keys
    )
    return states.weights / jnp.sum(states.weights), each


def _gaussian(step: Any) -> tuple[Array, PyTree]:
    """The same, for a mixture of one."""
    state, unravel = step.predicted, ravel_pytree(step.y)[1]
    offset, slope, noise = Linear.of(lambda x: step.model.emission(x, step.u), state.mean())
    mean = offset + apply(slope, ravel_pytree(state.mean())[0])
    scale = jnp.sqrt(jnp.maximum(jnp.diag(product(slope, state.covariance(), slope.T) + noise), 0))
    each = jax.tree.map(normal_marginals, unravel(mean), unravel(scale), step.y)
    return jnp.ones(1, mean.dtype), jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], each)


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
    smoother: Smoother | None = None,
    num_particles: int = 500,
    inputs: Any = None,
    resampling: Resampling = "systematic",
    ess_threshold: float = 1.0,
    proposal: str = "bootstrap",
) -> Prediction:
    """One-step predictions, and residuals to check the model by (Dunn and Smyth 1996)::

        residual = Φ⁻¹(P(Y ≤ y | earlier ys))

    Residuals are standard normal and independent if the model is right. They are randomised for
    counts, and by coordinate for a vector. For a law that is not built in, they and the moments
    come from eight draws a particle, so with 500 particles they stop at ±3.7. The arguments are
    those of `filter`.

    Returns:
        A result with the `.mean`, `.variance`, `.log_density` and `.residuals` of each observation,
        and a `.status`. Where y is missing, the residual is NaN and the log density 0.

    Example:
        >>> pj.predict(key, model, ys).residuals.shape
        (200,)
    """
    smoother = chosen_smoother(
        smoother,
        num_particles=num_particles,
        resampling=resampling,
        ess_threshold=ess_threshold,
        proposal=proposal,
    )
    engine, key, model, series = prepare_sweep(smoother, _Predicting(), key, model, ys, inputs)
    state, rows = driver.sweep(engine, key, model, series, driver.Recorder(_latest))
    report(state.status)
    mean, variance, log_density, residuals, observed = rows
    missing = jax.vmap(lambda y: trees.everywhere(jnp.isnan, y))(series.ys)
    log_density = jnp.where(observed | missing, log_density, -jnp.inf)
    return Prediction(mean, variance, log_density, residuals, state.status)
