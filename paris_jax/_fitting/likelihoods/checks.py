"""Whether an approximate likelihood holds at its maximum, as particle filters see it."""

from typing import NamedTuple

import numpy as np

from paris_jax._exact.kalman import why_not_all
from paris_jax._fitting.likelihoods.particles import MOST_PARTICLES, REPEATS, sweeps_at
from paris_jax._fitting.likelihoods.replicates import log_mean
from paris_jax._fitting.outcome import TOLERANCE
from paris_jax._fitting.problem import FitProblem
from paris_jax._modelling.linearity import why_noise_varies
from paris_jax._search.evaluation import Rows
from paris_jax._smoothing.paris import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.linear_part import emission_reads_linear_part
from paris_jax._structured.rao_blackwellised import RaoBlackwellised
from paris_jax._sweeping.status import lost_steps

# The standard errors by which the filters may differ from an approximation.
_NUM_ERRORS = 4
# A level with its own volatility can leave Laplace's method a nat short. So many show that.
_MIXTURE_PARTICLES = 4000
# By Markov's inequality, an unbiased likelihood is so many nats too high at most 1 time in 50.
_MARKOV = 4.0
# Filters whose log-likelihoods spread by less than this many nats are not biased downward by much.
_PRECISE = 1.0


class Check(NamedTuple):
    """The log-likelihood by some particle filters, and the standard deviation of one."""

    smoother: PaRIS | RaoBlackwellised
    value: float
    spread: float
    lost_steps: int

    @classmethod
    def at(cls, problem: FitProblem, point: Rows, steps: int | None = None) -> "Check":
        problem.progress.begin("checking by filters")
        model, u = problem.frame, problem.first_input
        is_mixture = why_not_all(why_noise_varies, model, u) and emission_reads_linear_part(
            model, u
        )
        smoother = RaoBlackwellised(_MIXTURE_PARTICLES) if is_mixture else PaRIS()
        sweeps = sweeps_at(problem, smoother, [point] * REPEATS, scored=False, steps=steps)
        values = np.array([a.log_likelihood for a in sweeps])
        lost = min(int(lost_steps(a.status)) for a in sweeps)
        return cls(smoother, log_mean(values), float(np.std(values, ddof=1)), lost)

    def objection_to(self, value: float, error: float) -> str | None:
        """An approximation stays near one mode. Others would raise the particles' likelihood."""
        own = min(_NUM_ERRORS * self.spread / REPEATS**0.5, _MARKOV)
        gap, doubt = self.value - value, np.hypot(own, _NUM_ERRORS * error)
        if gap > doubt + TOLERANCE and not self.lost_steps:
            return "particle filters find a higher likelihood, as with several modes"
        if self.spread < _PRECISE and -gap > doubt + _PRECISE and not self.lost_steps:
            return "particle filters find a lower likelihood"
        return None

    @property
    def particles_needed(self) -> float:
        """For a precise log-likelihood."""
        return self.smoother.num_particles * (self.spread / _PRECISE) ** 2

    def smoother_that_serves(self) -> Smoother:
        size = int(np.clip(4 * self.particles_needed, self.smoother.num_particles, MOST_PARTICLES))
        if isinstance(self.smoother, RaoBlackwellised):
            return RaoBlackwellised(size)
        return PaRIS(size, ess_threshold=0.5, proposal="adaptive")
