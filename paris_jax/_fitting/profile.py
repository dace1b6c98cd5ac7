"""The likelihood along one entry, maximised over the others."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from paris_jax._data.series import Series
from paris_jax._fitting.outcome import Outcome, Point
from paris_jax._fitting.problem import in_float64, vector_of
from paris_jax._fitting.progress import Visit
from paris_jax._fitting.uncertainty import Surroundings, jacobian_at, rounded_at
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.entries import Entries, entries_of
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.intervals import intervals, nearness, ranges_of
from paris_jax._numerics.arguments import check_choice, normal_reach, warn

# In standard errors: the default values, which reach past a 95% interval that is lopsided.
_STEPS = np.array([-3, -2, -1, 1, 2, 3.0])
# In standard errors: gaps between two values, across which interpolation is good, and a guess.
_CLOSE_GAP, _WIDEST_GAP = 0.6, 3.0
# A bracket for a value doubles so often: from a standard error to far past any range.
_MAX_DOUBLINGS = 60
# Values added on each side. The first step off an edge, as a share of the estimate, and the factor
# by which steps grow while nothing changes. With so little of the way left, the range has ended.
_MOST_ADDED, _FIRST_STEP, _GROWTH, _AT_THE_END = 20, 0.01, 30, 1e-3


@dataclasses.dataclass(frozen=True)
class Profile:
    """The highest log-likelihood at each of the `values` of an entry, among them its estimate.

    Attributes:
        errors: The Monte Carlo error of each log-likelihood.
        fits: The `Fit` at each value, whose `converged` says whether it is the highest.

    Example:
        >>> curve = pj.fit(key, model, ys, progress=False).profile("a", [0.6, 0.9])
        >>> len(curve.values)
        3
    """

    name: str
    values: Float[np.ndarray, " n"]
    log_likelihoods: Float[np.ndarray, " n"]
    errors: Float[np.ndarray, " n"]
    fits: tuple[Any, ...] = dataclasses.field(repr=False)
    _range: tuple[float, float] = dataclasses.field(repr=False, default=(-np.inf, np.inf))

    @property
    def maximum(self) -> float:
        return float(self.log_likelihoods.max())

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The likelihood-ratio interval. An end that `values` do not reach is that of the range."""
        reach = normal_reach(level)
        # The root of the deviance is nearly straight.
        roots = np.sqrt(2 * np.minimum(self.maximum - self.log_likelihoods, 1e6))
        roots *= np.sign(np.arange(len(roots)) - np.argmin(roots))
        inside = np.flatnonzero(np.abs(roots) < reach)
        if len(roots) == 1:
            return self._range
        curve = scipy.interpolate.PchipInterpolator(self.values, roots)

        def end(last: int, way: int) -> float:
            if not 0 <= last + way < len(roots):
                return self._range[way > 0]
            ends = self.values[[last, last + way]]
            if abs(roots[last + way] - roots[last]) > _WIDEST_GAP:
                warn(f"An end of the interval is rough. Add `values` between {np.sort(ends)}.")
            return scipy.optimize.brentq(lambda value: abs(curve(value)) - reach, *ends)

        return end(inside[0], -1), end(inside[-1], 1)


class Refit(NamedTuple):
    """What a fit keeps for profiles and forecasts. `holding` fits with one more entry frozen."""

    coordinates: Coordinates
    outcome: Outcome
    near: Surroundings
    frozen: tuple[str, ...]
    holding: Callable[[StateSpaceModel, str], Any]
    data: list[Series]
    per_unit: tuple[str, ...]
    visits: list[Visit]
    prior: Any
    is_robust: bool
    times: Any


def intervals_of(fit: Any, level: float) -> tuple[Entries, ...]:
    """Near an end of its range no scale makes an entry's likelihood quadratic, so it is profiled.

    With particles, or for each unit of a panel, that would take too long. Nor is a profile robust.
    """
    values, errors = entries_of(fit.model), np.sqrt(np.diag(fit.covariance))
    ranges = ranges_of((refit := fit.internals).coordinates, fit.model)
    low, high = intervals(values, errors, normal_reach(level), *ranges)
    if fit.smoother.deterministic and not (refit.outcome.interruption or refit.is_robust):
        for k in np.flatnonzero(nearness(values, errors, *ranges)):
            name = fit.names[k]
            if (np.isfinite(errors[k]) or name in fit.edge) and not _is_own(fit, name):
                low[k], high[k] = profile_of(fit, name, (), level).interval(level)
    return low, high


def _is_own(fit: Any, name: str) -> bool:
    return re.split(r"[.\[]", name)[0] in fit.internals.per_unit


