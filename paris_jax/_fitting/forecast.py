"""Forecasts that include the uncertainty of the parameters.

Each path draws its own θ from the normal approximation to the likelihood, in unconstrained
coordinates. The last state depends on θ too, so the end of the series is filtered again under it.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from paris_jax._data.frames import Labels, labelled
from paris_jax._data.series import Series
from paris_jax._fitting.panel import map_series
from paris_jax._fitting.uncertainty import bent, powers_at
from paris_jax._inference.simulation import checked_draws, draw_future, read_future
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import warn
from paris_jax._numerics.keys import check_key, seed_from
from paris_jax._numerics.padding import coarse_length
from paris_jax._structured.default import stand_in
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import report

# The steps that are filtered again, over which most filters forget their start.
_TAIL = 256
# Paths that run together. More would only take memory.
_BATCH = 50
# Draws for each path, of which about half pass each edge that is near.
_MOST_TRIES = 20


def forecast_from(
    fit: Any, key: PRNGKeyArray, num_steps: int, num_paths: int, inputs: Any
) -> tuple:
    check_key(key)
    series, model = only_series(fit), fit.model
    engine = Engine(stand_in(model, series.at(0)[1]))
    filter_key, point_key, path_key = jax.random.split(key, 3)

    cut = max(series.length - _TAIL, 0)
    head = Series(*series.at(slice(max(cut, 1))))._replace(columns=series.columns)
    tail = Series(*series.at(slice(cut, None)))._replace(firsts=np.arange(cut, series.length) == 0)
    state = driver.sweep(engine, filter_key, model, head.padded_to(coarse_length(head.length)))[0]
    state = labelled(state, Labels(fit.internals.times))
    us, flaws, num_steps, num_paths, _ = read_future(state, num_steps, num_paths, inputs)
    if not fit.converged:
        warn(f"The bands may be too narrow, as this fit did not converge. {fit.message}")
    points = _drawn_points(fit, point_key, num_paths).astype(state.log_likelihood.dtype)
    given = engine, fit.internals.coordinates, state, tail.padded_to(_TAIL)
    draws, status = _paths(*given, jax.random.split(path_key, num_paths), points, num_steps, us)
    # A few of the drawn models may well be poor ones.
    if np.mean(status.ok) < 0.5:
        report(jax.tree.map(lambda counts: counts[np.argmin(status.ok)], status))
    return checked_draws(draws, flaws)


def only_series(fit: Any) -> Series:
    series, *others = fit.internals.data
    if others:
        raise ValueError(
            f"This fit is of {len(others) + 1} series, and a forecast goes on from one. Pass "
            "pj.forecast the state of pj.filter on that series, under this fit's `.model`."
        )
    return series


def _drawn_points(fit: Any, key: PRNGKeyArray, count: int) -> Float[np.ndarray, "count D"]:
    """Draws past an edge are made again."""
    coordinates, near = fit.internals.coordinates, fit.internals.near
    powers, rng = (
        powers_at(coordinates, near, fit.model),
        np.random.default_rng(np.asarray(seed_from(key))),
    )
    moves = rng.standard_normal((_MOST_TRIES * count, near.axes.shape[1])) @ near.axes.T
    moves = moves[np.argsort(np.any(powers * moves <= -1, axis=1), kind="stable")[:count]]
    return near.point + bent(moves, powers)


@eqx.filter_jit
def _paths(
    engine: Engine,
    coordinates: Coordinates,
    state: State,
    tail: Series,
    keys: PRNGKeyArray,
    points: Any,
    num_steps: int,
    us: PyTree,
) -> tuple[tuple[PyTree, PyTree], Any]:
    def one(key: PRNGKeyArray, point: Array) -> tuple:
        filter_key, key = jax.random.split(key)
        model = trees.Packed(coordinates.model_at_vector(point, state.model))
        start = state.with_internals(model=model, seed=seed_from(filter_key))
        last = driver.carry_on(engine, start, tail)[0]
        return jax.tree.map(
            lambda a: a[0], draw_future(key, last, num_steps, num_steps, 1, us)
        ), last.status

    return map_series(lambda pair: one(*pair), (keys, points), _BATCH)
