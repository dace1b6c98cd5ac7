"""Reading inputs without changing them."""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from paris_jax._core import trees
from paris_jax._core.arguments import warn
from paris_jax._core.conversion import as_array, as_numbers, first_row
from paris_jax._modelling.feedback import own_input
from paris_jax._sweeping.state import State
from paris_jax._tables.columns import in_known_order, is_column, split_by_name, with_tables

# Rounding spoils a column if it changes over a tenth of its steps by over a quarter each. Steps
# below a thousandth of the mean one, as of a decay that has died out, do not count.
_SPOILT_SHARE, _SPOILT_CHANGE, _NEGLIGIBLE_STEP = 0.1, 0.25, 1e-3
_ROUNDING_CURE = (
    "Subtract the first value, as from time stamps, or enable float64. If the rounding does no "
    "harm, convert to float32 yourself."
)


def read_inputs(name: str, inputs: Any, dtype: DTypeLike, offset: int = 0) -> PyTree:
    """Inputs with a leading time axis. Integers and booleans keep their types."""
    return jax.tree.map(lambda leaf: _read(name, leaf, dtype, offset), _as_arrays(name, inputs))


def read_later_inputs(name: str, inputs: Any, state: State, offset: int = 0) -> PyTree:
    """Inputs in the types of those that the state began with, or in wider ones."""
    last = own_input(state.internals.last_u)
    given = _as_arrays(name, arranged_inputs(name, with_tables(inputs), state))
    shapes, expected = jax.tree.map(lambda leaf: leaf.shape[1:], given), trees.shapes(last)
    if shapes != expected:
        now, then = ("no inputs" if s is None else f"shape {s}" for s in (shapes, expected))
        raise ValueError(
            f"One step of `{name}` has {now}, but the run began with {then}. "
            "Pass inputs of one shape at every step, future ones included."
        )

    def read(leaf: Any, before: Any) -> Any:
        if trees.is_float(before):
            rounded = _read(name, leaf, before.dtype, offset, keep_integers=False)
            _warn_if_step_is_lost(name, leaf, rounded, before)
            return rounded
        rows = _read(name, leaf, state.log_likelihood.dtype, offset)
        if trees.is_float(rows):
            raise TypeError(
                f"`{name}` holds floats, or integers too large for JAX's, but the run began with "
                f"{before.dtype}. Begin it with floats."
            )
        return rows.astype(before.dtype) if np.can_cast(rows.dtype, before.dtype) else rows

    return jax.tree.map(read, given, last)


def arranged_inputs(name: str, inputs: PyTree, state: State) -> PyTree:
    """With the columns of their tables where the state has had them."""
    inputs = split_by_name(name, inputs, own_input(state.internals.last_u))
    return in_known_order(name, "inputs", inputs, state.internals.columns)


def as_one_row(name: str, u: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[None], _as_arrays(name, u))


def first_input(us: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0, ...], us)


def check_input_length(us: PyTree, length: int) -> None:
    for leaf in jax.tree.leaves(us):
        if len(leaf) != length:
            raise ValueError(
                f"`inputs` has {len(leaf)} rows, but there are {length} steps. Give one row a step."
            )


def _as_arrays(name: str, inputs: Any) -> PyTree:
    return jax.tree.map(lambda leaf: as_array(name, leaf), with_tables(inputs), is_leaf=is_column)


def _read(name: str, given: Any, dtype: DTypeLike, offset: int, keep_integers: bool = True) -> Any:
    rows = as_numbers(name, given, dtype, keep_integers)
    if rows.ndim == 0 or len(rows) == 0:
        raise ValueError(f"`{name}` has shape {rows.shape}. Give it one row for each step.")
    if (index := first_row(lambda values: ~np.isfinite(values), rows)) is not None:
        raise ValueError(
            f"`{name}` is NaN or infinite at index {index + offset}. Inputs cannot be "
            "missing: fill them in, and mark the observation of that step as NaN if need be."
        )
    if _was_rounded(given, rows) and len(rows) > 1 and _steps_are_spoilt(given, rows):
        raise ValueError(
            f"`{name}` changes too little from row to row for {rows.dtype}, at a level of "
            f"{np.max(np.abs(rows)):.3g}. {_ROUNDING_CURE}"
        )
    if _would_round_in_the_model(rows, dtype):
        warn(
            f"`{name}` holds integers that {np.dtype(dtype)} cannot tell apart, so arithmetic with "
            "floats will spoil them. Subtract the first value, or enable float64."
        )
    return rows


def _would_round_in_the_model(rows: Any, dtype: DTypeLike) -> bool:
    if not isinstance(rows, np.ndarray) or rows.dtype.kind not in "iu" or len(rows) < 2:
        return False
    return _steps_are_spoilt(rows, rows.astype(dtype))


def _was_rounded(given: Any, rows: Any) -> bool:
    return isinstance(rows, np.ndarray) and given.dtype != rows.dtype and trees.is_float(rows)


def _steps_are_spoilt(given: Any, rows: Any) -> bool:
    exact, rounded = (np.diff(array.astype(np.longdouble), axis=0) for array in (given, rows))
    counted = np.abs(exact) > _NEGLIGIBLE_STEP * np.mean(np.abs(exact), axis=0)
    # Steps at the limit of the given floats are their own rounding, as in a computed constant.
    counted &= np.abs(exact) > 100 * np.finfo(float).eps * np.abs(given[1:])
    spoilt = counted & (np.abs(rounded - exact) > _SPOILT_CHANGE * np.abs(exact))
    return bool(np.any(spoilt.sum(axis=0) > _SPOILT_SHARE * counted.sum(axis=0)))


def _warn_if_step_is_lost(name: str, given: Any, rows: Any, before: Any) -> None:
    """A single row can be held only against the last, which is rounded already."""
    if len(rows) > 1 or not _was_rounded(given, rows) or trees.is_traced(before):
        return
    error = np.abs(given[0] - rows[0].astype(float))
    if np.any(error >= 1) and np.any(
        (error >= 1) & (np.abs(rows[0] - np.asarray(before)) * _SPOILT_CHANGE < error)
    ):
        warn(f"`{name}` loses whole units in {rows.dtype}, and so its change. {_ROUNDING_CURE}")
