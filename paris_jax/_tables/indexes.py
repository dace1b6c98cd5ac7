"""The labels of rows: whether several tables agree on them, and which times they stand for."""

import re
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from paris_jax._core.arguments import warn
from paris_jax._tables.columns import Table, is_column

# The names of times that start again, and of all.
_CYCLES = "half|season|quarter|qtr|month|mon|week|wk|weekday|day|doy|hour|minute"
_WORDS_OF_TIME = (
    f"{_CYCLES}|t|time|timestamp|date|datetime|period|year|yr|fy|wave|visit|round|step|trial|age"
)
# Whole numbers that all lie in one of these ranges are years, or dates in that format.
_YEARS, _PACKED_DATES = (1500, 2200), {"%Y%m": (150001, 220012), "%Y%m%d": (15000101, 22001231)}


class Times(NamedTuple):
    """`values` are days since 1970 if they `are_dates`, and NaN where a row has none."""

    values: Float[np.ndarray, " T"]
    are_dates: bool
    labels: Any


def shared_index(ys: PyTree, inputs: PyTree) -> Any:
    """Or None. Rows are paired by position, so tables must agree on what each position is."""
    parts = jax.tree.leaves((ys, inputs), is_leaf=is_column)
    labelled = (a.index for a in parts if isinstance(a, Table) or hasattr(a, "iloc"))
    indexes = sorted((index for index in labelled if index is not None), key=_counts_rows)
    for index in indexes[1:]:
        if _are_equal(index, indexes[0]):
            continue
        message = (
            "The tables in `ys` and `inputs` have different indexes. Align them, as with "
            "inputs.reindex(ys.index), or pass .to_numpy() to pair their rows by position."
        )
        # A column of dates leaves the index unused. Row numbers beside dates contradict nothing.
        if isinstance(index, np.ndarray) != isinstance(indexes[0], np.ndarray) and not all(
            np.asarray(a).dtype.kind == "M" for a in (index, indexes[0])
        ):
            continue
        if not _counts_rows(index) or index.dtype == indexes[0].dtype:
            raise ValueError(message)
        warn(message)
    if indexes and _labels_units(indexes[0]):
        warn(
            f"The index {indexes[0].name!r} of `ys` repeats its labels, but the rows are read as "
            "one series. Index several by (unit, time), or pass .to_numpy() for one."
        )
    return indexes[0] if indexes else None


def times_of(index: Any) -> Times | None:
    """None if the labels are no times, as the row numbers left by sorting or selecting are not."""
    if index is None or len(index) == 0:
        return None
    if getattr(index, "nlevels", 1) > 1:
        return _years_and_parts(index)
    if (dates := _as_dates(index)) is not None:
        return Times((dates - np.datetime64(0, "s")) / np.timedelta64(1, "D"), True, index)
    if index.dtype.kind == "m":
        return Times(np.asarray(index / np.timedelta64(1, "D")), False, index)
    if index.dtype.kind in "iuf" and (has_name_of_time(index) or _lies_in(index, _YEARS)):
        starts_again = has_name_of_time(index, _CYCLES) and not (
            index.is_monotonic_increasing or index.is_monotonic_decreasing
        )
        return None if starts_again else Times(np.asarray(index, float), False, index)
    return None


def has_name_of_time(index: Any, words: str = _WORDS_OF_TIME) -> bool:
    return bool(re.search(rf"(_|\b)({words})s?$", str(index.name).strip(), re.IGNORECASE))


def _labels_units(index: Any) -> bool:
    is_named = getattr(index, "name", None) is not None and not has_name_of_time(index)
    return is_named and not index.is_unique and times_of(index) is None


def _years_and_parts(index: Any) -> Times | None:
    """Halves, quarters or months, of which every year has as many."""
    years, parts = (index.get_level_values(k) for k in (0, -1))
    is_even = parts.dtype.kind in "iu" and np.ptp(parts) + 1 in (2, 4, 12)
    if index.nlevels == 2 and is_even and _lies_in(years, _YEARS):
        return Times(np.asarray(years + parts / (np.ptp(parts) + 1)), False, index)
    return None


def _as_dates(index: Any) -> np.ndarray | None:
    if isinstance(index, np.ndarray):
        return index
    import pandas  # the index is one of its own

    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pandas.DatetimeIndex):
        # Days are even on the local clock, and hours are not when it changes.
        is_daily = index.tz is None or index.hour.nunique() == 1
        return np.asarray(index.tz_localize(None) if is_daily else index.tz_convert(None))
    options: list[dict] = [{"format": a} for a, b in _PACKED_DATES.items() if _lies_in(index, b)]
    if index.dtype.kind == "O" and re.search(r"\d{4}|\d[-/.]\d+[-/.]\d", str(index[0])):
        options = [{"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True}]
    elif index.dtype.kind == "O" and re.fullmatch(r"[A-Za-z]{3}-\d\d", str(index[0])):
        options = [{"format": "%b-%y"}]
    with warnings.catch_warnings(action="ignore"):
        found = [pandas.to_datetime(index, errors="coerce", utc=True, **a) for a in options]
    best = min(found, key=_flaws, default=None)
    return None if best is None or best.isna().mean() > 0.5 else np.asarray(best.tz_convert(None))


def _flaws(dates: Any) -> tuple:
    """Of two readings of 01/02/2024, the right one is the most complete, ordered and even."""
    steps = np.diff(dates.asi8)
    return dates.isna().sum(), np.sum(steps < 0), np.max(steps, initial=0)


def _lies_in(index: Any, ends: tuple[int, int]) -> bool:
    return index.dtype.kind in "iuf" and ends[0] <= index.min() and index.max() <= ends[1]


def _are_equal(first: Any, second: Any) -> bool:
    if getattr(first, "tz", None) and getattr(second, "tz", None):
        second = second.tz_convert(first.tz)
    if hasattr(first, "equals") and hasattr(second, "equals"):
        return first.equals(second)
    first, second = np.asarray(first), np.asarray(second)
    return first.dtype.kind == second.dtype.kind and np.array_equal(first, second, equal_nan=True)


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))
