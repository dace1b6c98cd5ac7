"""Checking a series against a model. Every entry point comes through here."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._core import trees
from paris_jax._core.conversion import as_numbers, first_row
from paris_jax._modelling.feedback import FeedbackModel, Lagged, check_past, first_lagged, with_past
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import observation_like
from paris_jax._sweeping.inputs import (
    as_one_row,
    check_aligned,
    check_input_length,
    first_input,
    read_inputs,
    read_later_inputs,
)
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State


def read_series(model: StateSpaceModel, ys: Any, inputs: Any, likes: dict | None = None) -> Series:
    """`likes` remembers what the model emits at each kind of input, for the series of a panel."""
    check_aligned(ys, inputs)
    us, likes = read_inputs("inputs", inputs, working_dtype(model)), {} if likes is None else likes
    if (kind := str(jax.tree.map(lambda a: (a.shape[1:], a.dtype.kind), us))) not in likes:
        likes[kind] = observation_like(model, first_input(us))
        check_past(model, likes[kind])
    like = likes[kind]
    series = _pair(_read_observations("ys", ys, like, 0), us)
    if not isinstance(model, FeedbackModel):
        return series
    _check_complete("ys", model, series.ys)
    return Series(series.ys, with_past(first_lagged(model, None).past, series.ys, us))


def read_continuation(state: State, ys: Any, inputs: Any, offset: int = 0) -> Series:
    """Read more of the series that `state` has seen, for `following` to finish.

    `offset` shifts the indices in messages.
    """
    check_state(state)
    check_aligned(ys, inputs)
    us = read_later_inputs("inputs", inputs, state, offset)
    series = _pair(_read_observations("ys", ys, state.internals.last_y, offset), us)
    if isinstance(state.internals.last_u, Lagged):
        _check_complete("ys", state.model, series.ys, offset)
    return series


def following(state: State, series: Series) -> Series:
    """With the past observations in its inputs, if the model reads them."""
    if not isinstance(last := state.internals.last_u, Lagged):
        return series
    return Series(series.ys, with_past(last.next_past(), series.ys, series.us))


def read_first(model: StateSpaceModel, y: Any, u: Any) -> tuple[PyTree, PyTree]:
    u = first_input(read_inputs("u0", as_one_row("u0", u), working_dtype(model)))
    check_past(model, like := observation_like(model, u))
    y = _read_observation("y0", y, like)
    if not isinstance(model, FeedbackModel):
        return y, u
    _check_complete("y0", model, as_one_row("y0", y))
    return y, first_lagged(model, u)._replace(latest=y)


def read_next(state: State, y: Any, u: Any) -> tuple[PyTree, PyTree]:
    check_state(state)
    if u is not None or state.internals.last_u is not None:
        u = first_input(read_later_inputs("u", as_one_row("u", u), state))
    y = _read_observation("y", y, state.internals.last_y)
    if not isinstance(last := state.internals.last_u, Lagged):
        return y, u
    _check_complete("y", state.model, as_one_row("y", y))
    return y, Lagged(last.next_past(), u, y)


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
