"""Maxima at the end of a parameter's range.

The coordinates put such an end infinitely far away, where the likelihood is level whether or not it
is highest there. Only its values further in tell the two apart.
"""

import numpy as np
from jaxtyping import Float

from paris_jax._fitting.likelihoods.deterministic import Likelihood, Value
from paris_jax._fitting.maximum import Matrix, Point
from paris_jax._fitting.problem import FitProblem
from paris_jax._fitting.uncertainty import jacobians
from paris_jax._modelling.constraints import Probabilities
from paris_jax._modelling.parameters import describe_leaves

# With more curvature along its logarithm, a parameter is clearly away from its ends.
_LEVEL = 0.05
# A move outward, in logarithms, and the nats that it may lose at an edge.
_OUTWARD, _NO_LOSS = 4.0, 1e-6
# Nats that are a real change, and the longest move in logarithms in which one is looked for.
_NOTICED, _LONGEST_MOVE = 1e-3, 512


def edge_candidates(problem: FitProblem, information: Matrix) -> Float[np.ndarray, "lines D"]:
    """The directions that take one entry alone toward an end, and have next to no curvature."""
    size, frame = len(information), problem.frame
    lines = [np.eye(size)[problem.is_log]]
    parameters = [leaf for leaf in describe_leaves(frame) if leaf.is_parameter]
    blocks = jacobians(problem.coordinates, np.zeros(size), frame)
    for leaf, block in zip(parameters, blocks, strict=True):
        if isinstance(leaf.constraint, Probabilities):
            # The last of a row falls as all the odds against it rise.
            rows = np.any(np.asarray(block) != 0, axis=-2).reshape(-1, size)
            lines.append(rows[rows.sum(axis=1) > 1])
    every = np.concatenate(lines)
    return every[np.abs(np.sum(every @ information * every, axis=1)) < _LEVEL]


def examine(likelihood: Likelihood, here: Value, line: Point) -> tuple[Value, Point | None]:
    """The highest point found along a line, and the direction of the edge if `here` is at one."""
    sides = [(likelihood(here.point + _OUTWARD * way), way) for way in (line, -line)]
    best = max([here, *(value for value, _ in sides)], key=lambda value: value.log_likelihood)
    if best.log_likelihood > here.log_likelihood + _NOTICED:
        return best, None
    for value, outward in sorted(sides, key=lambda side: -side[0].log_likelihood):
        is_level = value.log_likelihood > here.log_likelihood - _NO_LOSS
        if is_level and here.point @ outward > -_LONGEST_MOVE:
            inner = first_change(likelihood, here, -outward)
            if inner is not None and here.is_below(inner):
                return inner, None
            if inner is not None and np.isfinite(inner.log_likelihood):
                beyond = first_change(likelihood, here, outward)
                if beyond is None or not np.isfinite(beyond.log_likelihood):
                    return here, outward
    return here, None


def first_change(likelihood: Likelihood, here: Value, direction: Point) -> Value | None:
    """The nearest whole step at which the likelihood has changed, or the end of its rise there."""

    def at(steps: int) -> Value:
        return likelihood(here.point + steps * direction)

    def is_level(value: Value) -> bool:
        return abs(value.log_likelihood - here.log_likelihood) < _NOTICED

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
    while here.is_below(found):
        if not (value := at(far + 1)).log_likelihood > found.log_likelihood + _NOTICED:
            break
        far, found = far + 1, value
    return found
