"""From lists, NumPy, pandas and masked arrays to plain arrays, with NaN for what is missing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from paris_jax._numerics import trees


def as_array(name: str, data: Any) -> Array | np.ndarray:
    """An array in the type that the data came in."""
    array = jnp.asarray(data) if _holds_tracers(data) else _to_numpy(name, data)
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` is complex. Pass real and imaginary parts as two columns.")
    return array


def as_numbers(
    name: str, data: Any, dtype: DTypeLike, keep_integers: bool = False
) -> Array | np.ndarray:
    """An array of `dtype`. Concrete data stay on the host, where their values can be checked."""
    array = as_array(name, data)
    if keep_integers and array.dtype.kind in "biu" and _fits_default_integer(array):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    with np.errstate(over="ignore"):  # what overflows is reported as infinite
        return array.astype(dtype, copy=False)


def _holds_tracers(data: Any) -> bool:
    return isinstance(data, jax.Array | list | tuple) and trees.is_traced(data)


def _fits_default_integer(array: Any) -> bool:
    if not isinstance(array, np.ndarray):
        return True
    return np.array_equal(array, array.astype(jax.dtypes.canonicalize_dtype(array.dtype)))


def _to_numpy(name: str, data: Any) -> np.ndarray:
    if isinstance(data, float | np.floating) or (
        type(data) is np.ndarray and data.dtype.kind == "f"
    ):
        return np.asarray(data)  # a live step has no time for the rest
    try:
        array = np.ma.array(_unmask(data))
        if array.dtype.kind in "mMUS":
            raise TypeError(f"it holds {array.dtype}")
        values = np.asarray(array.data)
        if values.dtype == object:
            values = np.array([_number(item) for item in values.ravel()]).reshape(values.shape)
        return np.where(array.mask, np.nan, values) if np.ma.is_masked(array) else values
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` cannot be read as an array of numbers: {error}. Pass numbers only, in "
            "rows of equal length, with NaN or None where one is missing. Turn dates into "
            "elapsed time."
        ) from error


def _unmask(data: Any) -> Any:
    """NumPy drops the masks of the items of a list, so they are turned into NaN first."""
    if isinstance(data, list | tuple):
        return np.array([item if type(item) is float else _unmask(item) for item in data])
    if isinstance(data, np.ma.MaskedArray) and data.ndim < 2 and data.dtype.kind in "biuf":
        return np.ma.filled(data.astype(float), np.nan) if np.ma.is_masked(data) else data.data
    return data


def _number(item: Any) -> float:
    # pandas takes a while to import, so its missing value is known by name.
    if item is None or item is np.ma.masked or type(item).__name__ == "NAType":
        return np.nan
    if isinstance(item, str | bytes):
        raise TypeError(f"it holds the text {item!r}")
    return float(item)


def first_row(test: Any, array: Any) -> int | None:
    """The first row in which the test holds anywhere. Traced values cannot be looked at."""
    found = test(array).nonzero()[0] if isinstance(array, np.ndarray) else []
    return int(found[0]) if len(found) else None
