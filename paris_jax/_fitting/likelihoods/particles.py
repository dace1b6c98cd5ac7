"""Monte Carlo estimates of the log-likelihood and the score, by sweeps of a particle smoother."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from paris_jax._data.series import Series
from paris_jax._filtering.proposals import why_not_automatic
from paris_jax._filtering.step import Step
from paris_jax._fitting.likelihoods.likelihood import Likelihood
from paris_jax._fitting.likelihoods.replicates import (
    Sweep,
    error_and_status,
    evaluation_of,
    log_mean,
    measured,
)
from paris_jax._fitting.outcome import LOOSE_TOLERANCE, TOLERANCE, Outcome
from paris_jax._fitting.panel import keys_for, map_series, series_at_once
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._fitting.progress import SWEEPS_TO_MEASURE
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.densities import is_simulated, why_no_score
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._search.averaging import Mean, average, gain_and_noise, placed
from paris_jax._search.evaluation import Evaluation, Rows, outer_product
from paris_jax._search.maximum import climb
from paris_jax._smoothing.choice import suits_quasi_random
from paris_jax._smoothing.genealogy import Forgetful
from paris_jax._smoothing.metropolis import Metropolis
from paris_jax._smoothing.paris import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.linear_part import emission_reads_linear_part
from paris_jax._structured.rao_blackwellised import RaoBlackwellised
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.score import ScoreSum
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status, lost_steps, require_density

# In nats: where the first particles leave off. Their bias is about as large.
_NEAR = 0.5
# In the last stage: the nats that the noise of one evaluation should cost, and the variance of its
# value, with which the score's bias grows.
_NOISE, _VARIANCE = 0.02, 0.15
# Bounds on the particles of that stage. Quasi-random ones have so little bias that fewer may do.
_LEAST_PARTICLES, MOST_PARTICLES = 2_000, 16_000
# Particles times steps times the squared size of the state, in a sweep of a few seconds.
_SWEEP_BUDGET = 2.5e7
# The sweeps for the information, if they are costly or cheap.
_MOST_DIFFERENCES = 16, 64
# In nats: the tolerance for each coordinate, which is a fifth of its standard error.
_TOLERANCE_EACH = 0.02
# A step with the automatic proposal costs about as much as one with so many times the particles.
_MOST_WASTE = 5.0
# The nats that forgetting may cost. A cost is clear if it is so many times that of its own noise.
_MOST_BIAS, _CLEARLY = 0.01, 4.0
# Sweeps at one point, enough to show their own noise.
REPEATS = 6


class NoisyLikelihood(Likelihood):
    """Each sweep has new random numbers, and an evaluation is the mean of two.

    A point is impossible if the filters lose more steps there than at the first. A simulator may
    well miss an observation by chance, and is only charged for it.
    """

    filters_each = 1  # for one score

    def __init__(self, problem: FitProblem, smoother: Any, is_simulator: bool = False):
        super().__init__(problem)
        self.smoother, self.is_simulator, self.most_lost = smoother, is_simulator, math.inf

    @abc.abstractmethod
    def sweeps(self, points: Sequence[Rows]) -> list[Sweep]:
        """With the increments of the score."""

    @abc.abstractmethod
    def refine(self, mean: Mean) -> float:
        """Choose the smoother of the last stage. It returns the nats that its bias costs."""

    def filters(self, point: Rows, count: int) -> list[Sweep]:
        """Sweeps whose likelihood is unbiased."""
        return self.sweeps([point] * count)

    def adapt(self, point: Rows) -> bool:
        """Whether the smoother has changed to suit this point."""
        return False

    def evaluate(self, point: Rows) -> Evaluation:
        sweeps = self.sweeps([point] * 2)
        lost = min(
            int(lost_steps(a.status) - self.is_simulator * a.status.impossible) for a in sweeps
        )
        self.most_lost = lost if self.most_lost == math.inf else self.most_lost
        if lost > self.most_lost:
            return self.impossible(point)
        return evaluation_of(self.problem.units, point, *sweeps)

    def own_scores(self, points: Any) -> list[Rows]:
        return [self.problem.units.totals(a.increments) for a in self.sweeps(list(points))]

    def measure(self, point: Rows) -> tuple[float, float]:
        value, error = measured(self.filters(point, SWEEPS_TO_MEASURE))
        return value + self.problem.log_prior(point), error

    def maximum_from(self, start: Rows) -> Outcome:
        problem, progress, units = self.problem, self.problem.progress, self.problem.units
        tolerance = LOOSE_TOLERANCE if self.is_simulator else TOLERANCE
        tolerance = max(
            tolerance,
            _TOLERANCE_EACH * (units.places.max() + 1) * (len(start) > 1 or self.is_simulator),
        )

        def report(point: Rows) -> None:
            progress.estimate = units.point(point)

        problem.reached(start, *self.measure(start))
        progress.measure = lambda point: self.measure(point[units.places])
        progress.begin("climbing")
        self.adapt(start)
        search = climb(self, start, _NEAR)
        if self.adapt(search.here.point):
            search = climb(self, search.here.point, _NEAR)
        mean = average(self, Mean.empty(search), math.inf, _NEAR, report)
        progress.begin("choosing the particles")
        before, bias = self.smoother, self.refine(mean)
        progress.begin("averaging")
        if self.smoother is not before:
            mean = Mean.empty(climb(self, mean.of.point, math.inf))
        mean = average(self, mean, tolerance / 6, tolerance, report)
        progress.begin("measuring the curvature")
        most = np.clip(_MOST_DIFFERENCES[0] * self._cheapness(), *_MOST_DIFFERENCES)
        maximum = placed(self, mean, problem.num_steps, int(most / self.filters_each))
        sweeps = self.filters(point := maximum.at.point, REPEATS)
        value = log_mean(np.array([a.log_likelihood for a in sweeps])) + problem.log_prior(point)
        spread, status = error_and_status(sweeps)
        found = Outcome(maximum, status, self.describe(), self.smoother, spread, tolerance)
        return self.checked(found.with_maximum(value=value, error=maximum.error + bias))

    def change(self, **options: Any) -> None:
        self.smoother = dataclasses.replace(self.smoother, **options)

    @property
    def num_particles(self) -> int:
        """It sets the cost of a sweep. A user's smoother need not say."""
        return getattr(self.smoother, "num_particles", PaRIS().num_particles)

    def particles_needed(self, mean: Mean, most: int) -> int:
        """Both noises fall like 1 / N. Powers of two let later calls share the compiled sweep."""
        noise = float(gain_and_noise(self.space, mean.of)[1])
        factor = min(max(noise / _NOISE, mean.of.variance / _VARIANCE), self._cheapness())
        is_even = getattr(self.smoother, "quasi_random", True) or self.is_simulator
        least = self.num_particles if is_even else _LEAST_PARTICLES
        return least * 2 ** round(
            np.log2(np.clip(self.num_particles * factor, least, most) / least)
        )

    def _cheapness(self) -> float:
        size = trees.num_elements(state_like(self.problem.frame, self.problem.first_input))
        return _SWEEP_BUDGET / (self.num_particles * self.problem.num_steps * size**2)


