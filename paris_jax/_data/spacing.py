"""Whether the rows of a series are one step of time apart, as a model takes them to be."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from paris_jax._data.times import Times, summer_clocks
from paris_jax._numerics import trees

Steps = Bool[np.ndarray, " T-1"]

# A step within this share of the usual one is even, as are months, and readings that come late.
_SLACK = 0.5
# A market may close for so many of its days in a row, as at the Lunar New Year, and for this share.
_LONGEST_HOLIDAY, _HOLIDAYS = 9, 0.1
# An hour is a closed one if it is empty on so many days in a row, or on a weekday of so many weeks.
_DAYS, _WEEKS, _MINUTE = 7, 3, 1 / 1440
# An input that has this correlation with the steps, or their ranks, is the model's time step.
_FOLLOWS = 0.9
# A stream shows its calendar after so many rows and days. It is remembered for so many rows.
_TELLING_ROWS, _TELLING_DAYS, _REMEMBERED = 32, 28, 2**14
_AS_THEY_ARE = "To take the rows as they are, pass .to_numpy() of the columns of numbers."


@dataclasses.dataclass
class Timeline:
    """Checks a series that may come in pieces. `rows` hold each time, clock and inputs."""

    name: str = "ys"
    rows: Float[np.ndarray, "T 2+inputs"] | None = None
    labels: list = dataclasses.field(default_factory=list)  # of the last rows, not yet accepted
    doubt: str | None = None

    def add(self, times: Times | None, us: PyTree) -> "Timeline":
        if times is None:
            return self
        if np.isnan(times.values).any():
            raise ValueError(
                f"Row {np.argmax(np.isnan(times.values))} of `{self.name}` has no time, like a "
                f"blank row or one of totals. Drop it. {_AS_THEY_ARE}"
            )
        columns = [] if trees.is_traced(us) else jax.tree.leaves(us)
        clock = times.values if times.clock is None else times.clock
        rows = np.column_stack([times.values, clock, *(a.reshape(len(a), -1) for a in columns)])
        rows = rows if self.rows is None else np.vstack([self.rows, rows])
        steps, labels = np.diff(rows[:, 0]), [*self.labels, times.labels]

        def place_of(found: Steps) -> str | None:
            new = np.flatnonzero(np.r_[False, found][-sum(map(len, labels)) :])
            return f"at {labels[0].append(labels[1:])[new[0]]}" if len(new) else None

        if place := place_of(steps < 0):
            raise ValueError(
                f"`{self.name}` goes back in time {place}. Sort it, as with .sort_index(); or if "
                f"it holds several series, index it by (unit, time). {_AS_THEY_ARE}"
            )
        uneven = _uneven(steps, rows[:, 1], times.clock is not None)
        if uneven.any() and times.clock is not None and np.median(steps) < _SLACK:
            in_zones = (_uneven(steps, clock, True) for clock in summer_clocks(rows[:, 0]))
            uneven = min(uneven, *in_zones, key=np.sum)
        place, self.doubt = place_of(uneven), None
        if place and not (trees.is_traced(us) or _has_time_step(steps, rows[:, 2:])):
            repeat = place_of(steps == 0)
            self.doubt = (_REPEATED if repeat else _GAP).format(self.name, repeat or place)
        is_young = times.clock is not None and np.ptp(rows[:, 0]) < _TELLING_DAYS
        if len(rows) >= (_REMEMBERED if is_young else _TELLING_ROWS):
            self.end()
        self.rows, self.labels = rows[-_REMEMBERED:], labels if self.doubt else []
        return self

    def end(self) -> None:
        """No later row will show that a gap was a regular one."""
        if self.doubt:
            raise ValueError(f"{self.doubt} {_AS_THEY_ARE}")


_GAP = (
    "The rows of `{}` are unevenly spaced in time, first {}, but each would be one step. Add the "
    "absent rows as NaN, as with .asfreq or .reindex, or give the model its time step in `inputs`."
)
_REPEATED = (
    "`{}` repeats a time {}, but each row would be one step. Drop the repeats; or if it holds "
    "several series, index it by (unit, time)."
)


def is_even(times: Times) -> bool:
    """Whether each row is one step after the last, on some calendar."""
    try:
        Timeline().add(times, None).end()
    except ValueError:
        return False
    return True


def _uneven(steps: Float[np.ndarray, " T-1"], clock: np.ndarray, are_dates: bool) -> Steps:
    if not np.any(steps > 0):
        return steps == 0
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    odd = np.all(np.abs(np.array([steps, np.diff(clock)]) - usual) >= _SLACK * usual, axis=0)
    if not (are_dates and usual < 1 + _SLACK and odd.any()):
        return odd
    if usual > 1 - _SLACK:
        absent = _skips_a_day(np.round(clock - clock[0] % 1), closes_at_night=False)
    else:
        absent, closes = _skips_open_hours(clock, max(usual, _MINUTE))
        absent |= _skips_a_day(np.floor(clock), closes)
    return odd & (absent | (steps < usual))


def _skips_a_day(days: np.ndarray, closes_at_night: bool) -> Steps:
    """Trading days leave out the weekend, whichever that is, and a few holidays."""
    seen = np.unique(days := days.astype(int))
    counts = np.bincount((seen + 3) % 7, minlength=7)  # 1970 began on a Thursday
    is_open = (counts > _HOLIDAYS * counts.max()) | ((np.arange(7) < 4) & (counts.max() < _WEEKS))
    ends = ((days[:-1] + 1).astype("datetime64[D]"), days[1:].astype("datetime64[D]"))
    skipped = np.maximum(np.busday_count(*ends, weekmask=is_open), 0)
    are_few = skipped.sum() <= _HOLIDAYS * len(seen) + _LONGEST_HOLIDAY
    has_holidays = are_few and (closes_at_night or not is_open.all())
    return skipped > _LONGEST_HOLIDAY * (has_holidays or skipped.max() > _LONGEST_HOLIDAY)


def _skips_open_hours(clock: np.ndarray, width: float) -> tuple[Steps, bool]:
    """And whether some time of day is always closed. A few days may close early."""
    from scipy import ndimage

    days, rows = np.unique(np.floor(clock), return_inverse=True)
    slots, num_slots = (clock % 1 / width + 0.25).astype(int), int(1 / width + 0.25) + 1
    places, grid = rows * num_slots + slots, np.arange(len(days) * num_slots).reshape(len(days), -1)
    empty, inside = ~np.isin(grid, places), (grid > places[0]) & (grid < places[-1])
    closed = np.zeros_like(empty)
    # A weekend is so common that two of them will do.
    weekdays = [((days + 3) % 7 == k, _WEEKS, _WEEKS if k < 4 else 2) for k in range(7)]
    for alike, run, least in [(days > -np.inf, _DAYS, 2), *weekdays]:
        if alike.any():
            in_runs = ndimage.binary_opening(empty[alike], np.ones((min(run, alike.sum()), 1)))
            closed[alike] |= in_runs & (inside[alike].sum(0) >= least)
    is_night = np.diff(rows) > 0
    if len(days) == 2 and slots[0] == slots[1:][is_night][0]:  # the one night has no other
        closed.flat[places[:-1][is_night][0] : places[1:][is_night][0]] = True
    lost = np.cumsum(empty & ~closed)  # so far
    absent = (np.diff(lost[places]) > 0) | (np.diff(places) < 2)
    closes = bool(np.any(empty[:, :-1].all(0)))
    early = absent & is_night & closes & (lost[places] == lost[rows * num_slots - 1])[1:]
    return absent & ~(early & (early.sum() <= max(_HOLIDAYS * len(days), 1))), closes


def _has_time_step(steps: Float[np.ndarray, " T-1"], inputs: Float[np.ndarray, "T K"]) -> bool:
    """Whether some input rises or falls with the time since the last row, or until the next."""

    def ranks(values: np.ndarray) -> np.ndarray:
        rounded = (values / np.abs(values).max()).astype(np.float16)  # which makes ties
        return np.unique(rounded, return_inverse=True)[1]

    with np.errstate(all="ignore"):
        return len(steps) > 1 and any(
            abs(np.corrcoef(scale(steps), scale(part))[0, 1]) > _FOLLOWS
            for column in inputs.T
            for part in (column[1:], column[:-1])
            for scale in (np.asarray, ranks)
        )
