"""The methods of `fit`, each a likelihood and a search."""

import contextlib
import dataclasses

import numpy as np

from paris_jax._core import trees
from paris_jax._exact.exact import Exact, why_not_exact
from paris_jax._fitting.likelihoods.checks import checked_linearisation
from paris_jax._fitting.likelihoods.deterministic import Likelihood
from paris_jax._fitting.likelihoods.exact import ExactLikelihood
from paris_jax._fitting.likelihoods.importance import corrected
from paris_jax._fitting.likelihoods.kalman_laplace import KalmanLaplaceLikelihood
from paris_jax._fitting.likelihoods.laplace import LaplaceLikelihood
from paris_jax._fitting.likelihoods.particles import (
    ParticleLikelihood,
    likelihood_with_score,
    rao_blackwellised,
)
from paris_jax._fitting.likelihoods.quadrature import GRIDS_AGREE, QuadratureLikelihood
from paris_jax._fitting.maximum import Maximum, Point
from paris_jax._fitting.precision import precisely
from paris_jax._fitting.problem import FitMethod, FitProblem, Unsuitable, in_float64, vector_of
from paris_jax._fitting.searches.bhhh import approach
from paris_jax._fitting.searches.newton_by_units import newton_by_units
from paris_jax._fitting.searches.quasi_newton import quasi_newton
from paris_jax._fitting.searches.stochastic_newton import refine
from paris_jax._fitting.simulators import by_the_score
from paris_jax._fitting.uncertainty import rounded_at
from paris_jax._modelling.custom_rules import calls_solver
from paris_jax._modelling.densities import lacks_density
from paris_jax._modelling.probe import state_like
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.grid import Grid, why_no_grid
from paris_jax._structured.nonlinear_kalman import ExtendedKalman, Linearising, why_not_linearised

# From so many observed series on, a filter in the size of the state is the faster.
_MANY_SERIES = 8
# In nats: how near two exact filters must be.
_AGREEMENT = 1e-4
# The sizes of a moving grid, and the pairs of nodes in a sweep past which particles are faster.
_GRID_SIZES, _MOST_PAIRS = (64, 192), 1.2e8


@dataclasses.dataclass(frozen=True)
class ByFilter(FitMethod):
    smoother: Smoother | None = None

    def maximize(self, problem: FitProblem) -> Maximum:
        with precisely(problem) as precise:
            if reason := not self.smoother and why_not_exact(precise.frame, precise.first_input):
                raise Unsuitable(f"the model is neither finite nor linear Gaussian: {reason}")
            likelihood = ExactLikelihood(precise, self.smoother or Exact())
            with contextlib.suppress(Unsuitable):
                if self.smoother is None and _has_many_series(precise):
                    return _of_many_series(likelihood, problem)
            found = _search(likelihood, problem)
            try:
                if isinstance(self.smoother, Linearising) and found.has_arrived:
                    return checked_linearisation(precise, self.smoother, found)
            except Unsuitable as reason:
                return found._replace(objection=str(reason))
            return found


def _has_many_series(problem: FitProblem) -> bool:
    num_series = trees.num_elements(problem.data[0].at(0)[0])
    return num_series >= max(_MANY_SERIES, 2 * state_size(problem))


def _of_many_series(exact: ExactLikelihood, problem: FitProblem) -> Maximum:
    """By the information filter, which fails where an observation has no noise."""
    found = _search(KalmanLaplaceLikelihood(exact.problem, is_exact=True), problem)
    value, status = exact.value_at(found.point)
    if not (found.has_arrived and abs(value - found.log_likelihood) < _AGREEMENT):
        raise Unsuitable("the information filter loses digits")
    return found._replace(status=status)