class ParticleLikelihood(NoisyLikelihood):
    """It may change the smoother's `tunable` options. `last_size` is the user's `num_particles`."""

    tunable: frozenset[str] = frozenset()
    last_size: int | None = None

    def describe(self) -> str:
        return self.smoother.describe()

    def sweeps(self, points: Sequence[Rows]) -> list[Sweep]:
        return sweeps_at(self.problem, self.smoother, points, scored=True)

    def checked(self, found: Outcome) -> Outcome:
        is_chosen = isinstance(self.smoother, RaoBlackwellised) and "num_particles" in self.tunable
        if is_chosen and (found.status.collapsed or lost_steps(found.status)):
            return found._replace(objection="the sampled part needs another proposal")
        return found

    def adapt(self, point: Rows) -> bool:
        """The automatic proposal, if the bootstrap filter wastes its particles here."""
        before, problem = "proposal" in self.tunable and self.smoother.proposal, self.problem
        if before not in ("bootstrap", "automatic") or why_not_automatic(
            problem.frame, problem.first_input
        ):
            return False
        self.change(proposal="bootstrap")
        (sweep,) = self.sweeps([point])
        if np.mean(self.num_particles / sweep.ess) > _MOST_WASTE or sweep.status.collapsed:
            self.change(proposal="automatic")
        return self.smoother.proposal != before

    def refine(self, mean: Mean) -> float:
        bias = self._lengthen_memory(mean) if "memory" in self.tunable else 0.0
        if "num_particles" in self.tunable:
            self.change(num_particles=self.last_size or self.particles_needed(mean, MOST_PARTICLES))
        return bias

    def _lengthen_memory(self, mean: Mean) -> float:
        """Double the memory until forgetting costs little, and return those nats.

        The bias falls like 1 / memory. So what remains after doubling is the change that this made
        to the score, in sweeps with the same random numbers.
        """
        first_number = self.problem.next_number

        def scores() -> np.ndarray:
            self.problem.next_number = first_number
            return np.array(self.own_scores([mean.of.point] * REPEATS))

        shorter = scores()
        while True:
            self.change(memory=2 * self.smoother.memory)
            left = (longer := scores()) - shorter
            spread = sum(map(outer_product, left - left.mean(0))) / (REPEATS * (REPEATS - 1))
            gain, noise = gain_and_noise(
                self.space, mean.of._replace(score=left.mean(0), noise=spread)
            )
            # The noise grows with the memory, so a memory is given up only if it is clearly short.
            if gain < _MOST_BIAS + _CLEARLY * noise:
                if gain < _CLEARLY * noise or isinstance(self.smoother, RaoBlackwellised):
                    self.change(memory=self.smoother.memory / 2)
                    return 0.0
                return float(gain - noise)
            if not np.isfinite(gain):
                return 0.0
            shorter = longer


