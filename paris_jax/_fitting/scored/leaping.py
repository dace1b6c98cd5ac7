"""Leaps with particles. Likelihoods so far apart differ by much more than their noise."""

import numpy as np
from jaxtyping import Bool

from paris_jax._fitting.leaps import leaps_from, moved
from paris_jax._fitting.scored.evaluation import Evaluation, Evaluator
from paris_jax._fitting.scored.geometry import Survey
from paris_jax._fitting.task import Point

# A coordinate is far off if its increments have a mean of this share of their root mean square.
_ONE_SIDED = 0.4
# It is on level ground if it is a logarithm with a standard error above this.
_LEVEL = 1.0
# In standard deviations: what chance alone may show of either.
_BY_CHANCE = 3.0


def far_off(here: Survey) -> Bool[np.ndarray, " D"]:
    increments = here.evaluations[0].increments
    one_sided = np.abs(increments.mean(0)) > _ONE_SIDED * np.sqrt(np.mean(increments**2, 0))
    return one_sided & (np.abs(here.score) > _BY_CHANCE * np.linalg.norm(increments, axis=0))


def on_level_ground(evaluate: Evaluator, here: Survey) -> Bool[np.ndarray, " D"]:
    """By the products of two sweeps' increments, which their noise does not enter."""
    first, second = (evaluation.increments for evaluation in here.evaluations[:2])
    own, shared = np.sum(first**2, axis=0), np.sum(first * second, axis=0)
    return evaluate.task.bounded & (shared < _LEVEL**-2 + _BY_CHANCE * own / np.sqrt(len(first)))


def leap(evaluate: Evaluator, here: Survey, mirrored: bool) -> Survey | None:
    """The best of the leaps, if it is clearly higher. Mirror images find a wrong sign."""
    task, point, points = evaluate.task, here.point, []
    far, level = far_off(here), on_level_ground(evaluate, here)
    for index, value in enumerate(point):
        if far[index]:
            points += leaps_from(task, point, index, np.sign(here.score[index]))
        elif level[index]:
            points += [a for way in (-1, 1) for a in leaps_from(task, point, index, way)[1:]]
        if (far[index] or mirrored) and value and task.ranges[0, index] < 0:
            points.append(moved(point, index, -value))
    if not points:
        return None

    def rank(pair: tuple[Point, Evaluation]) -> tuple[int, float]:
        return -pair[1].lost_steps, pair[1].log_likelihood

    best, evaluation = max(zip(points, evaluate(points), strict=True), key=rank)
    if not here.is_worse_than(Survey(best, [evaluation])):
        return None
    there = Survey.of(evaluate, best)
    return there if here.is_worse_than(there) else None
