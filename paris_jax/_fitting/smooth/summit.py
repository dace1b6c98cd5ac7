"""Whole searches on a likelihood without noise, in float64 whatever the model's precision."""

import contextlib

import jax
import numpy as np

from paris_jax._fitting.maximum import Maximum, log_mean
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
# Nats a step that Laplace's method may miss. Volatilities and counts stay under half of this. Heavy
# tails and other modes, which the draws see only in part, give over twice as much.
_MOST_A_STEP = 0.012
# However noisy, an unbiased likelihood is too high by so many nats once in 50 times at most.
_MARKOV = 4.0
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
    with jax.enable_x64(True), contextlib.suppress(OutOfReach):
        if gridded := suits_quadrature(task):
            with contextlib.suppress(OutOfReach):
                return _by_quadrature(task, like, start)
        if not suits_laplace(task):
            return None
        objective = Laplace(task, start)
        if not (summit := find_summit(objective, start)).arrived:
            return None
        if gridded:  # no grid may have served a start that was far off
            with contextlib.suppress(OutOfReach):
                return _by_quadrature(task, like, summit.top.point)
        return _corrected(objective, _as_maximum(objective, summit, like))
    return None


def _by_quadrature(task: Task, like: StateSpaceModel, start: Point) -> Maximum:
    objective = Quadrature(task, model_at(task.coordinates, start, task.frame))
    summit = find_summit(objective, start)
    task.watch.begin("checking the grid")
    if not (summit.arrived and objective.confirms(summit.top)):
        raise OutOfReach
    return _as_maximum(objective, summit, like)


def _corrected(objective: Laplace, found: Maximum) -> Maximum:
    task, axes = objective.task, found.shape.axes
    task.watch.begin("importance sampling")
    missed = correction(objective, found.point, axes)
    curvatures = 1 + missed.curvatures
    gain = float(np.sum(missed.slopes**2 / curvatures) / 2)
    error = missed.noise + _DOUBTED_SHARE * gain
    slight = abs(missed.height) < _MOST_A_STEP * task.num_steps
    if not (slight and error < _TOLERANCE and np.all(np.abs(missed.curvatures) < _MOST_BENDING)):
        raise OutOfReach
    task.watch.begin("checking by filters")
    if _filters_find_more(task, found.point, found.height + missed.height, missed.height_error):
        raise OutOfReach
    return found._replace(
        point=found.point + axes @ (missed.slopes / curvatures),
        shape=found.shape._replace(axes=axes / np.sqrt(curvatures)),
        height=found.height + missed.height + gain,
        error=error,
        height_error=float(np.hypot(missed.height_error, error)),
    )


def _filters_find_more(task: Task, point: Point, height: float, error: float) -> bool:
    """Other likely paths would raise the likelihood, and a filter's is seldom far too high."""
    passes = filters_at(task, [point] * _NUM_FILTERS, _PARTICLES)
    heights = np.array([passed.log_likelihood for passed in passes])
    doubt = min(_NUM_ERRORS * np.std(heights, ddof=1) / np.sqrt(_NUM_FILTERS), _MARKOV)
    return log_mean(heights) > height + np.hypot(doubt, _NUM_ERRORS * error) + _TOLERANCE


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