@dataclasses.dataclass(frozen=True)
class ByQuadrature(FitMethod):
    def maximize(self, problem: FitProblem) -> Maximum:
        with precisely(problem) as precise:
            if reason := why_no_grid(precise.frame, precise.first_input):
                raise Unsuitable(reason)
            precise.check_thresholds()
            with contextlib.suppress(Unsuitable):
                found = _search(likelihood := QuadratureLikelihood(precise), problem)
                problem.progress.begin("checking the grid")
                if not found.has_arrived or likelihood.other_grids_agree(*found[:2]):
                    return found
            start = problem.start
            for size in (a for a in _GRID_SIZES if a**2 * problem.num_steps < _MOST_PAIRS):
                found = _search(ExactLikelihood(precise, Grid(size)), problem, start)
                finer = ExactLikelihood(precise, Grid(3 * size // 2)).value_at(found.point)[0]
                if found.status.ok and abs(finer - found.log_likelihood) < GRIDS_AGREE:
                    return found._replace(tolerance=GRIDS_AGREE)
                start = found.point
            raise Unsuitable("no grid that is fast enough resolves the state")


@dataclasses.dataclass(frozen=True)
class ByLaplace(FitMethod):
    def maximize(self, problem: FitProblem) -> Maximum:
        # Each order of derivative makes a solver's program several times as large.
        if calls_solver(problem.frame, problem.first_input):
            raise Unsuitable("its third derivatives through a solver are too large to compile")
        with precisely(problem) as precise:
            is_singular = lacks_density(precise.frame, precise.first_input, scored=True)
            likelihood = (KalmanLaplaceLikelihood if is_singular else LaplaceLikelihood)(precise)
            found = _search(likelihood, problem)
            return corrected(likelihood, found) if found.has_arrived else found


@dataclasses.dataclass(frozen=True)
class ByLinearising(FitMethod):
    def maximize(self, problem: FitProblem) -> Maximum:
        if reason := why_not_linearised(problem.frame, problem.first_input):
            raise Unsuitable(reason)
        problem.check_thresholds()
        if (found := ByFilter(ExtendedKalman()).maximize(problem)).objection or not found.status.ok:
            raise Unsuitable(found.objection)
        return found


@dataclasses.dataclass(frozen=True)
class ByRaoBlackwellising(FitMethod):
    num_particles: int | None = None

    def maximize(self, problem: FitProblem) -> Maximum:
        likelihood = rao_blackwellised(problem)
        near = approach(likelihood, problem.start)
        if not any(sweep.status.ok for sweep in near.sweeps):
            raise Unsuitable("the sampled part needs another proposal, or the rest is not linear")
        return refine(likelihood, near, self.num_particles)


@dataclasses.dataclass(frozen=True)
class ByScore(FitMethod):
    smoother: Smoother | None = None
    num_particles: int | None = None

    def maximize(self, problem: FitProblem) -> Maximum:
        likelihood = likelihood_with_score(problem, self.smoother, problem.start_rows)
        if problem.per_unit:
            return by_the_score(likelihood, problem.start_rows, self.num_particles)
        return refine(likelihood, approach(likelihood, problem.start), self.num_particles)


@dataclasses.dataclass(frozen=True)
class ByFilterOfUnits(FitMethod):
    """For `per_unit`. Without a smoother it takes `Exact`, or else `Grid` if that will do."""

    smoother: Smoother | None = None

    def maximize(self, problem: FitProblem) -> Maximum:
        with precisely(problem) as precise:
            model, u, smoother = precise.frame, precise.first_input, self.smoother
            if smoother is None and why_not_exact(model, u) and (reason := why_no_grid(model, u)):
                raise Unsuitable(reason)
            smoother = smoother or (Grid() if why_not_exact(model, u) else Exact())
            found = newton_by_units(ParticleLikelihood(precise, smoother))
            if self.smoother is None and (
                found.status.poor_approximation or found.status.moving_support
            ):
                raise Unsuitable("the grid does not resolve the state")
            return found


def state_size(problem: FitProblem) -> int:
    return trees.num_elements(state_like(problem.frame, problem.first_input))


def _search(likelihood: Likelihood, problem: FitProblem, start: Point | None = None) -> Maximum:
    found = quasi_newton(likelihood, problem.start if start is None else start)
    coordinates = problem.coordinates
    model = rounded_at(coordinates, found.point, problem.frame)
    rounded = np.asarray(vector_of(coordinates, in_float64(model)))
    if not (found.has_arrived and np.isfinite(rounded).all()):
        return found  # a singular matrix has no coordinates
    return found._replace(rounding_loss=found.log_likelihood - likelihood(rounded).log_likelihood)
