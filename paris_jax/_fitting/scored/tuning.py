"""Setting the smoother by what its sweeps show."""

from typing import Any, NamedTuple

import numpy as np

from paris_jax._core import trees
from paris_jax._filtering.proposals import why_not_automatic
from paris_jax._fitting.scored.evaluation import Evaluator
from paris_jax._fitting.scored.geometry import Survey
from paris_jax._fitting.task import Point, Task
from paris_jax._modelling.densities import why_no_score
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import state_like
from paris_jax._smoothing.genealogy import Forgetful
from paris_jax._smoothing.metropolis import Metropolis
from paris_jax._smoothing.particle_smoothers import PaRIS
from paris_jax._sweeping.status import require_density

# A step with the automatic proposal costs about as much as one with so many times the particles.
_MOST_WASTE = 5.0
# The nats that forgetting may cost, and the pairs of sweeps that measure them.
_MOST_BIAS, _NUM_PAIRS = 0.01, 6
# In the last stage: the nats that the noise of one score should cost, and the variance of a
# log-likelihood, with which the score's bias grows.
_SWEEP_NOISE, _SWEEP_VARIANCE = 0.04, 0.3
# Bounds on the particles of that stage, and on particles times steps: a few seconds on one core.
_FINE_PARTICLES, _SWEEP_BUDGET = (2_000, 16_000), 2.5e7


class Freedom(NamedTuple):
    """What the search may set for itself. A number of particles is that of its last stage."""

    proposal: bool
    memory: bool
    num_particles: int | None


def first_evaluator(task: Task, given: Any, start: Point) -> Evaluator | None:
    """None if there is no score that can be trusted."""
    model, coordinates, u = task.frame, task.coordinates, task.first_input
    chart = lambda point: coordinates.model_at(point, model), coordinates.of(model)
    if given is None and why_no_score(*chart, u):
        return None
    evaluate = Evaluator(task, (given or _first_smoother(model)).suited_to(model, u, scored=True))
    task.watch.begin("compiling")
    status = evaluate([start])[0].status
    if given is not None:
        require_density(status)
        return evaluate
    if status.no_density and not isinstance(evaluate.smoother, Forgetful):  # at some inputs only
        evaluate.smoother = Forgetful(**evaluate.smoother.filter_options())
        status = evaluate([start])[0].status
    return None if status.no_density else evaluate


def _first_smoother(model: StateSpaceModel) -> PaRIS:
    offered = [hasattr(model, name) for name in ("proposal", "log_lookahead")]
    proposal = "auxiliary" if all(offered) else "guided" if offered[0] else "bootstrap"
    # Resampling half as often halves the bias and the variance of the score.
    return PaRIS(backward=Metropolis(), ess_threshold=0.5, proposal=proposal)


def particles_needed(evaluate: Evaluator, survey: Survey) -> int:
    """Both noises fall like 1 / N. Powers of two let later calls share the compiled sweep."""
    variance = np.var([a.log_densities for a in survey.evaluations], axis=0, ddof=1).sum()
    factor = max(survey.noise(survey.axes()) / _SWEEP_NOISE, variance / _SWEEP_VARIANCE)
    wanted = evaluate.smoother.num_particles * min(factor, _cheapness(evaluate))
    return _FINE_PARTICLES[0] * 2 ** round(
        np.log2(np.clip(wanted, *_FINE_PARTICLES) / _FINE_PARTICLES[0])
    )


def affordable(evaluate: Evaluator, least: int, most: int) -> int:
    """How many sweeps a stage may spend: more where they are cheap."""
    return int(np.clip(least * _cheapness(evaluate), least, most))


def _cheapness(evaluate: Evaluator) -> float:
    """The budget of a sweep over its cost, which grows like the square of the state's size."""
    task = evaluate.task
    size = trees.num_elements(state_like(task.frame, task.first_input))
    return _SWEEP_BUDGET / (evaluate.smoother.num_particles * task.num_steps * size**2)


def choose_proposal(evaluate: Evaluator, here: Survey) -> bool:
    """The automatic one, if the bootstrap filter wastes its particles here. True if it changed."""
    before, task = evaluate.smoother.proposal, evaluate.task
    if before not in ("bootstrap", "automatic") or why_not_automatic(task.frame, task.first_input):
        return False
    evaluate.change(proposal="bootstrap")
    blind = (here.evaluations if before == "bootstrap" else evaluate([here.point]))[0]
    if blind.waste > _MOST_WASTE or blind.status.collapsed:
        evaluate.change(proposal="automatic")
    return evaluate.smoother.proposal != before


def lengthen_memory(evaluate: Evaluator, survey: Survey) -> float:
    """Double the memory until forgetting costs little, and return those nats.

    The bias falls like 1 / memory. So what remains after doubling is the change that this made to
    the score, in sweeps with the same random numbers.
    """
    task, axes = evaluate.task, survey.axes()
    first_number = task.next_number

    def scores() -> np.ndarray:
        task.next_number = first_number
        return Survey(survey.point, evaluate([survey.point] * _NUM_PAIRS)).scores @ axes

    shorter = scores()
    while True:
        evaluate.change(memory=2 * evaluate.smoother.memory)
        left = (longer := scores()) - shorter
        bias = np.sum(left.mean(axis=0) ** 2 - left.var(axis=0, ddof=1) / _NUM_PAIRS) / 2
        if not bias > _MOST_BIAS:
            return float(np.fmax(bias, 0))
        shorter = longer
