"""Whether an approximate likelihood holds at its maximum, as particle filters see it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from paris_jax._data.series import Series
from paris_jax._exact.exact import Exact, why_not_exact
from paris_jax._exact.kalman import why_not_all
from paris_jax._filtering.step import Seeds, Step
from paris_jax._fitting.likelihoods.filtered import STRETCH
from paris_jax._fitting.likelihoods.particles import MOST_PARTICLES, REPEATS, sweeps_at
from paris_jax._fitting.likelihoods.replicates import IMPOSSIBLE, log_mean
from paris_jax._fitting.outcome import TOLERANCE
from paris_jax._fitting.problem import FitProblem
from paris_jax._lowering.device import compiled_quickly
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import why_noise_varies
from paris_jax._numerics.keys import seed_from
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
    def at(cls, problem: FitProblem, point: Rows) -> "Check":
        problem.progress.begin("checking by filters")
        model, u = problem.frame, problem.first_input
        is_mixture = why_not_all(why_noise_varies, model, u) and emission_reads_linear_part(
            model, u
        )
        smoother = RaoBlackwellised(_MIXTURE_PARTICLES) if is_mixture else PaRIS()
        sweeps = sweeps_at(problem, smoother, [point] * REPEATS, scored=False)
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

    def smoother_that_serves(self, problem: FitProblem) -> Smoother:
        if not why_not_exact(problem.frame, problem.first_input):
            return Exact()
        growth = max(2 * self.spread / _PRECISE, 1) ** 2
        size = int(np.fmin(self.smoother.num_particles * growth, MOST_PARTICLES))
        if isinstance(self.smoother, RaoBlackwellised):
            return RaoBlackwellised(size)
        return PaRIS(size, ess_threshold=0.5, proposal="adaptive")


def why_particles_fail(problem: FitProblem, point: Rows, value: float) -> str | None:
    """Why they would not improve on a maximum with this log-likelihood, as a stretch shows."""
    problem.progress.begin("trying particles")
    longest = int(problem.panel.lengths.argmax())
    series = Series(*problem.data[longest].at(slice(STRETCH)))
    model, share = problem.model_at(point[longest % len(point)]), series.length / problem.num_steps
    steps = np.array([_steps_of(problem.key, np.uint32(k), model, series) for k in range(3)], float)
    spread = max(steps.var(0, ddof=1).sum(), steps.sum(1).var(ddof=1)) ** 0.5
    needed = PaRIS().num_particles * (spread / _PRECISE) ** 2 / share
    # Without a maximum to keep, only dynamics that explode are a reason to give up.
    is_lower = log_mean(steps.sum(1)) < share * value + 2 * spread
    if not needed < (MOST_PARTICLES if is_lower else MOST_PARTICLES**2):
        return f"their log-likelihood is too noisy, by {spread / share**0.5:.3g} nats"
    return None


@compiled_quickly
def _steps_of(
    key: PRNGKeyArray, number: Any, model: StateSpaceModel, series: Series
) -> Float[Array, " T"]:
    """The bootstrap filter alone. The engine's checks would treble the time to compile."""

    def step(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (seed, previous), (y, u, t) = carry, row
        seeds = Seeds.split(seed, first=previous is None)
        found = PaRIS().filter(Step(model, y, u, t, previous, seeds))
        return (seeds.next, found.particles), found.log_likelihood - IMPOSSIBLE * found.impossible

    rows = *series[:2], jnp.arange(series.length, dtype=jnp.int32)
    seed = seed_from(jax.random.fold_in(key, number))
    carry, first = step((seed, None), jax.tree.map(lambda a: a[0], rows))
    return jnp.append(first, jax.lax.scan(step, carry, jax.tree.map(lambda a: a[1:], rows))[1])
