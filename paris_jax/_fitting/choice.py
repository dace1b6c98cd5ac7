"""The likelihoods that `fit` tries in turn, cheapest first, and the arguments that choose others.

An approximation checks itself at its maximum. If it objects, the next goes on from that estimate.
If no later one serves, that estimate is the result, and has not converged.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from paris_jax._exact.exact import Exact, why_not_exact
from paris_jax._exact.kalman import why_not_all
from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._fitting.likelihoods.approximate_filters import (
    GridLikelihood,
    LinearisedLikelihood,
    SignalLikelihood,
)
from paris_jax._fitting.likelihoods.checks import why_particles_fail
from paris_jax._fitting.likelihoods.filtered import FilterLikelihood
from paris_jax._fitting.likelihoods.kalman_laplace import KalmanLaplaceLikelihood
from paris_jax._fitting.likelihoods.laplace import LaplaceLikelihood
from paris_jax._fitting.likelihoods.likelihood import Likelihood
from paris_jax._fitting.likelihoods.particles import (
    likelihood_with_score,
    rao_blackwellised,
)
from paris_jax._fitting.likelihoods.quadrature import QuadratureLikelihood
from paris_jax._fitting.outcome import Outcome
from paris_jax._fitting.precision import precisely
from paris_jax._fitting.problem import FitMethod, FitProblem, Unsuitable, in_float64, vector_of
from paris_jax._fitting.simulators import IteratedFiltering
from paris_jax._fitting.uncertainty import rounded_at
from paris_jax._modelling.custom_rules import calls_solver
from paris_jax._modelling.densities import has_kinks, is_simulated, lacks_density
from paris_jax._modelling.linearity import why_noise_varies
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_choice, check_count
from paris_jax._search.evaluation import Rows
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.grid import Grid, why_no_grid
from paris_jax._structured.linear_part import emission_reads_linear_part
from paris_jax._structured.nonlinear_kalman import Linearising, why_not_linearised
from paris_jax._structured.signal import suits_signal

# From so many observed series on, a filter in the size of the state is the faster.
_MANY_SERIES = 8
# The pairs of a moving grid's nodes in a sweep, past which particles are faster.
_MOST_PAIRS = 1.2e8


class Candidate(NamedTuple):
    """`build` raises `Unsuitable` for a model that it cannot serve."""

    name: str
    build: Callable[[FitProblem], Likelihood]
    is_noisy: bool = False


def _unless(reason: Any) -> None:
    if reason:
        raise Unsuitable(reason)


def _exact(problem: FitProblem) -> Likelihood:
    if reason := why_not_exact(problem.frame, problem.first_input):
        raise Unsuitable(f"the model is neither finite nor linear Gaussian: {reason}")
    return FilterLikelihood(problem, Exact())


def _of_many_series(problem: FitProblem) -> Likelihood:
    size = trees.num_elements(state_like(problem.frame, problem.first_input))
    is_few = trees.num_elements(problem.data[0].at(0)[0]) < max(_MANY_SERIES, 2 * size)
    _unless(is_few or problem.per_unit or why_not_exact(problem.frame, problem.first_input))
    return KalmanLaplaceLikelihood(problem, is_exact=True)


def _of_a_signal(problem: FitProblem) -> Likelihood:
    _unless(not eqx.filter_eval_shape(suits_signal, problem.frame, problem.first_input))
    problem.check_thresholds()
    return SignalLikelihood(problem)


def _fixed_grid(problem: FitProblem) -> Likelihood:
    _unless(problem.per_unit or why_no_grid(problem.frame, problem.first_input))
    problem.check_thresholds()
    return QuadratureLikelihood(problem)


def _moving_grid(size: int, problem: FitProblem) -> Likelihood:
    _unless(why_no_grid(problem.frame, problem.first_input))
    if size**2 * problem.num_steps > _MOST_PAIRS and not problem.per_unit:
        raise Unsuitable("no grid that is fast enough resolves the state")
    problem.check_thresholds()
    return GridLikelihood(problem, Grid(size))


def _extended(problem: FitProblem) -> Likelihood:
    """A Kalman filter learns nothing of a state from the size of its noise."""
    model, u = problem.frame, problem.first_input
    _unless(why_not_linearised(model, u) or why_not_all(why_noise_varies, model, u))
    problem.check_thresholds()
    return LinearisedLikelihood(problem)


def _laplace(problem: FitProblem) -> Likelihood:
    model, u = problem.frame, problem.first_input
    _unless(problem.per_unit)
    # Each order of derivative makes a solver's program several times as large.
    if calls_solver(model, u):
        raise Unsuitable("its third derivatives through a solver are too large to compile")
    is_singular = lacks_density(model, u, scored=True)
    return (KalmanLaplaceLikelihood if is_singular else LaplaceLikelihood)(problem)


def _laplace_if_smooth(problem: FitProblem) -> Likelihood:
    """A level and its own variance are far from jointly Gaussian.

    So is a state at a kink, where the extended Kalman filter has been tried.
    """
    model, u = problem.frame, problem.first_input
    if why_not_all(why_noise_varies, model, u):
        _unless(emission_reads_linear_part(model, u))
    else:
        _unless(not why_not_linearised(model, u) and has_kinks(model, u))
    return _laplace(problem)


def _given(smoother: Smoother, problem: FitProblem) -> Likelihood:
    if not smoother.deterministic:
        return likelihood_with_score(problem, smoother, problem.start_rows)
    kind = LinearisedLikelihood if isinstance(smoother, Linearising) else FilterLikelihood
    return kind(problem, smoother)


_EXACT = Candidate("the information filter", _of_many_series), Candidate("Exact", _exact)
_SIGNAL = Candidate("the filter of a signal", _of_a_signal)
_GRIDS = (
    Candidate("a fixed grid", _fixed_grid),
    *(Candidate(f"Grid({a})", functools.partial(_moving_grid, a)) for a in (64, 192)),
)
_GAUSSIAN = (
    Candidate("ExtendedKalman", _extended),
    Candidate("Laplace's method", _laplace_if_smooth),
)


def _by_score(size: int | None, problem: FitProblem) -> Likelihood:
    return likelihood_with_score(problem, None, problem.start_rows, size)


def _particles(size: int | None) -> tuple[Candidate, Candidate]:
    return (
        Candidate("RaoBlackwellised", functools.partial(rao_blackwellised, last_size=size), True),
        Candidate("particles", functools.partial(_by_score, size), True),
    )


@dataclasses.dataclass(frozen=True)
class InTurn(FitMethod):
    """The first of the `candidates` that holds, or else the `last_resort`.

    Attributes:
        is_named: Whether the user asked for these by name, and so is told if none holds.
    """

    candidates: tuple[Candidate, ...]
    last_resort: FitMethod | None = None
    is_named: bool = False

    def maximize(self, problem: FitProblem) -> Outcome:
        if self.last_resort and is_simulated(*problem.chart, problem.first_input):
            # Its score, if it has one, is of no use until the filter follows the data.
            return self.last_resort.maximize(problem)
        best, tried, reason = None, [], None
        for candidate in self.candidates:
            if candidate.is_noisy and best and (reason := _why_no_particles(problem, best)):
                return best._replace(tried=(*tried, f"particles: {reason}"))
            swept = problem.progress.num_sweeps
            try:
                found = _attempt(candidate, problem, best)
            except Unsuitable as error:
                reason = str(error)
                if problem.progress.num_sweeps > swept:
                    tried.append(f"{candidate.name}: {reason}")
                continue
            is_last_word = candidate.is_noisy or found.smoother == Exact()
            if not found.objection and (found.has_arrived or is_last_word):
                return found._replace(tried=tuple(tried))
            best, reason = found, found.objection or "the search did not arrive"
            tried.append(f"{candidate.name}: {reason}")
        if best and not (self.is_named and best.objection):
            return best._replace(tried=tuple(tried) if len(tried) > 1 else ())
        if self.last_resort is None:
            raise Unsuitable(reason)
        return self.last_resort.maximize(problem)._replace(tried=tuple(tried))


def _attempt(candidate: Candidate, problem: FitProblem, last: Outcome | None) -> Outcome:
    with contextlib.nullcontext(problem) if candidate.is_noisy else precisely(problem) as posed:
        likelihood = candidate.build(posed)
        found = likelihood.maximum_from(_start_after(last, likelihood))
        if candidate.is_noisy or not found.has_arrived or found.log_likelihood_error:
            return found
        return found._replace(rounding_loss=_rounding_loss(problem, found))


def _start_after(last: Outcome | None, likelihood: Likelihood) -> Rows:
    """The estimate so far, unless the start is better. What it left open begins anew."""
    start = likelihood.problem.start_rows
    if last is None or not np.isfinite(last.value):
        return start
    likelihood.problem.progress.best = None  # values of two likelihoods cannot be compared
    estimate = np.where(last.maximum.outward != 0, start, last.maximum.at.point)
    return max(start, estimate, key=lambda point: likelihood(point).value)


def _why_no_particles(problem: FitProblem, best: Outcome) -> str | None:
    """Noise would lose a Kalman filter's maximum."""
    if not isinstance(best.smoother, Linearising):
        return None
    point = best.maximum.at.point
    return why_particles_fail(problem, point, best.value - problem.log_prior(point))


