"""BHHH steps: Newton's, with the outer product of the score's increments for the Hessian."""

import numpy as np

from paris_jax._fitting.scored.evaluation import Evaluator
from paris_jax._fitting.scored.geometry import Survey
from paris_jax._fitting.task import Point, Task

# How far a quadratic is trusted: a fixed reach, and a share of the coordinate's size. So a plain
# number may double, or pass zero.
_REACH, _SHARE_OF_A_LOG, _SHARE_OF_A_NUMBER = 1.0, 0.25, 1.0
# A step that did harm shrinks by this factor. One that left over half its slope may grow by it.
_STRIDE = 4.0
# Other steps change their length by less, as the slope that they left is mostly noise.
_MOST_GROWTH, _MOST_SHRINKING = 1.5, 3.0


def limited(task: Task, step: Point, point: Point) -> Point:
    reach = _REACH + np.abs(point) * np.where(task.bounded, _SHARE_OF_A_LOG, _SHARE_OF_A_NUMBER)
    return step / max(1, np.max(np.abs(step) / reach))


def climb(evaluate: Evaluator, here: Survey, max_steps: int, enough: float) -> Survey:
    """Until a step would gain under `enough` nats, or less than its noise costs."""
    length = 1.0
    for _ in range(max_steps):
        evaluate.task.watch.reached(here.point, here.height)
        axes = here.axes()
        if here.gain(axes) < max(enough, here.noise(axes)):
            break
        direction = axes @ (here.score @ axes)
        step = limited(evaluate.task, length * direction, here.point)
        length = float(np.linalg.norm(step) / np.linalg.norm(direction))
        there = Survey.of(evaluate, here.point + step)
        if there.is_worse_than(here):
            length /= _STRIDE
            continue
        remaining = (there.score @ step) / (here.score @ step)
        growth = _STRIDE if remaining > 1 / 2 else _MOST_GROWTH
        here, length = there, length / np.clip(1 - remaining, 1 / growth, _MOST_SHRINKING)
    return here