def sweeps_at(
    problem: FitProblem, smoother: Any, points: Sequence[Rows], scored: bool
) -> list[Sweep]:
    frame, coordinates, panel = problem.frame, problem.coordinates, problem.panel
    engine = Engine(smoother, ScoreSum(coordinates) if scored else None)
    width = series_at_once(getattr(smoother, "num_particles", PaRIS().num_particles))

    def one(number: Any, point: Rows) -> Sweep:
        at = panel.of_each_stack(point.astype(working_dtype(frame))), frame, coordinates
        results = _sweep(engine, problem.key, number, at, panel.stacks, width)
        rows, statuses = zip(*jax.device_get(results), strict=True)
        table = panel.rows(rows).astype(float)
        return Sweep(table[:, 0], panel.status(statuses), table[:, 2:], table[:, 1])

    return problem.each(one, points)


def likelihood_with_score(
    problem: FitProblem, given: Smoother | None, start: Rows, last_size: int | None = None
) -> ParticleLikelihood:
    """With the smoother that is given, or else with one that may be tuned."""
    model, chart, u = problem.frame, problem.chart, problem.first_input
    if given is None and (reason := why_no_score(*chart, u)):
        raise Unsuitable(f"the model has no score, as {reason}")
    problem.check_rules()
    if given is None and not is_simulated(*chart, u):
        problem.check_thresholds()
    first = given or _first_smoother(model, suits_quasi_random(model, u))
    likelihood = ParticleLikelihood(problem, first.substitute_for(model, u, scored=True))
    problem.progress.begin("compiling")
    status = likelihood.sweeps([start])[0].status
    if given is not None:
        require_density(status)
    elif status.no_density:
        if likelihood.smoother is first:  # the density is lacking at some inputs only
            likelihood.smoother = Forgetful(**_first_smoother(model, False).filter_options())
            status = likelihood.sweeps([start])[0].status
        if status.no_density:
            raise Unsuitable("the score cannot follow a threshold or rounding in the transition")
    forgets = likelihood.smoother is not first and np.isfinite(likelihood.smoother.memory)
    options = ["memory"] * bool(forgets) + ["proposal", "num_particles"] * (given is None)
    likelihood.tunable, likelihood.last_size = frozenset(options), last_size
    return likelihood


def rao_blackwellised(problem: FitProblem, last_size: int | None) -> ParticleLikelihood:
    """If the data are seen through a linear part, which particles would then only add noise to."""
    model, chart, u = problem.frame, problem.chart, problem.first_input
    if (
        is_simulated(*chart, u)
        or why_no_score(*chart, u)
        or not emission_reads_linear_part(model, u)
    ):
        raise Unsuitable("the emission reads no linear part")
    problem.check_thresholds()
    likelihood = ParticleLikelihood(problem, RaoBlackwellised())
    likelihood.tunable, likelihood.last_size = frozenset({"memory", "num_particles"}), last_size
    problem.progress.begin("compiling")
    return likelihood


def _first_smoother(model: StateSpaceModel, quasi_random: bool) -> PaRIS:
    offered = [hasattr(model, name) for name in ("proposal", "log_lookahead")]
    proposal = "auxiliary" if all(offered) else "guided" if offered[0] else "bootstrap"
    if quasi_random and not offered[0]:  # a user's proposal may lack the inverse
        return PaRIS(quasi_random=True)
    # Resampling half as often halves the bias and the variance of the score.
    return PaRIS(backward=Metropolis(), ess_threshold=0.5, proposal=proposal)


def _row(state: State, step: Step) -> Float[Array, " 2+D"]:
    score = step.sums and step.sums.increment.total
    return ravel_pytree((step.log_likelihood, state.particles.ess(), score))[0]


@eqx.filter_jit
def _sweep(
    engine: Engine,
    key: PRNGKeyArray,
    number: Any,
    at: tuple[Any, StateSpaceModel, Coordinates],
    stacks: list[Series],
    width: int,
) -> list[tuple[Float[Array, "series T 2+D"], Status]]:
    points, frame, coordinates = at
    recorder = driver.Recorder(_row, cure="Freeze some fields, or use pj.recursive_ml.")

    def one(given: tuple[PRNGKeyArray, Series, Array]) -> tuple[Array, Status]:
        model = coordinates.model_at_vector(given[2], frame)
        state, rows = driver.sweep(engine, given[0], model, given[1], recorder)
        return rows, state.status

    given = zip(keys_for(key, number, stacks), stacks, points, strict=True)
    return [map_series(one, each, width) for each in given]
