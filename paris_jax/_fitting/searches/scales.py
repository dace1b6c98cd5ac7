"""A search over scales: long moves in one coordinate, judged by the likelihood alone.

Far from the maximum, the score misleads. If a level is far off, for one, the state makes up for it
by a persistence near 1, and from there the way back is a long and narrow ridge.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from paris_jax._fitting.maximum import Point
from paris_jax._fitting.problem import FitProblem

# What a move adds to a coordinate, and what it multiplies a plain number by. Each spans 1e4.
_SHIFTS, _FACTORS = np.array([1.0, 3, 6, 9]), np.array([1e-4, 1e-2, 0.3, 3, 1e2, 1e4])
# Several coordinates may be off, each by more than one move.
_MAX_MOVES = 12


def search_scales(likelihood: Any, here: Any, rays_from: Callable[[Any], list[list[Point]]]) -> Any:
    """Follow each ray while the likelihood does not fall, go to the best point, and repeat.

    It serves a `Likelihood` and its `Value`, or a `ParticleLikelihood` and its `Replicates`.
    """
    for _ in range(_MAX_MOVES):
        best = here
        for points in rays_from(here):
            last = here
            for point in points:
                if (value := likelihood(point, distant=True)).is_below(last):
                    break
                best, last = value if best.is_below(value) else best, value
        if best is here:
            break
        here = best
        likelihood.problem.progress.reached(here.point, here.log_likelihood)
    return here


def ray(problem: FitProblem, point: Point, index: int, way: float) -> list[Point]:
    """Ever further along one coordinate, but never toward an end of a range that has two."""
    values = point[index] + way * _SHIFTS
    if not problem.is_log[index]:
        values = np.append(values, point[index] * _FACTORS)
    if np.all(np.isfinite(problem.ranges[:, index])):
        values = values[np.abs(values) <= max(abs(point[index]), 1)]
    ahead = np.unique(way * values[way * (values - point[index]) > 0])
    return [_with(point, index, way * value) for value in ahead]


def sign_flips(problem: FitProblem, point: Point) -> list[Point]:
    """The point with the other sign in each parameter that may have either."""
    signed = (problem.ranges[0] < 0) & (point != 0)
    return [_with(point, index, -point[index]) for index in np.flatnonzero(signed).tolist()]


def _with(point: Point, index: int, value: float) -> Point:
    return np.where(np.arange(len(point)) == index, value, point)
