"""Checking a series against a model. Every entry point comes through here."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._core import trees
from paris_jax._core.conversion import as_numbers, first_row
from paris_jax._modelling.feedback import (
    FeedbackModel,
    Lagged,
    check_past,
    first_lagged,
    own_input,
    with_past,
)
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import observation_like
from paris_jax._sweeping.inputs import (
    arranged_inputs,
    as_one_row,
    check_input_length,
    first_input,
    read_inputs,
    read_later_inputs,
)
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State
from paris_jax._tables.columns import (
    ColumnNames,
    in_known_order,
    names_in,
    split_by_name,
    with_named_rows,
    with_tables,
)
from paris_jax._tables.indexes import Times, shared_index, times_of
from paris_jax._tables.spacing import Timeline
from paris_jax._tables.units import by_unit

# A live step has no time to look for labels on these.
_UNLABELLED = float, np.ndarray, np.generic, jax.Array


def _members(series: Any) -> list:
    """Of a list, a dict, a table with a column for each, or what `groupby` returns."""
    if hasattr(series, "ngroups"):
        return [group for _, group in series]
    if isinstance(series, Mapping) or hasattr(series, "columns"):
        return [series[name] for name in getattr(series, "columns", series)]
    return list(series)


class Panel(eqx.Module):
    """Several independent series, for where a list of them might be read as one of vectors.

    Args:
        series: A list or a dict of them, a table with a column for each, or a pandas `groupby`.
            Give `inputs` as a list, with an entry for each.

    Example:
        >>> result = pj.fit(key, model, pj.Panel([ys[:100], ys[100:]]), progress=False)
    """

    series: list = eqx.field(converter=_members)


@dataclasses.dataclass
class Earlier:
    """What the series of a panel take from those before them.

    Attributes:
        likes: What the model emits at each kind of input.
    """

    likes: dict = dataclasses.field(default_factory=dict)
    columns: ColumnNames | None = None
    timeline: Timeline = dataclasses.field(default_factory=Timeline)


def read_series(
    model: StateSpaceModel, ys: Any, inputs: Any, earlier: Earlier | None = None
) -> Series:
    earlier = earlier or Earlier()
    ys, inputs, times = labelled(ys, inputs)
    inputs = in_known_order("inputs", "inputs", inputs, earlier.columns or ColumnNames())
    us = read_inputs("inputs", inputs, working_dtype(model))
    if (kind := str(jax.tree.map(lambda a: (a.shape[1:], a.dtype.kind), us))) not in earlier.likes:
        earlier.likes[kind] = observation_like(model, first_input(us))
        check_past(model, earlier.likes[kind])
    ys = _arranged("ys", ys, like := earlier.likes[kind], earlier.columns or ColumnNames())
    series = _pair(_read_observations("ys", ys, like, 0), us)
    earlier.columns, earlier.timeline.recent = earlier.columns or names_in(ys, inputs), None
    earlier.timeline.check(times, us)
    if isinstance(model, FeedbackModel):
        _check_complete("ys", model, series.ys)
        us = with_past(first_lagged(model, None).past, series.ys, us)
    return Series(series.ys, us, columns=earlier.columns)


def read_continuation(
    state: State, ys: Any, inputs: Any, offset: int = 0, timeline: Timeline | None = None
) -> Series:
    """Read more of the series that `state` has seen, for `following` to finish.

    `offset` shifts the indices in messages, and `timeline` has seen the pieces before this one.
    """
    check_state(state)
    (ys, inputs, times), like = labelled(ys, inputs), state.internals.last_y
    us = read_later_inputs("inputs", inputs, state, offset)
    ys = _arranged("ys", ys, like, state.internals.columns)
    series = _pair(_read_observations("ys", ys, like, offset), us)
    if isinstance(state.internals.last_u, Lagged):
        _check_complete("ys", state.model, series.ys, offset)
    (timeline or Timeline()).check(times, us)
    return series


def following(state: State, series: Series) -> Series:
    """With the past observations in its inputs, if the model reads them."""
    if not isinstance(last := state.internals.last_u, Lagged):
        return series
    return Series(series.ys, with_past(last.next_past(), series.ys, series.us))


def read_first(model: StateSpaceModel, y: Any, u: Any) -> tuple[PyTree, PyTree, ColumnNames]:
    given = with_named_rows(u)
    u = first_input(read_inputs("u0", as_one_row("u0", given), working_dtype(model)))
    check_past(model, like := observation_like(model, u))
    y = split_by_name("y0", with_named_rows(y, like), like)
    columns, y = names_in(y, given), _read_observation("y0", y, like)
    if not isinstance(model, FeedbackModel):
        return y, u, columns
    _check_complete("y0", model, as_one_row("y0", y))
    return y, first_lagged(model, u)._replace(latest=y), columns


def read_next(state: State, y: Any, u: Any) -> tuple[PyTree, PyTree]:
    check_state(state)
    if u is not None or state.internals.last_u is not None:
        if not isinstance(u, _UNLABELLED):
            u = arranged_inputs("u", with_named_rows(u, own_input(state.internals.last_u)), state)
        u = first_input(read_later_inputs("u", as_one_row("u", u), state))
    like = state.internals.last_y
    if not isinstance(y, _UNLABELLED):
        y = _arranged("y", with_named_rows(y, like), like, state.internals.columns)
    y = _read_observation("y", y, like)
    if not isinstance(last := state.internals.last_u, Lagged):
        return y, u
    _check_complete("y", state.model, as_one_row("y", y))
    return y, Lagged(last.next_past(), u, y)


def labelled(ys: Any, inputs: Any) -> tuple[PyTree, PyTree, Times | None]:
    """With a `Table` for each data frame, and the times of their rows."""
    units = (ys.series, []) if isinstance(ys, Panel) else by_unit(ys, inputs)
    if units is not None:
        if isinstance(ys, Panel) or len(units[0]) > 1:
            raise ValueError(
                f"`ys` is a panel of {len(units[0])} series, and this call takes one. Call it for "
                "each. pj.fit, pj.filter, pj.log_likelihood and an estimator's `run` take panels."
            )
        ((ys,), (inputs,)) = units
    ys, inputs = with_tables(ys), with_tables(inputs)
    return ys, inputs, times_of(shared_index(ys, inputs))


def _arranged(name: str, ys: PyTree, like: PyTree, known: ColumnNames) -> PyTree:
    return in_known_order(name, "ys", split_by_name(name, ys, like), known)


def _check_complete(name: str, model: Any, ys: PyTree, offset: int = 0) -> None:
    for leaf in [] if model.reads_missing else jax.tree.leaves(ys):
        if (index := first_row(np.isnan, leaf)) is not None:
            raise ValueError(
                f"`{name}` is missing at index {index + offset}, and {type(model).__name__} reads "
                "past observations. Split the series there, or let its methods deal with NaN in "
                "`u.past` and set reads_missing = True on the class."
            )


def check_state(state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"`state` is {type(state).__name__}. Pass one from `init`, or a result's `.state`."
        )
    if state.position.ndim:
        raise ValueError("`state` holds several runs. Map over them with jax.vmap, or select one.")


def _pair(ys: PyTree, us: PyTree) -> Series:
    series = Series(ys, us)
    lengths = {len(leaf) for leaf in jax.tree.leaves(ys)}
    if len(lengths) > 1:
        raise ValueError(
            f"The parts of `ys` have the lengths {sorted(lengths)}. Pad them with NaN."
        )
    check_input_length(us, series.length)
    return series


def _read_observations(name: str, ys: Any, like: PyTree, offset: int) -> PyTree:
    def read(one: Any, part: Any) -> Any:
        array = as_numbers(name, part, one.dtype)
        if array.ndim and len(array) == 0:
            raise ValueError(f"`{name}` is empty. Pass at least one observation.")
        if array.ndim == 2 and array.shape[1] != one.size and getattr(part, "names", None):
            raise ValueError(
                f"`{name}` has the columns {list(part.names)}, but the model emits observations of "
                f"shape {one.shape}. Select the observed ones. For a series in each, pass "
                f"pj.Panel({name})."
            )
        if array.ndim == 0 or not _same_but_for_column(array.shape[1:], one.shape):
            raise ValueError(
                f"`{name}` has shape {array.shape}, but the model emits observations of shape "
                f"{one.shape}. Put time on the first axis. Give several series as a list, or to "
                "a call that takes no panel, through jax.vmap."
            )
        if (index := first_row(np.isinf, array)) is not None:
            raise ValueError(
                f"`{name}` is infinite in {one.dtype} at index {index + offset}. "
                "Correct it, or replace it by NaN to mark it as missing."
            )
        return array.reshape(len(array), *one.shape)

    return jax.tree.map(read, like, _check_structure(name, ys, like))


def _read_observation(name: str, y: Any, like: PyTree) -> PyTree:
    def read(one: Any, part: Any) -> Any:
        array = as_numbers(name, part, one.dtype)
        if not _same_but_for_column(array.shape, one.shape):
            raise ValueError(
                f"`{name}` has shape {array.shape}. Pass one observation, of shape {one.shape}, "
                "or None if it is missing."
            )
        if isinstance(array, np.ndarray) and np.isinf(array).any():
            raise ValueError(
                f"`{name}` is infinite in {one.dtype}. Correct it, or pass NaN if it is missing."
            )
        return array.reshape(one.shape)

    if y is None:
        return jax.tree.map(lambda one: np.full(one.shape, np.nan, one.dtype), like)
    return jax.tree.map(read, like, _check_structure(name, y, like))


def _check_structure(name: str, data: Any, like: PyTree) -> PyTree:
    layout: Any = jax.tree.structure(like)
    try:
        return layout.unflatten(layout.flatten_up_to(data))
    except ValueError as error:
        raise ValueError(
            f"`{name}` does not have the structure that the model emits. "
            f"Arrange it as {trees.shapes(like)}, where each entry shows one observation's shape."
        ) from error


def _same_but_for_column(given: tuple[int, ...], expected: tuple[int, ...]) -> bool:
    return given == expected or {given, expected} == {(), (1,)}
