"""An observation as the earlier ones predict it, under the model of its own step."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import held_constant
from paris_jax._data.frames import Labelled, check_one_run, frame_of, labels_of, states_frame
from paris_jax._data.series import Series
from paris_jax._filtering.step import Step
from paris_jax._modelling.trial import FILLED
from paris_jax._numerics import trees
from paris_jax._numerics.bits import open_uniform, random_bits
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status
from paris_jax.distributions._protocol import Marginals


class Prediction(eqx.Module, Labelled):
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

    def to_frame(self) -> Any:
        """A pandas DataFrame of these four, on the index of the data if they had one."""
        check_one_run(self.status.steps)
        names, labels = ("mean", "variance", "log_density", "residuals"), labels_of(self)
        parts = {name: getattr(self, name) for name in names}
        return frame_of(parts, labels.index, dict(labels.columns).get("ys", ()))


class FilteredStates(eqx.Module, Labelled):
    """Each state as an estimator's own filter had it, on a leading time axis.

    Attributes:
        mean: Given the observations up to that step.
        variance: Of each coordinate.
        status: That of the run.

    Example:
        >>> pj.recursive_ml(model, predictions=True).run(key, ys).filtered.mean.shape
        (200,)
    """

    mean: PyTree
    variance: PyTree
    status: Status

    def to_frame(self) -> Any:
        """A pandas DataFrame of both, on the index of the data if they had one."""
        return states_frame(self, None)


class AsMade(NamedTuple):
    """What `predictions=True` keeps of a step: the fields of a `Prediction`, and the filter's."""

    prediction: tuple
    moments: tuple

    @classmethod
    def of(cls, state: State, step: Step) -> "AsMade":
        belief = step.filtered.particles
        return cls(predicted(state, step), (belief.mean(), belief.variance()))

    def of_rows(self, series: Series) -> "AsMade":
        return self._replace(prediction=without_unknown(self.prediction, series))

    def results(self, status: Status) -> tuple[Prediction, FilteredStates]:
        return Prediction(*self.prediction, status), FilteredStates(*self.moments, status)  # type: ignore[call-arg]


def predicted(state: State, step: Step) -> PyTree:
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


def without_unknown(prediction: tuple, series: Series) -> tuple:
    """An observation whose input is missing cannot be predicted."""
    if series.flaws is None:
        return prediction
    is_filled = jnp.reshape(series.flaws == FILLED, prediction[2].shape)
    unknown = trees.select(
        is_filled, jax.tree.map(lambda y: y * 0, series.ys), trees.zeros_like(series.ys)
    )
    return *(jax.tree.map(jnp.add, a, unknown) for a in prediction[:2]), *prediction[2:]


class MayHavePredictions(eqx.Module):
    """What the result of any run has, if it was made with `predictions=True`."""

    _made: tuple[Prediction, FilteredStates] | None = eqx.field(default=None, kw_only=True)

    @property
    def predictions(self) -> Prediction:
        """Of each observation of the last pass, under the estimate from those before it."""
        return self._kept("predictions")[0]

    @property
    def filtered(self) -> FilteredStates:
        """The `.mean` and `.variance` of each state of the last pass, as they were known then."""
        return self._kept("filtered")[1]

    def _kept(self, name: str) -> tuple[Prediction, FilteredStates]:
        if self._made is None:
            raise AttributeError(f"This run kept no `{name}`. Give the estimator predictions=True.")
        return self._made
