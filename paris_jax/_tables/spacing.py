"""Whether the rows of a series are one step of time apart, as a model takes them to be."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from paris_jax._core import trees
from paris_jax._core.arguments import warn
from paris_jax._tables.indexes import Times

Steps = Bool[np.ndarray, " T-1"]

# A step within this share of the usual one is even, as are months, and readings that come late.
_SLACK = 0.5
# A market may close for so many of its days in a row, as at the Lunar New Year, and for this share.
_LONGEST_HOLIDAY, _HOLIDAYS = 9, 0.1
# A break is scheduled if it ends at the same hour on this share of the days: once a week or more.
_SCHEDULED = 0.14
# An input that has this correlation with the steps, or their ranks, is the model's time step.
_FOLLOWS = 0.9
# The rows of earlier pieces that show a stream's calendar.
_REMEMBERED = 256


@dataclasses.dataclass
class Timeline:
    """Checks a series that may come in pieces. It warns once."""

    recent: Float[np.ndarray, "rows 1+inputs"] | None = None
    has_warned: bool = False
    name: str = "ys"

    def check(self, times: Times | None, us: PyTree) -> None:
        if times is None:
            return
        if np.isnan(times.values).any():
            raise ValueError(
                f"Row {np.argmax(np.isnan(times.values))} of `{self.name}` has no time, like a "
                "blank row or one of totals. Drop it, or pass .to_numpy() for the rows as they are."
            )
        columns = [] if trees.is_traced(us) else jax.tree.leaves(us)
        rows = np.column_stack([times.values, *(a.reshape(len(a), -1) for a in columns)])
        if self.recent is not None:
            rows = np.vstack([self.recent, rows])
        steps, first = np.diff(rows[:, 0]), len(rows) - len(times.values)

        def place_of(found: Steps) -> str | None:
            new = np.flatnonzero(np.r_[False, found][first:])
            return f"at {times.labels[new[0]]}" if len(new) else None

        if place := place_of(steps < 0):
            message = (
                f"`{self.name}` goes back in time {place}. Sort it, as with .sort_index(). If it "
                "holds several series, index it by (unit, time), or pass a pj.Panel of them."
            )
            if times.are_dates:
                raise ValueError(message)
            self._warn(message)
        elif (place := place_of(_uneven(rows[:, 0], times.are_dates))) and not (
            trees.is_traced(us) or _has_time_step(steps, rows[:, 1:])
        ):
            repeat = place_of(steps == 0)
            self._warn((_REPEATED if repeat else _GAP).format(self.name, repeat or place))
        self.recent = rows[-_REMEMBERED:]

    def _warn(self, message: str) -> None:
        if not self.has_warned:
            warn(message)
        self.has_warned = True


_GAP = (
    "The rows of `{}` are unevenly spaced in time, first {}, but each is taken as one step. Add "
    "the absent rows as NaN, as with .asfreq('D') or .reindex(times); give the model its time step "
    "in `inputs`; or pass .to_numpy() to take the rows as they are."
)
_REPEATED = (
    "`{}` repeats a time {}, but each row is taken as one step. Drop the repeats; index several "
    "series by (unit, time); or pass .to_numpy() to take the rows as they are."
)


def _uneven(times: Float[np.ndarray, " T"], are_dates: bool) -> Steps:
    steps = np.diff(times)
    if not np.any(steps > 0):
        return steps == 0
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    short, long = steps <= (1 - _SLACK) * usual, steps >= (1 + _SLACK) * usual
    if not are_dates or usual >= 1 + _SLACK:
        return short | long
    days = np.floor(times).astype(int)
    if usual > 1 - _SLACK:
        return short | long & _skips_a_day(days)
    # Opening hours: nights and lunch breaks end at the same hours, day after day.
    hours = np.round((times - days) / usual).astype(int)
    resumptions = np.bincount(hours[np.r_[True, long]], minlength=hours.max() + 1)
    is_scheduled = resumptions[hours[1:]] >= max(_SCHEDULED * len(np.unique(days)), 2)
    return short | long & (~is_scheduled | _skips_a_day(days))


def _skips_a_day(days: np.ndarray) -> Steps:
    """Trading days leave out the weekend, whichever that is, and a few holidays."""
    seen = np.unique(days)
    counts = np.bincount((seen + 3) % 7, minlength=7)  # 1970 began on a Thursday
    is_open = (counts > _HOLIDAYS * counts.max()) | (np.arange(7) < 4)
    dates = days.astype("datetime64[D]")
    skipped = np.maximum(np.busday_count(dates[:-1] + 1, dates[1:], weekmask=is_open), 0)
    has_holidays = not is_open.all() and skipped.sum() <= _HOLIDAYS * len(seen) + _LONGEST_HOLIDAY
    if has_holidays or skipped.max() > _LONGEST_HOLIDAY:
        return skipped > _LONGEST_HOLIDAY
    return skipped > 0


def _has_time_step(steps: Float[np.ndarray, " T-1"], inputs: Float[np.ndarray, "T K"]) -> bool:
    """Whether some input rises or falls with the time since the last row, or until the next."""

    def ranks(values: np.ndarray) -> np.ndarray:
        return np.unique(values.astype(np.float16), return_inverse=True)[1]  # rounding makes ties

    if len(steps) < 2:
        return inputs.size > 0
    with np.errstate(all="ignore"):
        return any(
            abs(np.corrcoef(scale(steps / steps.max()), scale(part))[0, 1]) > _FOLLOWS
            for column in inputs.T
            for part in (column[1:], column[:-1])
            for scale in (np.asarray, ranks)
        )
