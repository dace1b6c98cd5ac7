"""Maxima at the end of a parameter's range.

The coordinates put such an end infinitely far away, where the likelihood is level whether or not it
is highest there. Only its values further in tell the two apart.
"""

import numpy as np
from jaxtyping import Float

from paris_jax._fitting.smooth.objective import Objective, Value
from paris_jax._fitting.task import Point
from paris_jax._fitting.uncertainty import jacobians
from paris_jax._modelling.constraints import Probabilities
from paris_jax._modelling.parameters import describe_leaves

# With more curvature along its logarithm, a parameter is clearly away from its ends.
_LEVEL = 0.05
# A move outward, in logarithms, and the nats that it may lose at an edge.
_OUTWARD, _NO_LOSS = 4.0, 1e-6
# Nats that are a real change, and the longest move in logarithms in which one is looked for.
_NOTICED, _LONGEST_MOVE = 1e-3, 512


def level_lines(
    objective: Objective, information: Float[np.ndarray, "D D"]
) -> Float[np.ndarray, "lines D"]:
    """The directions that take one entry alone toward an end, and have next to no curvature."""
    size, frame = len(information), objective.task.frame
    lines = [np.eye(size)[objective.task.bounded]]
    parameters = [leaf for leaf in describe_leaves(frame) if leaf.is_parameter]
    slopes = jacobians(objective.task.coordinates, np.zeros(size), frame)
    for leaf, slope in zip(parameters, slopes, strict=True):
        if isinstance(leaf.constraint, Probabilities):
            # The last of a row falls as all the odds against it rise.
            rows = np.any(np.asarray(slope) != 0, axis=-2).reshape(-1, size)
            lines.append(rows[rows.sum(axis=1) > 1])
    every = np.concatenate(lines)
    return every[np.abs(np.sum(every @ information * every, axis=1)) < _LEVEL]


def examine(objective: Objective, here: Value, line: Point) -> tuple[Value, Point | None]:
    """The highest point found along a line, and the direction of the edge if `here` is at one."""
    sides = [(objective(here.point + _OUTWARD * way), way) for way in (line, -line)]
    best = max([here, *(value for value, _ in sides)], key=lambda value: value.height)
    if best.height > here.height + _NOTICED:
        return best, None
    for value, outward in sorted(sides, key=lambda side: -side[0].height):
        if value.height > here.height - _NO_LOSS and here.point @ outward > -_LONGEST_MOVE:
            inner = first_change(objective, here, -outward)
            if inner is not None and inner.height > here.height:
                return inner, None
            if inner is not None and np.isfinite(inner.height):
                beyond = first_change(objective, here, outward)
                if beyond is not None and beyond.height > here.height:
                    return beyond, None
                if beyond is None or not np.isfinite(beyond.height):
                    return here, outward
    return here, None


def first_change(objective: Objective, here: Value, direction: Point) -> Value | None:
    """The nearest whole step at which the height has noticeably changed, or the top of its rise."""

    def at(steps: int) -> Value:
        return objective(here.point + steps * direction)

    def is_level(value: Value) -> bool:
        return abs(value.height - here.height) < _NOTICED

    near, far = 0, 1
    while is_level(found := at(far)):
        if far >= _LONGEST_MOVE:
            return None
        near, far = far, 2 * far
    while far - near > 1:
        if is_level(value := at(middle := (near + far) // 2)):
            near = middle
        else:
            far, found = middle, value
    while found.height > here.height and (value := at(far + 1)).height > found.height + _NOTICED:
        far, found = far + 1, value
    return found
