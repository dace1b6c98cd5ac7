"""The observed information of a deterministic likelihood, and its flat directions."""

import numpy as np

from paris_jax._fitting.likelihoods.deterministic import Likelihood, Value
from paris_jax._fitting.maximum import (
    NO_CURVATURE,
    WEAK_CURVATURE,
    Axes,
    Curvature,
    Matrix,
    Point,
    principal_axes,
)

# In float64, central differences of the exact gradient over this much have some eight digits. A
# second derivative by JAX would treble the time to compile.
_STEP = 1e-4
# In standard errors. A longer step is made again, a tenth as long as this, at most so many times.
_LONGEST_STEP, _MAX_RETRIES = 0.01, 6
# An axis is doubtful if its curvature is weak, or its standard error over this many times a
# coordinate's size. It must then bend as the information says, at this share of a standard error.
_FAR, _PROBE = 10.0, 0.1


def information_at(likelihood: Likelihood, point: Point) -> Matrix:
    rows = []
    for index, unit in enumerate(np.eye(len(point))):
        step = _STEP * max(1, abs(point[index]))
        for _ in range(_MAX_RETRIES):
            below, above = likelihood(point - step * unit), likelihood(point + step * unit)
            row = (below.score - above.score) / (2 * step)
            possible = np.isfinite(below.log_likelihood + above.log_likelihood)
            length = step * np.sqrt(abs(row[index])) if possible else 1
            if length <= _LONGEST_STEP:
                break
            step *= _LONGEST_STEP / 10 / length
        rows.append(row)
    return (np.array(rows) + np.array(rows).T) / 2


def curvature_at(
    likelihood: Likelihood, here: Value, information: Matrix, edges: Axes
) -> Curvature:
    """Of the likelihood with the directions `edges` held."""
    curvatures, directions = principal_axes(information, likelihood.problem.is_log, edges)
    axes = directions / np.sqrt(np.maximum(np.abs(curvatures), NO_CURVATURE))

    def is_curved(curvature: float, axis: Point) -> bool:
        if curvature < NO_CURVATURE:
            return False
        is_near = np.all(np.abs(axis) < _FAR * np.maximum(np.abs(here.point), 1))
        if curvature > WEAK_CURVATURE and is_near:
            return True
        sides = (likelihood(here.point + sign * _PROBE * axis).log_likelihood for sign in (-1, 1))
        return bool(0.5 < (2 * here.log_likelihood - sum(sides)) / _PROBE**2 < 2)

    curved = np.array(list(map(is_curved, curvatures, axes.T)), bool)
    return Curvature(axes[:, curved], directions[:, ~curved], edges)
