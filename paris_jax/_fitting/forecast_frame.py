"""A table of the observations to come, with a band."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from paris_jax._data.frames import Labels, frame_of, labelled
from paris_jax._data.future import following
from paris_jax._data.series import Series
from paris_jax._data.times import times_of
from paris_jax._exact.exact import Exact
from paris_jax._filtering.step import Step
from paris_jax._fitting.forecast import only_series
from paris_jax._inference.simulation import checked_draws, draw_future, read_future
from paris_jax._modelling.feedback import FeedbackModel
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import normal_reach, warn
from paris_jax._numerics.keys import check_key
from paris_jax._numerics.padding import coarse_length, first_rows
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.predictions import predicted
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import report
from paris_jax.distributions._any_law import draw

# An end of a 95% band is then good to a twentieth of a standard deviation.
_PATHS = 4000
# Enough to halve any bracket down to the rounding of float64.
_HALVINGS = 128
# The variance that stands in for an infinite one.
_WIDEST = 1e36


def forecast_frame_of(
    fit: Any, key: PRNGKeyArray, num_steps: int, inputs: Any, level: float
) -> Any:
    check_key(key)
    normal_reach(level)  # for its check
    series, model, times = only_series(fit), fit.model, fit.internals.times
    engine, (filter_key, path_key) = Engine(fit.smoother), jax.random.split(key)
    state = driver.sweep(engine, filter_key, model, series.padded_to(coarse_length(series.length)))[
        0
    ]
    report(state.status)
    is_exact = type(fit.smoother) is Exact and not isinstance(model, FeedbackModel)
    state = labelled(state, Labels(times))
    us, flaws, num_steps, _, index = read_future(
        state, num_steps, 1 if is_exact else _PATHS, inputs
    )
    if not fit.converged:
        warn(f"The forecast may be poor, as this fit did not converge. {fit.message}")
    tails = (1 - level) / 2, (1 + level) / 2
    if is_exact:
        ys = jax.tree.map(
            lambda y: np.full((num_steps, *y.shape), np.nan, y.dtype), state.internals.last_y
        )
        future = Series(ys, us).padded_to(coarse_length(num_steps))
        rows = driver.carry_on(engine, state, future, driver.Recorder(_Band(tails)))[1]
        mean, low, high = first_rows(rows, num_steps)
    else:
        draws = draw_future(path_key, state, np.uint32(num_steps), num_steps, _PATHS, us)
        ys = jax.device_get(checked_draws(draws, flaws)[1])
        mean = jax.tree.map(lambda a: a.mean(0, float), ys)
        low, high = (
            jax.tree.map(lambda a, p=p: np.quantile(a * 1.0, p, 0, method="inverted_cdf"), ys)
            for p in tails
        )
    if times_of(index) is None:
        index = following(times, series.length, num_steps)
    names = dict(series.columns).get("ys", ())
    return frame_of({"mean": mean, "low": low, "high": high}, index, names)


class _Band(eqx.Module):
    """The mean of a step's prediction, and its quantiles at these levels."""

    levels: tuple[float, float] = eqx.field(static=True)

    def __call__(self, state: State, step: Step) -> tuple:
        mean, variance, *_ = predicted(state, step)
        return mean, *(_quantile(step, mean, variance, level) for level in self.levels)


def _quantile(step: Step, mean: PyTree, variance: PyTree, level: float) -> PyTree:
    """By bisection, from Chebyshev's bounds. That of a count is a whole number."""
    belief, layout = step.filtered.predicted, jax.tree.structure(mean)
    emission: Callable = lambda x: step.model.emission(x, step.u)  # noqa: E731
    like = jax.eval_shape(lambda: draw(emission(belief.example()), jax.random.key(0)))

    def rounded(y: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: a if b.dtype.kind == "f" else jnp.floor(a), y, like)

    def halve(_: Array, ends: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        middle = jax.tree.map(lambda low, high: (low + high) / 2, *ends)
        weights, each = belief.predictive(step.seeds.rule, emission, rounded(middle))
        chances = [trees.weighted_sum(weights, a.below + a.at) for a in layout.flatten_up_to(each)]  # type: ignore[attr-defined]
        is_above = jax.tree.unflatten(layout, [chance >= level for chance in chances])
        return (
            jax.tree.map(jnp.where, is_above, ends[0], middle),
            jax.tree.map(jnp.where, is_above, middle, ends[1]),
        )

    def end(way: int) -> PyTree:
        reach = way * 2 / min(level, 1 - level) ** 0.5
        return jax.tree.map(lambda a, b: a + reach * jnp.fmin(b, _WIDEST) ** 0.5, mean, variance)

    return rounded(jax.lax.fori_loop(0, _HALVINGS, halve, (end(-1), end(1)))[1])
