"""Whether an approximate likelihood holds at its maximum."""

import numpy as np

from paris_jax._core import trees
from paris_jax._exact.kalman import why_not_all
from paris_jax._fitting.likelihoods.exact import ExactLikelihood
from paris_jax._fitting.likelihoods.particles import ParticleLikelihood
from paris_jax._fitting.likelihoods.replicates import log_mean
from paris_jax._fitting.maximum import TOLERANCE, Maximum, Point
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._modelling.linearity import why_noise_varies
from paris_jax._smoothing.paris import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.linear_part import emission_reads_linear_part
from paris_jax._structured.nonlinear_kalman import ExtendedKalman, UnscentedKalman
from paris_jax._structured.rao_blackwellised import RaoBlackwellised

# The particle filters that check a result, and the standard errors by which they may differ.
_NUM_FILTERS, _NUM_ERRORS = 6, 4
# A level with its own volatility can leave Laplace's method a nat short. So many show that.
_MIXTURE_PARTICLES = 4000
# By Markov's inequality, an unbiased likelihood is so many nats too high at most 1 time in 50.
_MARKOV = 4.0
# Filters whose log-likelihoods spread by less than this many nats are not biased downward by much.
_PRECISE = 1.0
# In standard errors: the half-width of the differences.
_WIDTH = 0.5
# In nats: how far apart the maxima of the two may be. The truth is often between them.
_LINEARISED_TOLERANCE = 0.25
# The nats by which two ways of linearising may differ in all, and for each number observed.
_MOST_APART, _MOST_A_READING = 0.5, 0.003


def check_by_filters(problem: FitProblem, point: Point, value: float, error: float) -> None:
    """An approximation stays near one mode. Others would raise a particle filter's likelihood."""
    problem.progress.begin("checking by filters")
    model, u = problem.frame, problem.first_input
    is_mixture = why_not_all(why_noise_varies, model, u) and emission_reads_linear_part(model, u)
    smoother = RaoBlackwellised(_MIXTURE_PARTICLES) if is_mixture else PaRIS()
    found = ParticleLikelihood(problem, smoother, scored=False)(point, count=_NUM_FILTERS)
    spread, gap = np.std(found.log_likelihoods, ddof=1), log_mean(found.log_likelihoods) - value
    doubt = np.hypot(min(_NUM_ERRORS * spread / _NUM_FILTERS**0.5, _MARKOV), _NUM_ERRORS * error)
    if gap > doubt + TOLERANCE:
        raise Unsuitable("particle filters find a higher likelihood, as with several modes")
    if spread < _PRECISE and -gap > doubt + _PRECISE and not found.lost_steps:
        raise Unsuitable("particle filters find a lower likelihood")


def checked_linearisation(problem: FitProblem, smoother: Smoother, found: Maximum) -> Maximum:
    """The other nonlinear Kalman filter must have nearly the same maximum. The gap is the error."""
    if found.status.poor_approximation:
        raise Unsuitable("the model bends too much over the spread of the state")
    problem.progress.begin("checking the linearisation")
    is_extended = isinstance(smoother, ExtendedKalman)
    other = ExactLikelihood(problem, UnscentedKalman() if is_extended else ExtendedKalman())
    offsets = _WIDTH * found.curvature.axes.T
    points = found.point + np.vstack([0 * found.point, offsets, -offsets])
    centre, *sides = problem.each(lambda _, point: other.value_at(point)[0], list(points))
    num_readings = trees.num_elements([series.ys for series in problem.data])
    above, below = np.reshape(sides, (2, -1))
    error, gap = (
        float(np.sum((above - below) ** 2) / (8 * _WIDTH**2)),
        abs(centre - found.log_likelihood),
    )
    if not (error < _LINEARISED_TOLERANCE and gap < _MOST_APART + _MOST_A_READING * num_readings):
        raise Unsuitable("the extended and the unscented Kalman filter disagree")
    check_by_filters(problem, found.point, found.log_likelihood, gap)
    return found._replace(error=error, log_likelihood_error=gap, tolerance=_LINEARISED_TOLERANCE)
