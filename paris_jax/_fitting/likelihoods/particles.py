"""Monte Carlo estimates of the log-likelihood and the score, by sweeps of a particle smoother."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from paris_jax._data.series import Series
from paris_jax._filtering.step import Step
from paris_jax._fitting.likelihoods.replicates import Replicates, Sweep
from paris_jax._fitting.maximum import Point
from paris_jax._fitting.panel import keys_for, map_series, series_at_once
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.densities import is_simulated, why_no_score
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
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
from paris_jax._sweeping.status import Status, require_density


@dataclasses.dataclass
class ParticleLikelihood:
    """Each sweep has new random numbers. A search may `change` the smoother's `tunable` options.

    A point may also be rows, one for each series.
    """

    problem: FitProblem
    smoother: Any
    tunable: frozenset[str] = frozenset()
    scored: bool = True

    def __call__(self, point: Point, distant: bool = False, count: int = 2) -> Replicates:
        return Replicates(point, self.sweeps([point] * count))

    def extended(self, replicates: Replicates, count: int) -> Replicates:
        more = self.sweeps([replicates.point] * count)
        return Replicates(replicates.point, [*replicates.sweeps, *more])

    def sweeps(self, points: Sequence[Point]) -> list[Sweep]:
        return self.problem.each(self._sweep, points)

    def change(self, **options: Any) -> None:
        self.smoother = dataclasses.replace(self.smoother, **options)

    @property
    def num_particles(self) -> int:
        """It sets the cost of a sweep. A user's smoother need not say."""
        return getattr(self.smoother, "num_particles", PaRIS().num_particles)

    def _sweep(self, number: Any, point: Point) -> Sweep:
        problem, frame, coordinates = self.problem, self.problem.frame, self.problem.coordinates
        engine = Engine(self.smoother, ScoreSum(coordinates) if self.scored else None)
        points = np.atleast_2d(point).astype(working_dtype(frame))
        at = problem.panel.of_each_stack(points), frame, coordinates
        width = series_at_once(self.num_particles)
        results = _sweep(engine, problem.key, number, at, problem.panel.stacks, width)
        rows, statuses = zip(*jax.device_get(results), strict=True)
        table = problem.panel.rows(rows).astype(float)
        return Sweep(table[:, 0], problem.panel.status(statuses), table[:, 2:], table[:, 1])


def likelihood_with_score(
    problem: FitProblem, given: Smoother | None, start: Point
) -> ParticleLikelihood:
    """With the smoother that is given, or else with one that a search may tune."""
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
    return dataclasses.replace(likelihood, tunable=frozenset(options))


def rao_blackwellised(problem: FitProblem) -> ParticleLikelihood:
    """If the data are seen through a linear part, which particles would then only add noise to."""
    model, chart, u = problem.frame, problem.chart, problem.first_input
    if (
        is_simulated(*chart, u)
        or why_no_score(*chart, u)
        or not emission_reads_linear_part(model, u)
    ):
        raise Unsuitable("the emission reads no linear part")
    problem.check_thresholds()
    likelihood = ParticleLikelihood(
        problem, RaoBlackwellised(), frozenset({"memory", "num_particles"})
    )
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
