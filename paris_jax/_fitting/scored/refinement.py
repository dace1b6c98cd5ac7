"""The last stage with particles: enough of them, and Newton steps that are averaged."""

import numpy as np

from paris_jax._fitting.maximum import CLIMBING, Maximum, Shape, log_mean
from paris_jax._fitting.scored.climbing import climb, limited
from paris_jax._fitting.scored.evaluation import Evaluator
from paris_jax._fitting.scored.geometry import Survey
from paris_jax._fitting.scored.information import observed_axes
from paris_jax._fitting.scored.tuning import Freedom, affordable, lengthen_memory, particles_needed
from paris_jax._fitting.task import Axes, Point
from paris_jax._fitting.trust import judge
from paris_jax._smoothing.genealogy import Forgetful

# In nats: what it aims at, and what `converged` promises.
_AIM, _TOLERANCE = 0.015, 0.1
# A Newton step that gains less than this is short enough to be taken unseen: a third of a standard
# error in each of a few directions.
_SHORT_STEP = 0.15
# One round is the rule, and a climb needs few steps from where the first stage ended.
_MAX_ROUNDS, _MAX_STEPS = 3, 6
# Sweeps at a point: for a first look at their noise, and at most, if they are costly or cheap.
_LOOK, _SWEEPS = 4, (8, 40)

_NOISY = "The score is too noisy to place the maximum. Raise `num_particles`."


def refine(evaluate: Evaluator, here: Survey, freedom: Freedom) -> Maximum:
    evaluate.task.watch.begin("choosing the particles")
    here = here.extended(evaluate, _LOOK)
    forgets = isinstance(evaluate.smoother, Forgetful)
    bias = lengthen_memory(evaluate, here) if forgets and freedom.memory else 0
    evaluate.change(num_particles=freedom.num_particles or particles_needed(evaluate, here))
    here = Survey.of(evaluate, here.point)
    for _ in range(_MAX_ROUNDS):
        evaluate.task.watch.begin("refining")
        before = climb(evaluate, here, _MAX_STEPS, _SHORT_STEP)
        maximum, here = settle(evaluate, before.extended(evaluate, _LOOK - 2))
        if maximum.failure != CLIMBING or here.lost_steps > before.lost_steps:
            break
    return maximum._replace(error=maximum.error + bias)


def settle(evaluate: Evaluator, before: Survey) -> tuple[Maximum, Survey]:
    """The maximum by Newton's method, and the last survey."""
    watch, axes = evaluate.task.watch, before.informed_axes()
    here = Survey.of(evaluate, _newton_point(evaluate, before, axes), _LOOK)
    surveys = [before] if here.is_worse_than(before) else [before, here]

    def noise() -> float:
        weights = [len(survey.evaluations) - 1 for survey in surveys]
        return float(np.average([survey.noise(axes) for survey in surveys], weights=weights))

    watch.reached(surveys[-1].point, surveys[-1].height)
    watch.begin("measuring the curvature")
    axes = observed_axes(evaluate, surveys[-1].point, axes, noise())
    watch.begin("averaging")
    while (error := noise() / (count := len(surveys[-1].evaluations))) > _AIM:
        if count >= affordable(evaluate, *_SWEEPS) * (1 if error < _TOLERANCE / 2 else 2):
            break
        surveys[-1] = surveys[-1].extended(evaluate, 2)

    here, smoother = surveys[-1], evaluate.smoother
    gain, (height_noise, status) = here.gain(axes), judge(here.evaluations)
    near = gain < _SHORT_STEP + 3 * error
    method = f"{smoother.num_particles:,} particles, {smoother.proposal} proposal"
    return Maximum(
        _newton_point(evaluate, here, axes) if near else here.point,
        Shape.noisy(axes, here.complement(axes)),
        log_mean(here.log_likelihoods) + (max(gain - error, 0) if near else 0),
        status,
        method + (f", memory {smoother.memory:g}" if isinstance(smoother, Forgetful) else ""),
        CLIMBING if not near else _NOISY if error > _TOLERANCE else None,
        error if near else gain,
        # The height is carried from the last sweeps to the estimate along a noisy slope.
        float(np.hypot(height_noise, 2 * error)),
    ), here


def _newton_point(evaluate: Evaluator, survey: Survey, axes: Axes) -> Point:
    return survey.point + limited(evaluate.task, axes @ (survey.score @ axes), survey.point)
