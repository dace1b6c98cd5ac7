"""What Laplace's approximation misses, by importance sampling (Durbin and Koopman 1997).

Paths are drawn from the Gaussian around the mode, with the same random numbers at every point. A
path's log weight is a sum over steps. Over a long series a few paths would take all the weight, so
it is cut into blocks, of which only neighbours are taken to depend on each other.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from paris_jax._fitting.likelihoods.checks import Check
from paris_jax._fitting.likelihoods.likelihood import Likelihood
from paris_jax._fitting.outcome import MOST_MISSED_A_STEP, TOLERANCE, Axes, Outcome, Point
from paris_jax._fitting.problem import Unsuitable
from paris_jax._structured.default import stand_in
from paris_jax._structured.signal import SignalFilter

# In steps. Given the data, states so far apart hardly depend on each other, and longer blocks make
# the weights noisy.
_BLOCK = 60
# Groups of draws, whose spread gives the errors. Bounds on a group's pairs of opposite draws, and
# between them, the pairs times steps of all groups: under a second's work.
_NUM_GROUPS, _PAIRS, _BUDGET = 8, (8, 128), 5e5
# A draw that is shrunk to this share shows the quadratic part of each term.
_NEAR = 0.01
# In standard errors: the half-width of the differences.
_WIDTH = 0.5
# The Newton step counts as wrong by this share of its gain, and may change curvatures by so much.
_DOUBTED_SHARE, _MOST_BENDING = 0.05, 0.3


class Correction(NamedTuple):
    """Of the log-likelihood, and of its score and curvatures along the axes.

    Attributes:
        error: That of the log-likelihood.
        noise: The nats that the error of the scores costs.
    """

    log_likelihood: float
    scores: Point
    curvatures: Point
    error: float
    noise: float


class AroundTheMode(Likelihood):
    """Either form of Laplace's method. It has `mode_at`, `draws` and `terms`."""

    def describe(self) -> str:
        return "Laplace's method and importance sampling"

    def checked(self, found: Outcome) -> Outcome:
        """One Newton step on the corrected likelihood, unless the correction is large."""
        if not found.has_arrived:
            return found
        problem, maximum = self.problem, found.maximum
        problem.progress.begin("importance sampling")
        point, is_curved = maximum.at.point, maximum.is_curved[0]
        missed = correction(self, point[0], axes := maximum.axes[0][:, is_curved])
        curvatures, value = 1 + missed.curvatures, found.value + missed.log_likelihood
        gain = float(np.sum(missed.scores**2 / curvatures) / 2)
        error = missed.noise + _DOUBTED_SHARE * gain
        slight = abs(missed.log_likelihood) < MOST_MISSED_A_STEP * problem.num_steps
        if not (slight and error < TOLERANCE and np.all(np.abs(missed.curvatures) < _MOST_BENDING)):
            reason = "the states are far from Gaussian given the data, as with heavy tails"
            return found._replace(objection=reason)
        smoother = stand_in(problem.frame, problem.first_input)
        if not isinstance(smoother, SignalFilter):  # where particles could check nothing
            check = Check.at(problem, point)
            if objection := check.objection_to(value - problem.log_prior(point), missed.error):
                return found._replace(objection=objection)
            smoother = check.smoother_that_serves(problem)
        corrected = np.array(maximum.axes)
        corrected[0][:, is_curved] = axes / np.sqrt(curvatures)
        point = point + axes @ (missed.scores / curvatures)
        return found.with_maximum(
            point=point, value=value + gain, axes=corrected, error=error
        )._replace(
            smoother=smoother,
            log_likelihood_error=float(np.hypot(missed.error, error)),
            tolerance=TOLERANCE,
        )


def correction(likelihood: Any, point: Point, axes: Axes) -> Correction:
    offsets = _WIDTH * np.vstack([np.zeros_like(point), axes.T, -axes.T])
    found = likelihood.problem.each(lambda _, at: _log_weight(likelihood, at), [*point + offsets])
    centre, (above, below) = found[0], np.reshape(found[1:], (2, -1, 1 + _NUM_GROUPS))
    scores, curvatures = (above - below) / (2 * _WIDTH), (2 * centre - above - below) / _WIDTH**2
    variance, spreads = ((_NUM_GROUPS - 1) * np.var(a[..., 1:], axis=-1) for a in (centre, scores))
    return Correction(centre[0], scores[:, 0], curvatures[:, 0], variance**0.5, spreads.sum() / 2)


def _log_weight(likelihood: Any, point: Point) -> Float[np.ndarray, " 1+groups"]:
    """The log of the mean weight of all draws, and of all but each group in turn."""
    if (mode := likelihood.mode_at(point)) is None:
        raise Unsuitable("no likeliest path is found near the maximum")
    problem = likelihood.problem
    rng = np.random.default_rng(np.asarray(jax.random.bits(problem.key, (2,))))
    count = int(np.clip(_BUDGET / _NUM_GROUPS / problem.num_steps, *_PAIRS))
    starts, stops, signs = _windows([series.length for series in problem.data])
    groups = []
    for _ in range(_NUM_GROUPS):
        moves = likelihood.draws(point, mode, rng, count)
        paths = mode.path + np.vstack([0 * moves[0], moves, -moves, _NEAR * moves, -_NEAR * moves])
        terms = likelihood.terms(point, paths)
        up, down, near_up, near_down = np.split(terms[1:] - terms[0], 4)
        odd, even = (near_up - near_down) / (2 * _NEAR), (near_up + near_down) / (2 * _NEAR**2)
        sums = np.pad(np.vstack([up - odd - even, down + odd - even]).cumsum(1), [(0, 0), (1, 0)])
        groups.append(scipy.special.logsumexp(sums[:, stops] - sums[:, starts], 0, b=0.5 / count))
    kept = [np.array(groups), *(np.delete(groups, k, axis=0) for k in range(_NUM_GROUPS))]
    return np.array([scipy.special.logsumexp(part, 0, b=1 / len(part)) @ signs for part in kept])


def _windows(lengths: list[int]) -> np.ndarray:
    """Each pair of neighbouring blocks counts once, less the blocks that two pairs share."""
    windows: list[tuple] = []
    for first, length in zip(np.cumsum(lengths) - lengths, lengths, strict=True):
        cuts = np.linspace(first, first + length, max(length // _BLOCK, 2) + 1).astype(int)
        windows += [(cuts[k], cuts[k + 2], 1) for k in range(len(cuts) - 2)]
        windows += [(cuts[k], cuts[k + 1], -1) for k in range(1, len(cuts) - 2)]
    return np.transpose(windows)
