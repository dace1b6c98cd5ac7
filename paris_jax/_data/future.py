"""The times that follow a series, for its forecasts."""

import warnings
from typing import Any

import numpy as np

from paris_jax._data.spacing import is_even
from paris_jax._data.times import as_dates, times_of

# A step that is longer than all but this share of the data's is a slip.
_RARE = 1 / 500
# In days. Data that span less than the first may not have shown a closure like the second.
_FORTNIGHT, _LONG_WEEKEND = 14, 4.5


def check_follows(past: Any, future: Any) -> None:
    """Raise unless the index of the `future` inputs goes on where that of the `past` ends."""
    before, after = times_of(past), times_of(future)
    if before is None or after is None or (before.clock is None) != (after.clock is None):
        return
    if before.clock is None and past.nlevels == future.nlevels:  # such times count from the first
        both = times_of(past.append(future))
        times = np.append(before.values, after.values) if both is None else both.values
    else:
        times = np.append(before.values, after.values)
    steps, later = np.diff(times[: len(past)]), np.diff(times[len(past) - 1 :])
    is_off = later[0] <= 0
    if len(steps) and is_even(before):  # the first step, and the shortest other, must suit
        longest = _longest(steps, are_dates=before.clock is not None)
        ends = later[0], *np.sort(later[1:])[:1]
        is_off |= not all(np.min(steps) / 2 < step <= longest for step in ends)
    if is_off:
        raise ValueError(
            f"`inputs` begins at {future[0]} and ends at {future[-1]}, which does not go on from "
            f"the data's last row, {past[-1]}, at their frequency. Give the inputs of "
            "the steps that come next; or to take the rows as they are, pass .to_numpy()."
        )


def _longest(steps: np.ndarray, are_dates: bool) -> float:
    """A weekend or a holiday may come first, but no closure that the data have hardly seen."""
    seen = np.quantile(steps, 1 - _RARE, method="lower") + np.median(steps) / 2
    return max(seen, _LONG_WEEKEND) if are_dates and steps.sum() < _FORTNIGHT else seen


def following(past: Any, length: int, count: int) -> Any:
    """A pandas index for the `count` rows after these. Without a calendar, it numbers them."""
    import pandas

    ahead, times = np.arange(1, count + 1), times_of(past)
    if isinstance(past, pandas.PeriodIndex):
        return pandas.period_range(past[-1] + 1, periods=count, name=past.name)
    if past is None or past.nlevels > 1 or length < 3 or (times and not is_even(times)):
        return pandas.RangeIndex(length, length + count)
    if (dates := as_dates(past)) is not None:
        is_zoned = getattr(past, "tz", None) is not None
        return _dates_after(dates if is_zoned else dates.tz_localize(None), count).rename(past.name)
    if past.dtype.kind not in "iufm" or not past.is_monotonic_increasing:
        return pandas.RangeIndex(length, length + count)
    return pandas.Index(past[-1] + ahead * np.sort(np.diff(past))[length // 2 - 1], name=past.name)


def _dates_after(dates: Any, count: int) -> Any:
    """By their frequency; or where a market closes, at the times of the week that they fill."""
    import pandas

    with warnings.catch_warnings(action="ignore"):  # pandas will change its type, and either serves
        frequency = dates.freq or dates.inferred_freq
    if frequency:
        return pandas.date_range(dates[-1], periods=count + 1, freq=frequency)[1:]
    local = dates.tz_localize(None)
    if (usual := pandas.Series(local).diff().median()) > pandas.Timedelta(days=1):
        months = round(usual.days / 30.4)
        step = pandas.DateOffset(months=months) if months else usual
        return pandas.DatetimeIndex([dates[-1] + k * step for k in range(1, count + 1)])
    mondays = local.to_period("W").start_time
    seen = pandas.Series(local - mondays).value_counts()
    slots = seen.index[2 * seen >= seen.max()].sort_values()
    weeks = pandas.date_range(mondays[-1], periods=count // len(slots) + 2, freq="7D")
    later = pandas.DatetimeIndex(np.add.outer(weeks.to_numpy(), slots.to_numpy()).ravel())
    later = later[later > local[-1]][:count]
    return later.tz_localize(dates.tz, np.zeros(count, bool), nonexistent="shift_forward")
