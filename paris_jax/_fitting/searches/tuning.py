"""Setting the smoother by what its sweeps show."""

import numpy as np

from paris_jax._core import trees
from paris_jax._filtering.proposals import why_not_automatic
from paris_jax._fitting.likelihoods.particles import ParticleLikelihood
from paris_jax._fitting.likelihoods.replicates import Replicates
from paris_jax._modelling.probe import state_like
from paris_jax._structured.rao_blackwellised import RaoBlackwellised

# A step with the automatic proposal costs about as much as one with so many times the particles.
_MOST_WASTE = 5.0
# The nats that forgetting may cost, and the pairs of sweeps that measure them.
_MOST_BIAS, _NUM_PAIRS = 0.01, 6
# In the last stage: the nats that the noise of one score should cost, and the variance of a
# log-likelihood, with which the score's bias grows.
_SWEEP_NOISE, _SWEEP_VARIANCE = 0.04, 0.3
# Bounds on the particles of that stage, and on particles times steps: a few seconds on one core.
# Quasi-random particles have so little bias that the first stage's number may do.
_FINE_PARTICLES, _SWEEP_BUDGET = (2_000, 16_000), 2.5e7


def particles_needed(likelihood: ParticleLikelihood, here: Replicates) -> int:
    """Both noises fall like 1 / N. Powers of two let later calls share the compiled sweep."""
    variance = np.var([a.log_densities for a in here.sweeps], axis=0, ddof=1).sum()
    factor = max(here.noise(here.axes()) / _SWEEP_NOISE, variance / _SWEEP_VARIANCE)
    wanted = likelihood.num_particles * min(factor, _cheapness(likelihood))
    is_even = getattr(likelihood.smoother, "quasi_random", True)
    least = likelihood.num_particles if is_even else _FINE_PARTICLES[0]
    return least * 2 ** round(np.log2(np.clip(wanted, least, _FINE_PARTICLES[1]) / least))


def affordable(likelihood: ParticleLikelihood, least: int, most: int) -> int:
    """How many sweeps a stage may spend: more where they are cheap."""
    return int(np.clip(least * _cheapness(likelihood), least, most))


def _cheapness(likelihood: ParticleLikelihood) -> float:
    """The budget of a sweep over its cost, which grows like the square of the state's size."""
    problem = likelihood.problem
    size = trees.num_elements(state_like(problem.frame, problem.first_input))
    return _SWEEP_BUDGET / (likelihood.num_particles * problem.num_steps * size**2)


def choose_proposal(likelihood: ParticleLikelihood, here: Replicates) -> bool:
    """The automatic one, if the bootstrap filter wastes its particles here. True if it changed."""
    before, problem = (
        "proposal" in likelihood.tunable and likelihood.smoother.proposal,
        likelihood.problem,
    )
    if before not in ("bootstrap", "automatic") or why_not_automatic(
        problem.frame, problem.first_input
    ):
        return False
    likelihood.change(proposal="bootstrap")
    bootstrap = (here.sweeps if before == "bootstrap" else likelihood.sweeps([here.point]))[0]
    waste = np.mean(likelihood.num_particles / bootstrap.ess)
    if waste > _MOST_WASTE or bootstrap.status.collapsed:
        likelihood.change(proposal="automatic")
    return likelihood.smoother.proposal != before


def lengthen_memory(likelihood: ParticleLikelihood, here: Replicates) -> float:
    """Double the memory until forgetting costs little, and return those nats.

    The bias falls like 1 / memory. So what remains after doubling is the change that this made to
    the score, in sweeps with the same random numbers.
    """
    problem, axes = likelihood.problem, here.axes()
    first_number = problem.next_number

    def scores() -> np.ndarray:
        problem.next_number = first_number
        return likelihood(here.point, count=_NUM_PAIRS).scores @ axes

    shorter = scores()
    while True:
        likelihood.change(memory=2 * likelihood.smoother.memory)
        left = (longer := scores()) - shorter
        noise = np.sum(left.var(axis=0, ddof=1)) / _NUM_PAIRS / 2
        bias = np.sum(left.mean(axis=0) ** 2) / 2 - noise
        # The bias of a lag falls geometrically, and its noise grows: it must clearly be too short.
        if isinstance(likelihood.smoother, RaoBlackwellised) and bias < _MOST_BIAS + 3 * noise:
            likelihood.change(memory=likelihood.smoother.memory / 2)
            return 0.0
        if not bias > _MOST_BIAS:
            return float(np.fmax(bias, 0))
        shorter = longer
