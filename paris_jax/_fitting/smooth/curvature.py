"""The observed information of a likelihood without noise, and its flat directions."""

import numpy as np
from jaxtyping import Float
from scipy import linalg

from paris_jax._fitting.maximum import Shape
from paris_jax._fitting.smooth.objective import Objective, Value
from paris_jax._fitting.task import Axes, Point

# In float64, central differences of the exact gradient over this much have some eight digits. A
# second derivative by JAX would treble the time to compile.
_STEP = 1e-4
# In standard errors. A longer step is made again, a tenth as long as this, at most so many times.
_LONGEST_STEP, _MAX_RETRIES = 0.01, 6
# An axis is doubtful if its curvature is below the first figure, beside that of each coordinate
# alone, or if its standard error is over the second figure times a coordinate's size.
_WEAK, _FAR = 1e-4, 10.0
# The share of a standard error at which a doubtful axis must bend as the information says.
_PROBE = 0.1
# Curvature that is mere rounding.
_LEAST_CURVATURE = 1e-14
# A parameter is undetermined if a flat axis moves it by this share of its standard error.
_ALONG_FLAT = 0.01


def gain(here: Value, shape: Shape) -> float:
    """The nats that a Newton step would gain."""
    return float(np.sum((here.slope @ shape.axes) ** 2) / 2)


def information_at(objective: Objective, point: Point) -> Float[np.ndarray, "D D"]:
    rows = []
    for index, unit in enumerate(np.eye(len(point))):
        step = _STEP * max(1, abs(point[index]))
        for _ in range(_MAX_RETRIES):
            below, above = objective(point - step * unit), objective(point + step * unit)
            row = (below.slope - above.slope) / (2 * step)
            possible = np.isfinite(below.height + above.height)
            length = step * np.sqrt(abs(row[index])) if possible else 1
            if length <= _LONGEST_STEP:
                break
            step *= _LONGEST_STEP / 10 / length
        rows.append(row)
    return (np.array(rows) + np.array(rows).T) / 2


def shape_at(
    objective: Objective,
    here: Value,
    information: Float[np.ndarray, "D D"],
    edges: Axes,
) -> Shape:
    """Of the likelihood with the directions `edges` held."""
    bounded, own = objective.task.bounded, np.abs(np.diag(information))
    scales = 1 / np.sqrt(np.where(bounded, np.maximum(own, 1), np.where(own > 0, own, 1)))
    basis = scales[:, None] * linalg.null_space(edges.T * scales)
    curvatures, vectors = np.linalg.eigh(basis.T @ information @ basis)
    directions = basis @ vectors
    axes = directions / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))

    def is_curved(curvature: float, axis: Point) -> bool:
        if curvature < _LEAST_CURVATURE:
            return False
        if curvature > _WEAK and np.all(np.abs(axis) < _FAR * np.maximum(np.abs(here.point), 1)):
            return True
        sides = (objective(here.point + sign * _PROBE * axis).height for sign in (-1, 1))
        return bool(0.5 < (2 * here.height - sum(sides)) / _PROBE**2 < 2)

    curved = np.array(list(map(is_curved, curvatures, axes.T)), bool)
    return Shape(axes[:, curved], directions[:, ~curved], edges, _ALONG_FLAT)
