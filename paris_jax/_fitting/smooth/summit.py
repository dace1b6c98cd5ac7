"""Whole searches on a likelihood without noise, in float64 whatever the model's precision."""

import contextlib

import jax
import numpy as np

from paris_jax._fitting.maximum import Maximum
from paris_jax._fitting.simulated.wandering import filters_at
from paris_jax._fitting.smooth.exact import ExactObjective
from paris_jax._fitting.smooth.importance import correction
from paris_jax._fitting.smooth.laplace import Laplace, suits_laplace
from paris_jax._fitting.smooth.objective import Objective, OutOfReach
from paris_jax._fitting.smooth.quadrature import Quadrature, suits_quadrature
from paris_jax._fitting.smooth.search import TOLERANCE, Summit, find_summit
from paris_jax._fitting.task import Point, Task, in_float64, vector_of
from paris_jax._fitting.uncertainty import model_at, rounded_at
from paris_jax._modelling.interface import StateSpaceModel

# The nats that a corrected Laplace estimate may be expected to miss by. Its one Newton step counts
# as wrong by a share of its gain, and its curvatures may change by a share at most.
_TOLERANCE, _DOUBTED_SHARE, _MOST_BENDING = 0.1, 0.05, 0.3
# The filters that check it, their particles, and the standard errors by which they may be higher.
_NUM_FILTERS, _PARTICLES, _NUM_ERRORS = 6, 500, 4

_STILL_CLIMBING = (
    "The search stopped while still climbing. The likelihood may have no maximum, as when a "
    "variance can shrink onto a few observations: bound it from below, or try another start."
)
_NO_SLOPE = (
    "The likelihood or its gradient is not finite at the start. Check the model's methods for a "
    "root or log of zero, even in a branch of jnp.where that is not taken."
)
_ROUNDED = (
    "The estimate cannot be held in the precision of the model. Subtract the level from the data, "
    "or enable float64 before you build the model."
)


def find_exactly(task: Task, like: StateSpaceModel, start: Point) -> Maximum:
    """`task` is in float64, and `like` has the precision of the estimate."""
    with jax.enable_x64(True):
        objective = ExactObjective(task)
        return _as_maximum(objective, find_summit(objective, start), like)


def find_approximately(task: Task, like: StateSpaceModel, start: Point) -> Maximum | None:
    """By the first approximation that applies, arrives, and passes its checks."""
    with jax.enable_x64(True):
        for suits, find in ((suits_quadrature, _by_quadrature), (suits_laplace, _by_laplace)):
            with contextlib.suppress(OutOfReach):
                if suits(task):
                    return find(task, like, start)
    return None


def _by_quadrature(task: Task, like: StateSpaceModel, start: Point) -> Maximum:
    objective = Quadrature(task, model_at(task.coordinates, start, task.frame))
    summit = find_summit(objective, start)
    task.watch.begin("checking the grid")
    if not (summit.arrived and objective.confirms(summit.top)):
        raise OutOfReach
    return _as_maximum(objective, summit, like)


def _by_laplace(task: Task, like: StateSpaceModel, start: Point) -> Maximum:
    objective = Laplace(task, start)
    if not (summit := find_summit(objective, start)).arrived:
        raise OutOfReach
    task.watch.begin("importance sampling")
    found, axes = _as_maximum(objective, summit, like), summit.shape.axes
    missed = correction(objective, found.point, axes)
    curvatures = 1 + missed.curvatures
    gain = float(np.sum(missed.slopes**2 / curvatures) / 2)
    error = missed.noise + _DOUBTED_SHARE * gain
    if not (error < _TOLERANCE and np.all(np.abs(missed.curvatures) < _MOST_BENDING)):
        raise OutOfReach
    # Other likely paths would raise the likelihood, and a filter's is seldom far too high.
    task.watch.begin("checking by filters")
    heights = [a.log_likelihood for a in filters_at(task, [found.point] * _NUM_FILTERS, _PARTICLES)]
    doubt = np.hypot(np.std(heights, ddof=1) / np.sqrt(_NUM_FILTERS), missed.height_error)
    if np.mean(heights) > found.height + missed.height + _NUM_ERRORS * doubt + _TOLERANCE:
        raise OutOfReach
    return found._replace(
        point=found.point + axes @ (missed.slopes / curvatures),
        shape=found.shape._replace(axes=axes / np.sqrt(curvatures)),
        height=found.height + missed.height + gain,
        error=error,
        height_error=float(np.hypot(missed.height_error, error)),
    )


def _as_maximum(objective: Objective, summit: Summit, like: StateSpaceModel) -> Maximum:
    coordinates, (point, height, _) = objective.task.coordinates, summit.top
    status, method, failure = objective.status_at(point), objective.method, None
    rounded = np.asarray(vector_of(coordinates, in_float64(rounded_at(coordinates, point, like))))
    if not np.isfinite(height):
        failure = _NO_SLOPE
    elif not summit.arrived:
        failure = _STILL_CLIMBING
    # A singular matrix has no coordinates.
    elif np.isfinite(rounded).all() and objective(rounded).height < height - TOLERANCE:
        failure = _ROUNDED
    return Maximum(point, summit.shape, height, status, method, failure)
