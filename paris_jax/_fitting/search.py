"""The search for the maximum.

1. Climb with few particles, by BHHH steps (Newton's, with the outer product of the score's
   increments for the Hessian).
2. Measure the noise, raise the number of particles to match, and climb on.
3. Take the observed information from differences of the score, and average Newton steps until
   their Monte Carlo error is small.
"""

from typing import NamedTuple

import numpy as np

from paris_jax._fitting.evaluation import Evaluator
from paris_jax._fitting.geometry import Survey
from paris_jax._fitting.maximum import CLIMBING, Maximum, log_mean
from paris_jax._fitting.task import Axes, Point
from paris_jax._fitting.tuning import choose_proposal, lengthen_memory

_MAX_ROUGH_STEPS = 60
_MAX_FINE_STEPS = 6
_MAX_NEWTON_ROUNDS = 3
_INFORMATION_ERROR = 0.04  # relative
# In nats.
_SWEEP_NOISE = 0.01
_AIM = 0.003
_TOLERANCE = 0.1
# Bounds on the particles of the fine stage, and on particles times steps in one sweep.
_FINE_PARTICLES = 4_000, 16_000
_SWEEP_BUDGET = 5e7


class Freedom(NamedTuple):
    """What the search may set for itself. A number of particles is that of its last stage."""

    proposal: bool
    memory: bool
    num_particles: int | None


def find_maximum(evaluate: Evaluator, freedom: Freedom) -> Maximum:
    if freedom.proposal:
        choose_proposal(evaluate, evaluate.task.start)
    survey = _climb(
        evaluate, _survey(evaluate, evaluate.task.start, 2), _MAX_ROUGH_STEPS, enough=0.5
    )
    if freedom.proposal and choose_proposal(evaluate, survey.point):
        survey = _climb(evaluate, _survey(evaluate, survey.point, 2), _MAX_ROUGH_STEPS, enough=0.5)
    if (num_particles := freedom.num_particles) is None:
        survey = _extend(evaluate, survey, 4)
        num_particles = _particles_needed(evaluate, survey.noise(survey.axes()))
    evaluate.change(num_particles=num_particles)
    bias = lengthen_memory(evaluate, survey) if freedom.memory else 0
    survey = _climb(evaluate, _survey(evaluate, survey.point, 2), _MAX_FINE_STEPS, enough=0.05)
    for _ in range(_MAX_NEWTON_ROUNDS):
        maximum, last, near = _refine(evaluate, survey)
        if near or last.lost_steps > survey.lost_steps:
            break
        survey = _climb(evaluate, last, _MAX_FINE_STEPS, enough=0.05)
    return maximum._replace(error=maximum.error + bias)


def _survey(evaluate: Evaluator, point: Point, count: int) -> Survey:
    return Survey(point, evaluate([point] * count))


def _extend(evaluate: Evaluator, survey: Survey, count: int) -> Survey:
    return Survey(survey.point, [*survey.evaluations, *evaluate([survey.point] * count)])


def _particles_needed(evaluate: Evaluator, noise: float) -> int:
    """Noise falls like 1 / N. Powers of two let later calls share the compiled sweep."""
    wanted = min(
        evaluate.smoother.num_particles * noise / _SWEEP_NOISE,
        _SWEEP_BUDGET / evaluate.task.num_steps,
    )
    return 1000 * 2 ** round(np.log2(np.clip(wanted, *_FINE_PARTICLES) / 1000))


def _limited(step: Point, point: Point) -> Point:
    """The step, shortened to where a quadratic can be trusted."""
    return step / max(1, np.max(np.abs(step) / (1 + np.abs(point) / 4)))


