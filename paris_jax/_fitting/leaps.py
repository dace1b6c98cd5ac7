"""Long moves in one coordinate, to be judged by the likelihood alone.

Far from the maximum its slope misleads. A state takes up a level that is off, by a persistence
that runs to 1, and from there the way back is a long and narrow ridge.
"""

import numpy as np

from paris_jax._fitting.task import Point, Task

# What a leap adds to a coordinate, and what it multiplies a plain number by. Each spans 1e4.
_SHIFTS, _FACTORS = np.array([1.0, 3, 6, 9]), np.array([1e-4, 1e-2, 0.3, 3, 1e2, 1e4])
# Several coordinates may be off, each by more than one leap.
MAX_LEAPS = 12


def leaps_from(task: Task, point: Point, index: int, way: float) -> list[Point]:
    """The nearest first. None goes toward an end of a range that has two."""
    values = point[index] + way * _SHIFTS
    if not task.bounded[index]:
        values = np.append(values, point[index] * _FACTORS)
    if np.all(np.isfinite(task.ranges[:, index])):
        values = values[np.abs(values) <= max(abs(point[index]), 1)]
    ahead = np.unique(way * values[way * (values - point[index]) > 0])
    return [moved(point, index, way * value) for value in ahead]


def moved(point: Point, index: int, value: float) -> Point:
    return np.where(np.arange(len(point)) == index, value, point)
