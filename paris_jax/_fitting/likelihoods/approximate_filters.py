"""Deterministic filters that approximate the likelihood, and how each is checked at its maximum."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from paris_jax._fitting.likelihoods.filtered import FilterLikelihood
from paris_jax._fitting.likelihoods.quadrature import GRIDS_AGREE
from paris_jax._fitting.outcome import LOOSE_TOLERANCE, MOST_MISSED_A_STEP, Outcome
from paris_jax._fitting.problem import FitProblem
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.grid import Grid
from paris_jax._structured.nonlinear_kalman import ExtendedKalman, UnscentedKalman
from paris_jax._structured.signal import SignalFilter
from paris_jax.distributions._any_law import diffuse_part

# In standard errors: the half-width of the differences.
_WIDTH = 0.5
# The nats by which two ways of linearising may differ in their likelihoods, beside those a step.
_MOST_APART = 0.5
# Their maxima may be further apart on a long series, where particles would miss by more: by so many
# nats a step, which is 1% of a prediction's spread, but never by a 95% interval's half-width.
_APART_A_STEP, _FURTHEST_APART = 1e-4, 1.92


class _Extended(ExtendedKalman):
    most_orthogonalised: ClassVar[int] = 0


class _Unscented(UnscentedKalman):
    most_orthogonalised: ClassVar[int] = 0


class GridLikelihood(FilterLikelihood):
    """Half as many nodes again must agree."""

    smoother: Grid

    def checked(self, found: Outcome) -> Outcome:
        point = found.maximum.at.point
        finer = FilterLikelihood(self.problem, Grid(3 * self.smoother.num_points // 2))
        gap = finer.value_at(point) + self.problem.log_prior(point) - found.value
        if found.status.poor_approximation or not abs(gap) < GRIDS_AGREE:
            return found._replace(objection="the grid does not resolve the state")
        return found._replace(tolerance=GRIDS_AGREE)


class LinearisedLikelihood(FilterLikelihood):
    """The other nonlinear Kalman filter must have nearly the same maximum. The gap is the error."""

    def __init__(self, problem: FitProblem, smoother: Smoother | None = None):
        """Without a `smoother` it is the extended filter, in the covariance form if that will do.

        That is much the faster, and in float64 it has digits enough for all but a diffuse start.
        """
        first = eqx.filter_eval_shape(
            lambda: diffuse_part(problem.frame.initial(problem.first_input))
        )
        is_quick = smoother is None and first is None
        self.named = smoother or ExtendedKalman()
        other = UnscentedKalman() if isinstance(self.named, ExtendedKalman) else ExtendedKalman()
        self.other = _Unscented() if is_quick else other
        super().__init__(problem, _Extended() if is_quick else self.named)

    def checked(self, found: Outcome) -> Outcome:
        problem, maximum, units = self.problem, found.maximum, self.problem.units
        tolerance = np.clip(_APART_A_STEP * problem.num_steps, LOOSE_TOLERANCE, _FURTHEST_APART)
        found = found._replace(tolerance=LOOSE_TOLERANCE, smoother=self.named)
        if found.status.poor_approximation:
            return found._replace(objection="the model bends too much over the spread of the state")
        if not found.has_arrived:
            return found
        problem.progress.begin("checking the linearisation")
        other = FilterLikelihood(problem, self.other)
        axes = _WIDTH * units.dense(maximum.axes, maximum.is_curved).T[:, units.places]
        points = maximum.at.point + np.concatenate([0 * maximum.at.point[None], axes, -axes])
        values = problem.each(lambda _, a: other.value_at(a) + problem.log_prior(a), list(points))
        above, below = np.reshape(values[1:], (2, -1))
        error = float(np.sum((above - below) ** 2) / (8 * _WIDTH**2))
        gap = abs(values[0] - found.value)
        if not (error < tolerance and gap < _MOST_APART + MOST_MISSED_A_STEP * problem.num_steps):
            return found._replace(objection="the extended and the unscented Kalman filter disagree")
        return found.with_maximum(error=error)._replace(
            log_likelihood_error=gap, tolerance=tolerance
        )


class SignalLikelihood(FilterLikelihood):
    """The filter's status says whether the law of the signal was too skewed for it."""

    def __init__(self, problem: FitProblem):
        super().__init__(problem, SignalFilter())

    def checked(self, found: Outcome) -> Outcome:
        if found.status.poor_approximation:
            return found._replace(objection="the signal is far from Gaussian given the data")
        return found._replace(tolerance=LOOSE_TOLERANCE)
