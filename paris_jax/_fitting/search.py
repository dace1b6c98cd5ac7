"""The search for the maximum.

1. Climb with few particles, by BHHH steps (Newton's, with the outer product of the score's
   increments for the Hessian).
2. Measure the noise, raise the number of particles to match, and climb on.
3. Take the observed information from differences of the score, and average Newton steps until
   their Monte Carlo error is small.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from paris_jax._fitting.evaluation import Evaluator, Point
from paris_jax._fitting.geometry import Survey

Axes = Float[np.ndarray, "D K"]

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


class Maximum(NamedTuple):
    """`axes @ axes.T` is the inverse information in the directions that are not flat."""

    point: Point
    axes: Axes
    log_likelihood: float
    error: float
    survey: Survey
    failure: str | None


def find_maximum(evaluate: Evaluator, start: Point, num_particles: int | None) -> Maximum:
    evaluate.choose_proposal(start)
    survey = _climb(evaluate, _survey(evaluate, start, 2), _MAX_ROUGH_STEPS, enough=0.5)
    before = evaluate.automatic
    evaluate.choose_proposal(survey.point)
    if evaluate.automatic != before:
        survey = _climb(evaluate, _survey(evaluate, survey.point, 2), _MAX_ROUGH_STEPS, enough=0.5)
    if num_particles is None:
        survey = _extend(evaluate, survey, 4)
        num_particles = _particles_needed(evaluate, survey.noise(survey.axes()))
    evaluate.num_particles = num_particles
    survey = _climb(evaluate, _survey(evaluate, survey.point, 2), _MAX_FINE_STEPS, enough=0.05)
    for _ in range(_MAX_NEWTON_ROUNDS):
        maximum, near = _refine(evaluate, survey)
        if near or maximum.survey.lost_steps > survey.lost_steps:
            break
        survey = _climb(evaluate, maximum.survey, _MAX_FINE_STEPS, enough=0.05)
    return maximum


def _survey(evaluate: Evaluator, point: Point, count: int) -> Survey:
    return Survey(point, evaluate([point] * count))


def _extend(evaluate: Evaluator, survey: Survey, count: int) -> Survey:
    return Survey(survey.point, [*survey.evaluations, *evaluate([survey.point] * count)])


def _particles_needed(evaluate: Evaluator, noise: float) -> int:
    """Noise falls like 1 / N. Powers of two let later calls share the compiled sweep."""
    wanted = min(evaluate.num_particles * noise / _SWEEP_NOISE, _SWEEP_BUDGET / evaluate.num_steps)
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


def _refine(evaluate: Evaluator, before: Survey) -> tuple[Maximum, bool]:
    """The maximum by Newton's method, and whether the information was measured near it."""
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

    near = here.gain(axes) < _TOLERANCE + 4 * error
    if not near:
        failure = "The search stopped while still climbing. Call fit again from this `.model`."
        return Maximum(here.point, axes, _log_mean(here), here.gain(axes), here, failure), False
    noisy = "The score is too noisy to place the maximum. Raise `num_particles`."
    return Maximum(
        here.point + _newton_step(here, axes),
        axes,
        _log_mean(here) + max(here.gain(axes) - error, 0),
        error,
        here,
        noisy if error > _TOLERANCE else None,
    ), True


def _newton_step(survey: Survey, axes: Axes) -> Point:
    return _limited(axes @ (survey.score @ axes), survey.point)


def _affordable(evaluate: Evaluator, least: int, most: int) -> int:
    """How many sweeps a stage may spend: more where they are cheap."""
    cost = evaluate.num_particles * evaluate.num_steps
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


def _log_mean(survey: Survey) -> float:
    """The likelihood estimates are unbiased, so they are averaged before the log is taken."""
    values = survey.log_likelihoods
    return float(np.logaddexp.reduce(values) - np.log(len(values)))
