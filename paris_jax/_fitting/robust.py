"""From the outcome of a search to the covariance in coordinates, which may be the sandwich."""

import dataclasses

import jax
import numpy as np

from paris_jax._filtering.proposals import why_not_automatic
from paris_jax._fitting.likelihoods.filtered import FilterLikelihood, sweep
from paris_jax._fitting.likelihoods.particles import REPEATS, likelihood_with_score
from paris_jax._fitting.outcome import Outcome
from paris_jax._fitting.precision import precisely
from paris_jax._fitting.problem import FitProblem
from paris_jax._fitting.uncertainty import Surroundings
from paris_jax._search.evaluation import Blocks
from paris_jax._search.information import sandwiched
from paris_jax._smoothing.paris import PaRIS
from paris_jax._structured.default import stand_in
from paris_jax._structured.signal import SignalFilter


def with_smoother(problem: FitProblem, found: Outcome) -> Outcome:
    """No particles and no grid can follow a diffuse start that is seen through a signal."""
    usual = stand_in(problem.frame, problem.first_input)
    is_kept = found.smoother is not None and not isinstance(usual, SignalFilter)
    return found if is_kept else found._replace(smoother=usual)


def surroundings_of(problem: FitProblem, found: Outcome, robust: bool) -> Surroundings:
    units, maximum = problem.units, found.maximum
    axes = units.dense(maximum.axes, maximum.is_curved)
    flat = units.dense(maximum.axes, ~maximum.is_curved & (not found.interruption))
    if robust and axes.size:
        axes = sandwiched(axes, units.summed(_outer_product(problem, found)))
    return Surroundings(units.point(maximum.at.point), axes, flat, units.point(maximum.outward))


def _outer_product(problem: FitProblem, found: Outcome) -> Blocks:
    """Some likelihoods have no score for each step, but the smoother that stands for them has."""
    at, smoother = found.maximum.at, found.smoother
    if np.any(at.outer != problem.with_prior(at._replace(outer=0 * at.outer)).outer):
        return at.outer
    problem.progress.begin("measuring the scores")
    if smoother and smoother.deterministic:
        with precisely(problem) as precise:
            each = jax.device_get(
                sweep(FilterLikelihood(precise, smoother).sweeper, at.point, True)
            )
            return precise.with_prior(each[0]).outer
    # The steps that weigh most are outliers, which a bootstrap filter follows badly.
    if isinstance(smoother, PaRIS) and not why_not_automatic(problem.frame, problem.first_input):
        smoother = dataclasses.replace(smoother, proposal="automatic")
    likelihood = likelihood_with_score(problem, smoother, at.point)
    return np.mean([likelihood(at.point).outer for _ in range(REPEATS)], 0)
