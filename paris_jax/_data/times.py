"""Which times the labels of rows stand for. Labels are always a pandas index."""

import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

# The names of times that start again, and of all.
_CYCLES = "half|season|quarter|qtr|month|mon|week|wk|weekday|day|doy|hour|minute"
_WORDS_OF_TIME = (
    f"{_CYCLES}|t|time|timestamp|date|datetime|period|year|yr|fy|wave|visit|round|step|trial|age"
)
# Whole numbers that all lie in one of these ranges are years, or dates in that format.
YEARS, _PACKED_DATES = (1500, 2200), {"%Y%m": (150001, 220012), "%Y%m%d": (15000101, 22001231)}
_MONTH = "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
_PART_OF_A_YEAR = re.compile(rf"[qh]\d|{_MONTH}|oct(ober)?|(nov|dec)(ember)?", re.IGNORECASE)


class Times(NamedTuple):
    """`values` are NaN where a row has no time. For dates they are days since 1970.

    Attributes:
        clock: The same on the local clock, which jumps in summer. None unless they are dates.
    """

    values: Float[np.ndarray, " T"]
    clock: Float[np.ndarray, " T"] | None
    labels: Any


def times_of(index: Any) -> Times | None:
    """None if the labels are no times, as the row numbers left by sorting or selecting are not."""
    if index is None or len(index) == 0:
        return None
    if index.nlevels > 1:
        return _of_levels(index)
    if (dates := as_dates(index)) is not None:
        local = dates.tz_localize(None)
        return Times(
            _days(local if dates.tz is None else dates.tz_convert(None)), _days(local), index
        )
    if index.dtype.kind == "m":
        return Times(index.to_numpy() / np.timedelta64(1, "D"), None, index)
    is_time = index.dtype.kind == "f" or has_name_of_time(index) or lies_in(index, YEARS)
    if index.dtype.kind not in "iuf" or not is_time:
        return None
    values = index.to_numpy(float, na_value=np.nan)
    if _are_packed_weeks(index):
        values = _unrolled(*np.divmod(values, 100))
    elif has_name_of_time(index, _CYCLES):
        values = _unrolled(np.cumsum(np.diff(values, prepend=values[0]) < 0), values)
    return Times(values, None, index)


def as_dates(index: Any) -> Any:
    """A pandas.DatetimeIndex, or None."""
    import pandas  # it takes a while, and only tables need it

    if isinstance(index, pandas.CategoricalIndex) or isinstance(index.dtype, pandas.ArrowDtype):
        index = pandas.Index(index.to_numpy())
    if isinstance(index, pandas.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type in ("datetime64", "datetime", "date"):
        return pandas.to_datetime(index, utc=index.inferred_type == "datetime")
    first = str(index[0]) if index.dtype.kind == "O" else ""
    packed = {} if _are_packed_weeks(index) else _PACKED_DATES
    options: list[dict] = [{"format": a} for a, b in packed.items() if lies_in(index, b)]
    if re.fullmatch(r"[A-Za-z]{3}-\d\d", first):
        options = [{"format": "%b-%y"}]
    elif re.search(r"(?<![\d.,])(1[5-9]|2[01])\d\d|\d[-/. ](\d+|[A-Za-z]{3})[-/. ]\d", first):
        options = [{"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True}]
    with warnings.catch_warnings(action="ignore"):
        found = [pandas.to_datetime(index, errors="coerce", utc=True, **a) for a in options]
    best = min(found, key=_flaws, default=None)
    return None if best is None or best.isna().mean() > 0.5 else best


def summer_clocks(days: np.ndarray) -> Iterator[np.ndarray]:
    """Times in UTC, with the jumps of each of the world's main rules of summer time."""
    import pandas

    dates = pandas.to_datetime(np.round(days * 86400), unit="s", utc=True)
    for zone in ("America/New_York", "Europe/Paris", "Australia/Sydney"):
        hours = np.round(24 * (_days(dates.tz_convert(zone).tz_localize(None)) - days))
        yield days + (hours - hours[0]) / 24


def has_name_of_time(index: Any, words: str = _WORDS_OF_TIME) -> bool:
    return bool(re.search(rf"(_|\b)({words})s?$", str(index.name).strip(), re.IGNORECASE))


def are_parts_of_years(index: Any) -> bool:
    return all(_PART_OF_A_YEAR.fullmatch(str(label)) for label in index.unique())


def lies_in(index: Any, ends: tuple[int, int]) -> bool:
    return index.dtype.kind in "iuf" and ends[0] <= index.min() and index.max() <= ends[1]


def _are_packed_weeks(index: Any) -> bool:
    return has_name_of_time(index, "week|wk") and lies_in(index, (150001, 220053))


def _of_levels(index: Any) -> Times | None:
    """Such as years and months, or dates and hours."""
    import pandas

    first, *parts = map(index.get_level_values, range(index.nlevels))
    if {"year", "month", "day"} <= set(index.names):
        dates = pandas.Index(pandas.to_datetime(index.to_frame()))
    elif (dates := as_dates(first)) is not None and has_name_of_time(parts[0], "hour"):
        dates = dates + pandas.to_timedelta(parts[0], "h")
    if dates is not None and dates.is_unique:
        return times_of(dates)
    values = first.to_numpy(float) if dates is None else first.factorize(sort=True)[0]
    for part in parts:
        # Names come in the order of the longest run of rows that share the levels before.
        longest = values == np.asarray(pandas.Series(values).mode())[0]
        order = pandas.Index([*part[longest], *part]).unique().get_indexer(part)
        values = _unrolled(values, part.to_numpy(float) if part.dtype.kind in "iuf" else order)
    return Times(values, None, index)


def _unrolled(cycles: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """A count of the parts. A year may lack its 53rd week or its 366th day."""
    size, turns = np.ptp(parts) + 1, np.diff(cycles, prepend=cycles[0])
    is_short = (size in (53, 366)) & (turns == 1) & (np.roll(parts, 1) == parts.max() - 1)
    return cycles * size + parts - np.cumsum(is_short)


def _days(dates: Any) -> np.ndarray:
    return (dates.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def _flaws(dates: Any) -> tuple:
    """Of two readings of 01/02/2024, the right one is the most complete, ordered and even."""
    steps = np.diff(dates.asi8)
    return dates.isna().sum(), np.sum(steps < 0), np.max(steps, initial=0)
