"""The choice of a method: exact, an approximation, the score from particles, or simulation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from paris_jax._exact.exact import Exact, why_not_exact
from paris_jax._fitting.maximum import Maximum, is_clearly_higher
from paris_jax._fitting.scored.approach import approach
from paris_jax._fitting.scored.refinement import refine
from paris_jax._fitting.scored.tuning import Freedom, first_evaluator
from paris_jax._fitting.simulated.search import find_without_score
from paris_jax._fitting.smooth.summit import find_approximately, find_exactly
from paris_jax._fitting.task import Point, Task, in_float64
from paris_jax._smoothing.genealogy import PathSpace
from paris_jax._sweeping.panels import read_several


class Request(NamedTuple):
    """The user's data and wishes, as given."""

    ys: Any
    inputs: Any
    smoother: Any
    num_particles: int | None


def find_maximum(task: Task, request: Request) -> Maximum:
    precise, is_exact = _in_float64(task, request)

    def search(start: Point) -> Maximum:
        if precise is not None and is_exact:
            return find_exactly(precise, task.frame, start)
        return _without_exact_filter(task, precise, request, start)

    found = search(task.start)
    if found.method.startswith("iterated") or not (signs := _signs_to_try(task, found)).any():
        return found
    again = search(np.where(signs, -task.start, task.start))
    return again if is_clearly_higher(again, found) else found


def _signs_to_try(task: Task, found: Maximum) -> np.ndarray:
    """A coefficient of the wrong sign drives its noise to zero, and is then undetermined."""
    axes, flat, edges, share = found.shape
    undetermined = np.linalg.norm(flat, axis=1) > share * np.linalg.norm(axes, axis=1)
    signed = (task.ranges[0] < 0) & (task.start != 0)
    return undetermined & signed & bool(edges.size or flat.shape[1] > 1)


def _without_exact_filter(
    task: Task, precise: Task | None, request: Request, start: Point
) -> Maximum:
    if precise is not None and (found := find_approximately(precise, task.frame, start)):
        return found
    best = task.watch.best
    given = request.smoother
    if (evaluate := first_evaluator(task, given, start)) is None:
        return find_without_score(task, request.num_particles)
    freedom = Freedom(
        proposal=given is None,
        memory=not isinstance(given, PathSpace),
        num_particles=request.num_particles if given is None else given.num_particles,
    )
    near = approach(evaluate, start, freedom)
    # The approximations may have failed only because the start was far off.
    was_far = best is None or near.height > best[1] + near.slack
    if precise and was_far and (found := find_approximately(precise, task.frame, near.point)):
        return found
    return refine(evaluate, near, freedom)


def _in_float64(task: Task, request: Request) -> tuple[Task | None, bool]:
    """The task for a search without particles, if there may be one; and whether that is exact."""
    demanded = isinstance(request.smoother, Exact)
    if request.smoother is not None and not demanded:
        return None, False
    try:
        with jax.enable_x64(True):
            trial = dataclasses.replace(task, frame=in_float64(task.frame))
            is_exact = demanded or why_not_exact(trial.frame, task.first_input) is None
            if not is_exact and request.num_particles is not None:
                return None, False
            trial.data = read_several(trial.frame, request.ys, request.inputs)
            return trial, is_exact
    except (TypeError, ValueError):  # a model that insists on 32 bits keeps its particles
        if demanded:
            raise
        return None, False