def profile_of(fit: Any, name: str, values: Any, level: float | None = None) -> Profile:
    """With a `level`, it adds the values that such an interval needs."""
    coordinates, near, refit = fit.internals.coordinates, fit.internals.near, fit.internals.holding
    variances = np.diag(fit.covariance)
    free = {a.replace(" ", ""): a for a, v in zip(fit.names, variances, strict=True) if v > 0}
    name = free.get(str(name).replace(" ", ""), name)
    check_choice(
        "name", name, list(free.values()), " A profile is of one entry that is not frozen."
    )
    if _is_own(fit, name):
        raise ValueError(
            f"`name` is {name!r}, which belongs to one unit. Profile a shared parameter, or fit "
            "that unit's series alone."
        )
    index = fit.names.index(name)
    gradient = jacobian_at(coordinates, near.point, fit.model)[index]
    axes = near.axes
    determined = np.isfinite(variances[index])
    # The line along which the others are expected to follow it.
    line = axes @ (gradient @ axes) / np.sqrt(variances[index]) if determined else np.sign(gradient)

    def entry_at(point: Point) -> float:
        return entries_of(rounded_at(coordinates, point, fit.model))[index]

    if values is None:
        if not (determined or name in fit.edge):
            raise ValueError(f"{name} has no standard error to set a range by. Give `values`.")
        values, level = [entry_at(near.point + t * line) for t in _STEPS if determined], 0.95
    values, estimate = np.unique(np.asarray(values, float)), entries_of(fit.model)[index]
    for value in values:  # before any long search
        _moved_to(value, entry_at, near.point, line)

    fits, points = {estimate: fit}, {estimate: near.point}

    def add(value: float) -> None:
        """From the nearest fit on the way back to the estimate."""
        between = (a for a in points if min(value, estimate) <= a <= max(value, estimate))
        point = points[min(between, key=lambda a: abs(a - value))]
        start = rounded_at(coordinates, _moved_to(value, entry_at, point, line), fit.model)
        fits[value] = found = refit(start, name)
        with jax.enable_x64(True):
            last = np.asarray(vector_of(coordinates, in_float64(found.model)))
        points[value] = last if np.all(np.isfinite(last)) else point

    for value in sorted(set(values) - {estimate}, key=lambda a: abs(a - estimate)):
        add(value)
    low, high = (float(ends[index]) for ends in ranges_of(coordinates, fit.model))
    for end in (low, high) if level else ():
        for _ in range(_MOST_ADDED):
            if (value := _next_value(fits, estimate, end, level)) is None:
                break
            add(value)
    places, ordered = zip(*sorted(fits.items()), strict=True)
    rows = np.transpose([(a.internals.outcome.value, a.log_likelihood_error) for a in ordered])
    return Profile(name, np.array(places), rows[0], rows[1], ordered, (low, high))


def _next_value(fits: dict[float, Any], estimate: float, end: float, level: Any) -> float | None:
    """Between the estimate and this end of its range, a value that the interval still needs."""
    side = [a for a in fits if min(estimate, end) <= a <= max(estimate, end)]
    side.sort(key=lambda a: abs(a - estimate))
    values = np.array([fits[a].internals.outcome.value for a in side])
    drops = values[0] - values
    roots = np.sqrt(2 * np.maximum(drops, 0))
    if len(beyond := np.flatnonzero(roots > normal_reach(level))):
        first = beyond[0]
        is_noisy = not fits[estimate].smoother.deterministic  # each fit is then costly, and rough
        is_close = roots[first] - roots[first - 1] < (_WIDEST_GAP / 2 if is_noisy else _CLOSE_GAP)
        return None if is_close else (side[first - 1] + side[first]) / 2
    room, gone = abs(end - side[-1]), abs(side[-1] - estimate)
    step = max(gone, _FIRST_STEP * (abs(estimate) or 1)) * (_GROWTH if roots[-1] < 0.1 else 1)
    if room < _AT_THE_END * (gone or 1):
        return None
    return side[-1] + np.sign(end - estimate) * min(step, (1 - 1 / _GROWTH) * room)


def _moved_to(value: float, entry_at: Callable[[Point], float], point: Point, line: Point) -> Point:
    def miss(steps: float) -> float:
        return entry_at(point + steps * line) - value

    if miss(0) == 0:
        return point
    with np.errstate(over="ignore"):
        for steps in -np.sign(miss(0)) * 2.0 ** np.arange(_MAX_DOUBLINGS):
            if miss(steps) * miss(0) <= 0:
                return point + scipy.optimize.brentq(miss, 0, steps) * line
    raise ValueError(f"`values` holds {value}, which the entry cannot take. Keep inside its range.")
