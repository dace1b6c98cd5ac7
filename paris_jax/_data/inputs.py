"""Inputs in a model's precision, and otherwise unchanged."""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from paris_jax._data.conversion import as_numbers, first_row
from paris_jax._modelling.trial import CAUSES
from paris_jax._numerics import trees

# Rounding spoils a column if it changes over a tenth of its steps by over a quarter each. Steps
# below a thousandth of the mean one, as of a decay that has died out, do not count.
_SPOILT_SHARE, _SPOILT_CHANGE, _NEGLIGIBLE_STEP = 0.1, 0.25, 1e-3


def cast_inputs(name: str, us: PyTree, dtype: DTypeLike, offset: int = 0) -> PyTree:
    """Integers and booleans keep their types."""
    return jax.tree.map(lambda leaf: _cast(name, leaf, dtype, offset, keep_integers=True), us)


def cast_like_earlier(name: str, us: PyTree, last: PyTree, dtype: DTypeLike, offset: int) -> PyTree:
    """In the types of those that the run began with, or in wider ones."""
    shapes, expected = jax.tree.map(lambda leaf: leaf.shape[1:], us), trees.shapes(last)
    if shapes != expected:
        now, then = ("no inputs" if s is None else f"shape {s}" for s in (shapes, expected))
        raise ValueError(
            f"One step of `{name}` has {now}, but the run began with {then}. "
            "Pass inputs of one shape at every step, future ones included."
        )

    def cast(leaf: Any, before: Any) -> Any:
        rows = _cast(name, leaf, dtype, offset, keep_integers=not trees.is_float(before))
        if trees.is_float(rows) and not trees.is_float(before):
            raise TypeError(
                f"`{name}` holds floats, or integers too large for JAX's, but the run began with "
                f"{before.dtype}. Begin it with floats."
            )
        return rows.astype(before.dtype) if np.can_cast(rows.dtype, before.dtype) else rows

    return jax.tree.map(cast, us, last)


def _cast(name: str, given: Any, dtype: DTypeLike, offset: int, keep_integers: bool) -> Any:
    rows = as_numbers(name, given, dtype, keep_integers)
    if rows.ndim == 0 or len(rows) == 0:
        raise ValueError(f"`{name}` has shape {rows.shape}. Give it one row for each step.")
    if (index := first_row(np.isinf, rows)) is not None:
        raise ValueError(f"`{name}` is infinite in {dtype} at index {index + offset}. Correct it.")
    was_rounded = isinstance(rows, np.ndarray) and given.dtype != rows.dtype and len(rows) > 1
    if was_rounded and trees.is_float(rows) and _steps_are_spoilt(given, rows):
        raise ValueError(f"`{name}` changes too little from row to row. {CAUSES['rounded_input']}")
    return rows


def _steps_are_spoilt(given: Any, rows: Any) -> bool:
    exact, rounded = (np.diff(array.astype(np.longdouble), axis=0) for array in (given, rows))
    counted = np.abs(exact) > _NEGLIGIBLE_STEP * np.mean(np.abs(np.nan_to_num(exact)), axis=0)
    # Steps at the limit of the given floats are their own rounding, as in a computed constant.
    counted &= np.abs(exact) > 100 * np.finfo(float).eps * np.abs(given[1:])
    spoilt = counted & (np.abs(rounded - exact) > _SPOILT_CHANGE * np.abs(exact))
    return bool(np.any(spoilt.sum(axis=0) > _SPOILT_SHARE * counted.sum(axis=0)))
