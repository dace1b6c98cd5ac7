"""The maximum of an exact likelihood.

BFGS climbs. The information then shows whether it has arrived, or has stalled on a saddle or on the
level ground near the end of a range. If it must go on, the information sets its units.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from paris_jax._fitting.curvature import Shape, information_at, shape_at
from paris_jax._fitting.edges import bounded_coordinates, examine, first_change, level_lines
from paris_jax._fitting.objective import Objective, Value
from paris_jax._fitting.task import Axes, Point

# In nats: what is left when the search stops, and the most that may be left if it converged.
_AIM, TOLERANCE = 1e-7, 1e-3
# Easy problems take one round, and a start that is wrong by many powers of ten a handful.
_MAX_ROUNDS = 20
# Steps of BFGS in a round, beside as many as five for each coordinate. Its memory then goes stale.
_ROUND_STEPS = 60


class Summit(NamedTuple):
    """`edges` holds the directions in which the maximum is at an end of the range."""

    top: Value
    shape: Shape
    edges: Axes
    arrived: bool


def find_summit(objective: Objective, start: Point) -> Summit:
    here, bounded = objective(start), bounded_coordinates(objective)
    units = np.eye(len(start))
    for rounds in range(_MAX_ROUNDS):
        before, here = here, _climb(objective, here, units)
        information = information_at(objective, here.point)
        best, outward = here, []
        for line in level_lines(objective, information):
            best, edge = examine(objective, best, line)
            outward += [] if edge is None else [edge]
        edges = np.reshape(outward, (-1, len(start))).T
        shape = shape_at(objective, here, information, bounded, edges)
        for direction in (*shape.flat.T, *-shape.flat.T):
            best = _higher(best, first_change(objective, best, direction))
        left = max(shape.gain(here), best.height - here.height)
        summit = Summit(here, shape, edges, left < TOLERANCE)
        if left < _AIM or (rounds and best.height - before.height < _AIM):
            break
        here, units = best, np.hstack([_within_reach(shape.axes, bounded), shape.flat])
        units = np.hstack([units, edges]) if left > TOLERANCE else units
    return summit


def _higher(value: Value, other: Value | None) -> Value:
    return value if other is None or other.height <= value.height else other


def _within_reach(axes: Axes, bounded: np.ndarray) -> Axes:
    """No longer than 1 in any logarithm, where a quadratic says little."""
    return axes / np.max(np.abs(axes[bounded]), axis=0, initial=1)


def _climb(objective: Objective, start: Value, units: Axes) -> Value:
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
