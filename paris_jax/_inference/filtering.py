"""The state given the observations so far, for a whole series or live."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from paris_jax._data.frames import Labelled, Labels, labelled, states_frame
from paris_jax._estimators.estimator import Estimator
from paris_jax._estimators.plan import Rows
from paris_jax._filtering.resampling import Resampling
from paris_jax._inference.fixed import FixedPlan, FixedResult
from paris_jax._inference.settings import chosen_smoother
from paris_jax._inference.summaries import StateFunction, Summary
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import prepare_model
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_count
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.predictions import AsMade
from paris_jax._sweeping.state import State


class FilterResult(FixedResult, Labelled):
    """What `filter` returns of each state given the observations up to it, on a leading time axis.

    Attributes:
        variance: Of each coordinate.
        quantiles: Of each coordinate, on a last axis, if any were asked for.
        ess: The effective sample size at each step, which is infinite for `Exact`.
        steps: For each row, the number of observations seen by then.
        state: The filter after the last observation, for `forecast`, `save` and `online_filter`.

    Example:
        >>> isinstance(pj.filter(key, model, ys), pj.FilterResult)
        True
    """

    mean: PyTree
    variance: PyTree
    quantiles: PyTree
    ess: Float[Array, " T"]
    steps: Int[Array, " T"]
    state: State

    def to_frame(self) -> Any:
        """A pandas DataFrame of the moments and quantiles, on the data's index if they had one."""
        return states_frame(self, self.quantiles, np.asarray(self.steps) - 1)


class _FilterPlan(FixedPlan):
    summary: Summary

    def entry(self, state: State) -> PyTree:
        return *self.summary.of(state.particles), state.particles.ess()

    def summarize(self, state: State, rows: Rows, made: AsMade | None) -> FilterResult:
        steps, (mean, variance, quantiles, ess) = rows
        results = made and made.results(state.status)
        return FilterResult(
            mean=mean,
            variance=variance,
            quantiles=quantiles,
            ess=ess,
            steps=steps,
            state=state,
            _made=results,
        )

    def with_labels(self, result: FilterResult, labels: Labels, of_rows: Any = None) -> Any:
        if of_rows is None and labels.index is not None and not trees.is_traced(result):
            from_the_end = np.asarray(result.steps) - 1 - int(result.status.steps)
            is_whole = len(from_the_end) == len(labels.index) and self.record_every == 1
            of_rows = labels.index if is_whole else labels.index[from_the_end % len(labels.index)]
        labelled(result, labels._replace(index=of_rows, levels=self.summary.levels))
        return super().with_labels(result, labels)


@with_usual_settings
def online_filter(
    model: StateSpaceModel,
    *,
    smoother: Smoother | None = None,
    num_particles: int | None = None,
    function: StateFunction | None = None,
    quantiles: Sequence[float] = (),
    resampling: Resampling | None = None,
    ess_threshold: float | None = None,
    proposal: str | None = None,
    record_every: int = 1,
    predictions: bool = False,
) -> Estimator[FilterResult]:
    """`filter`, one observation at a time. It also resumes the state of `filter`.

    The other arguments are those of `filter`.

    Args:
        record_every: The number of observations between two rows.
        predictions: As in `online_em`.

    Example:
        >>> live = pj.online_filter(model)
        >>> state, info = live.step(live.init(key, 0.3), -1.2)
    """
    model, every = prepare_model(model), check_count("record_every", record_every)
    smoother = chosen_smoother(
        smoother, function, num_particles, resampling, ess_threshold, proposal
    )
    engine = Engine.build(model, smoother, None)
    return Estimator(
        _FilterPlan(engine, model, every, Summary.build(function, quantiles)), predictions
    )


def filter(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    *,
    smoother: Smoother | None = None,
    num_particles: int | None = None,
    inputs: Any = None,
    function: StateFunction | None = None,
    quantiles: Sequence[float] = (),
    resampling: Resampling | None = None,
    ess_threshold: float | None = None,
    proposal: str | None = None,
) -> FilterResult:
    """The law of each state given the observations up to it, and the log-likelihood.

    By default it is `Exact` if the model and the `function` allow that. Otherwise it is a filter of
    500 particles (Gordon, Salmond and Smith 1993), which are quasi-random where that helps. It
    resamples, moves each particle, and weights it by the emission's density g::

        w'[i] ∝ g(x'[i], y)    p(y | earlier ys) ≈ mean of g(x'[i], y)

    The other arguments are those of `PaRIS`. To give any of them is to ask for its particles.

    Args:
        key: A JAX random key.
        model: The model, whose parameters stay as they are.
        ys: The observations, with time on the first axis. NaN or None is missing. A panel, as
            `fit` takes it, gives the rows of its series end to end.
        smoother: One whose filter to use, such as `Exact()`, in place of the particles' options.
        inputs: What the model gets as `u`, with time on the first axis.
        function: A function of one state, such as `lambda x: x == 1`, to report on in place of the
            state. It may return a pytree, and its values are made floats.
        quantiles: Levels, such as (0.05, 0.95).

    Example:
        >>> pj.filter(key, model, ys, quantiles=(0.05, 0.95)).quantiles.shape
        (200, 2)
    """
    return online_filter(
        model,
        smoother=smoother,
        num_particles=num_particles,
        function=function,
        quantiles=quantiles,
        resampling=resampling,
        ess_threshold=ess_threshold,
        proposal=proposal,
    ).run(key, ys, inputs=inputs)
