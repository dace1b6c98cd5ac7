"""Setting the smoother by what its sweeps show."""

import numpy as np

from paris_jax._filtering.proposals import why_not_automatic
from paris_jax._fitting.evaluation import Evaluator
from paris_jax._fitting.geometry import Survey
from paris_jax._fitting.task import Point
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.metropolis import Metropolis
from paris_jax._smoothing.particle_smoothers import PaRIS

# A step with the automatic proposal costs about as much as one with so many times the particles.
_MOST_WASTE = 5.0
# The nats that forgetting may cost, and the pairs of sweeps that measure them.
_MOST_BIAS, _NUM_PAIRS = 0.01, 6


def first_smoother(model: StateSpaceModel) -> PaRIS:
    offered = [hasattr(model, name) for name in ("proposal", "log_lookahead")]
    proposal = "auxiliary" if all(offered) else "guided" if offered[0] else "bootstrap"
    # Resampling half as often halves the bias and the variance of the score.
    return PaRIS(backward=Metropolis(), ess_threshold=0.5, proposal=proposal)


def choose_proposal(evaluate: Evaluator, point: Point) -> bool:
    """The automatic one, if the bootstrap filter wastes its particles here. True if it changed."""
    before, task = evaluate.smoother.proposal, evaluate.task
    if before not in ("bootstrap", "automatic") or why_not_automatic(task.frame, task.first_input):
        return False
    evaluate.change(proposal="bootstrap")
    (blind,) = evaluate([point])
    if blind.waste > _MOST_WASTE or blind.status.collapsed:
        evaluate.change(proposal="automatic")
    return evaluate.smoother.proposal != before


def lengthen_memory(evaluate: Evaluator, survey: Survey) -> float:
    """Double the memory until forgetting costs little, and return those nats.

    The bias falls like 1 / memory. So what remains after doubling is the change that this made to
    the score, in sweeps with the same random numbers.
    """
    task, axes = evaluate.task, survey.axes()
    first_number = task.num_sweeps

    def scores() -> np.ndarray:
        task.num_sweeps = first_number
        return Survey(survey.point, evaluate([survey.point] * _NUM_PAIRS)).scores @ axes

    shorter = scores()
    while True:
        evaluate.change(memory=2 * evaluate.smoother.memory)
        left = (longer := scores()) - shorter
        bias = np.sum(left.mean(axis=0) ** 2 - left.var(axis=0, ddof=1) / _NUM_PAIRS) / 2
        if not bias > _MOST_BIAS:
            return float(np.fmax(bias, 0))
        shorter = longer