def _rounding_loss(problem: FitProblem, found: Outcome) -> float:
    """The nats, by the quadratic, between the point and the model that can hold it."""
    units, maximum = problem.units, found.maximum
    point = units.point(maximum.at.point)
    model = rounded_at(units.coordinates, point, units.model)
    moves = (np.asarray(vector_of(units.coordinates, in_float64(model))) - point)[units.places]
    if not np.isfinite(moves).all():  # a singular matrix has no coordinates
        return 0.0
    steps = np.linalg.solve(maximum.axes, np.where(maximum.outward, 0, moves)[..., None])[..., 0]
    return float(np.sum(units.point(steps * maximum.is_curved) ** 2) / 2)


def chosen_method(method: Any, smoother: Any, size: int | None, per_unit: bool) -> FitMethod:
    if size is not None:
        check_count("num_particles", size, 2, MAX_PARTICLES)
        if smoother is not None:
            raise ValueError(
                "`num_particles` and `smoother` are both given. Leave one of them out."
            )
    named = {
        "exact": InTurn(_EXACT, is_named=True),
        "quadrature": InTurn(_GRIDS, is_named=True),
        "laplace": InTurn((Candidate("Laplace's method", _laplace),), is_named=True),
        "score": InTurn(_particles(size)[1:], is_named=True),
        "iterated_filtering": IteratedFiltering(size),
    }
    if not (method is None or isinstance(method, FitMethod)):
        hint = "" if isinstance(method, str) else " Or pass an instance of a pj.FitMethod."
        check_choice("method", method, named, hint)
    is_own = isinstance(method, FitMethod) and not isinstance(method, IteratedFiltering)
    if per_unit and (is_own or method == "laplace"):
        raise ValueError("This `method` cannot fit `per_unit`. Leave `method` out.")
    kinds = None, "score", *["exact"] * bool(smoother and smoother.deterministic)
    for name, value, methods in (
        ("smoother", smoother, kinds),
        ("num_particles", size, (None, "score", "iterated_filtering")),
    ):
        if value is not None and method not in methods:
            raise ValueError(
                f"`method`={method!r} has no use for this `{name}`. Leave `{name}` out."
            )
    if smoother is not None:
        build = functools.partial(_given, smoother)
        return InTurn((Candidate(type(smoother).__name__, build, not smoother.deterministic),))
    if method is None:
        approximations = () if size else (_SIGNAL, *_GRIDS, *_GAUSSIAN)
        return InTurn((*_EXACT, *approximations, *_particles(size)), IteratedFiltering(size))
    return method if isinstance(method, FitMethod) else named[method]
