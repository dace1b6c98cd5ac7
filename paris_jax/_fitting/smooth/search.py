"""The maximum of a likelihood without noise.

Leaps find the scale, and BFGS climbs. The information then shows whether it has arrived, or has
stalled on a saddle or on the level ground near the end of a range; and mirror images show a wrong
sign. If it must go on, the information sets its units.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from paris_jax._fitting.leaps import MAX_LEAPS, leaps_from, moved
from paris_jax._fitting.maximum import Shape
from paris_jax._fitting.smooth.curvature import gain, information_at, shape_at
from paris_jax._fitting.smooth.edges import examine, first_change, level_lines
from paris_jax._fitting.smooth.objective import Objective, Value
from paris_jax._fitting.task import Axes, Point

# In nats: what is left when the search stops, and the most that may be left if it converged.
_AIM, TOLERANCE = 1e-7, 1e-3
# Easy problems take one round, and a start that is wrong by many powers of ten a handful.
_MAX_ROUNDS = 20
# Steps of BFGS in a round, beside as many as five for each coordinate. Its memory then goes stale.
_ROUND_STEPS = 60
# The slope a step in the logarithm of a variance that is off by a factor of two or so.
_FAR_OFF = 0.3


class Summit(NamedTuple):
    top: Value
    shape: Shape
    arrived: bool


def find_summit(objective: Objective, start: Point) -> Summit:
    watch, bounded = objective.task.watch, objective.task.bounded
    watch.begin("finding the scale")
    here = leap(objective, objective(start))
    units = np.eye(len(start))
    for rounds in range(_MAX_ROUNDS):
        watch.begin("climbing")
        before, here = here, climb(objective, here, units)
        watch.begin("measuring the curvature")
        information = information_at(objective, here.point)
        best, outward = here, []
        for line in level_lines(objective, information):
            best, edge = examine(objective, best, line)
            outward += [] if edge is None else [edge]
        edges = np.reshape(outward, (-1, len(start))).T
        shape = shape_at(objective, here, information, edges)
        for direction in (*shape.flat.T, *-shape.flat.T):
            best = _higher(best, first_change(objective, best, direction))
        for index in np.flatnonzero(objective.task.ranges[0] < 0).tolist():
            best = _higher(best, objective(moved(here.point, index, -here.point[index])))
        left = max(gain(here, shape), best.height - here.height)
        summit = Summit(here, shape, left < TOLERANCE)
        if left < _AIM or (rounds and best.height - before.height < _AIM):
            break
        here, units = best, np.hstack([_within_reach(shape.axes, bounded), shape.flat])
        units = np.hstack([units, edges]) if left > TOLERANCE else units
    return summit


def leap(objective: Objective, here: Value) -> Value:
    """While some scale is far off, the best of the leaps that go uphill."""
    task = objective.task
    for _ in range(MAX_LEAPS):
        if np.all(np.abs(here.slope[task.bounded]) < _FAR_OFF * task.num_steps):
            break
        best = here
        for index in np.flatnonzero(here.slope):
            last = here
            for point in leaps_from(task, here.point, int(index), np.sign(here.slope[index])):
                if (value := objective(point, afar=True)).height < last.height:
                    break
                best, last = _higher(best, value), value
        if best is here:
            break
        here = best
    return here


def _higher(value: Value, other: Value | None) -> Value:
    return value if other is None or other.height <= value.height else other


def _within_reach(axes: Axes, bounded: np.ndarray) -> Axes:
    """No longer than 1 in any logarithm, where a quadratic says little."""
    return axes / np.max(np.abs(axes[bounded]), axis=0, initial=1)


def climb(objective: Objective, start: Value, units: Axes) -> Value:
    best = reached = start

    def loss(move: Point) -> tuple[float, Point]:
        nonlocal best
        value = objective(start.point + units @ move) if move.any() else start
        best = _higher(best, value)
        # The line search cannot step back from an infinity.
        fall = start.height - value.height if np.isfinite(value.height) else 1.0
        return fall, -value.slope @ units

    def stop_when_level(move: Point) -> None:
        nonlocal reached
        if best.height - reached.height < _AIM:
            raise StopIteration
        reached = best

    if np.isfinite(start.height) and units.size:
        options = {"gtol": 0, "maxiter": _ROUND_STEPS + 5 * units.shape[1]}
        origin = np.zeros(units.shape[1])
        with np.errstate(all="ignore"):
            optimize.minimize(
                loss, origin, method="BFGS", jac=True, callback=stop_when_level, options=options
            )
    return best