def _climb(evaluate: Evaluator, here: Survey, max_steps: int, enough: float) -> Survey:
    length = 1.0
    for _ in range(max_steps):
        axes = here.axes()
        if here.gain(axes) < max(enough, here.noise(axes)):
            break
        direction = axes @ (here.score @ axes)
        step = _limited(length * direction, here.point)
        length = float(np.linalg.norm(step) / np.linalg.norm(direction))
        there = _survey(evaluate, here.point + step, 2)
        if _is_worse(there, here):
            length /= 4
            continue
        # The slope that remains tells how much longer the step could have been.
        remaining = (there.score @ step) / (here.score @ step)
        length /= np.clip(1 - remaining, 1 / 4 if remaining > 0.5 else 1 / 1.5, 3)
        here = there
    return here


def _is_worse(there: Survey, here: Survey) -> bool:
    if there.lost_steps != here.lost_steps:
        return there.lost_steps > here.lost_steps
    slack = 2 + 2 * np.ptp(here.log_likelihoods) + np.sqrt(len(here.evaluations[0].increments)) / 20
    return not there.log_likelihoods.mean() > here.log_likelihoods.mean() - slack


def _refine(evaluate: Evaluator, before: Survey) -> tuple[Maximum, Survey, bool]:
    """The maximum by Newton's method, the last survey, and whether that was near it."""
    before = _extend(evaluate, before, 2)
    axes = before.informed_axes()
    here = _survey(evaluate, before.point + _newton_step(before, axes), 4)
    if _is_worse(here, before):
        here = before

    def noise() -> float:
        count = len(here.evaluations)
        return (3 * before.noise(axes) + (count - 1) * here.noise(axes)) / (count + 2)

    axes = _observed_axes(evaluate, here.point, axes, noise())
    most = _affordable(evaluate, 6, 48)
    while (error := noise() / len(here.evaluations)) > _AIM and len(here.evaluations) < most:
        here = _extend(evaluate, here, 4)

    gain, value = here.gain(axes), log_mean(here.log_likelihoods)
    found = Maximum(
        here.point, axes, here.complement(axes), value, gain, here.evaluations, CLIMBING
    )
    if not gain < _TOLERANCE + 4 * error:
        return found, here, False
    noisy = "The score is too noisy to place the maximum. Raise `num_particles`."
    found = found._replace(
        point=here.point + _newton_step(here, axes),
        log_likelihood=value + max(gain - error, 0),
        error=error,
        failure=noisy if error > _TOLERANCE else None,
    )
    return found, here, True


def _newton_step(survey: Survey, axes: Axes) -> Point:
    return _limited(axes @ (survey.score @ axes), survey.point)


def _affordable(evaluate: Evaluator, least: int, most: int) -> int:
    """How many sweeps a stage may spend: more where they are cheap."""
    cost = evaluate.smoother.num_particles * evaluate.task.num_steps
    return int(np.clip(least * _SWEEP_BUDGET / cost, least, most))


def _observed_axes(evaluate: Evaluator, point: Point, axes: Axes, noise: float) -> Axes:
    """Axes of one standard error by the observed information, from central differences.

    The differences are wide, since the score is noisy: from half a standard error to two.
    Directions without clear downward curvature are dropped.
    """
    size = axes.shape[1]
    if size == 0:
        return axes
    spread = np.sqrt(2 * noise / size)
    offsets = np.array([_limited(np.clip(14 * spread, 0.5, 2) * axis, point) for axis in axes.T])
    widths = np.linalg.norm(offsets, axis=1) / np.linalg.norm(axes, axis=0)
    entry_error = spread / widths.min() / np.sqrt(2)
    wanted = np.ceil((entry_error / _INFORMATION_ERROR) ** 2)
    repeats = int(max(1, min(wanted, _affordable(evaluate, 15, 96) // (2 * size))))
    points = point + np.tile(np.concatenate([offsets, -offsets]), (repeats, 1))
    scores = np.array([evaluation.score for evaluation in evaluate(list(points))])
    above, below = (scores @ axes).reshape(repeats, 2, size, size).mean(axis=0)
    information = (below - above) / (2 * widths[:, None])
    curvatures, vectors = np.linalg.eigh((information + information.T) / 2)
    curved = curvatures > max(0.02, entry_error / np.sqrt(repeats))
    return axes @ vectors[:, curved] / np.sqrt(curvatures[curved])
