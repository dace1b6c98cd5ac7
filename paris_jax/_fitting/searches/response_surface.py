"""The maximum of a likelihood without a score, by response surfaces (Box and Wilson 1951).

1. Repeated filters at the ends of the chains choose the best, and the number of particles.
2. Quadratics through filters around it place the maximum, and give its information.
3. Repeated filters there check that it is no lower than where the chain ended.
4. A profile along the longest axis checks that it is no ridge that curves away.
"""

import jax
import numpy as np

from paris_jax._fitting.likelihoods.perturbed import filters_at, penalized
from paris_jax._fitting.likelihoods.replicates import Sweep, error_and_status, log_mean
from paris_jax._fitting.maximum import Axes, Curvature, Maximum, Point
from paris_jax._fitting.problem import FitProblem
from paris_jax._fitting.searches.iterated_filtering import (
    NUM_PARTICLES,
    Chain,
    report_filters,
    units_of,
)
from paris_jax._fitting.searches.quadratic import Quadratic, design

# Particles at most, and the standard deviation of a log-likelihood to aim for.
_MOST_PARTICLES, _NOISE = 16_000, 0.6
# Filters at one point, which show their own noise; and the quadratics that are fitted in turn.
_REPEATS = 6
_LEAST_ROUNDS, _MOST_ROUNDS = 3, 7
# In nats: what `converged` promises.
_TOLERANCE = 0.25
# In logarithms, the longest axis along which a quadratic is fitted. With less curvature than the
# second figure on it, a parameter is known to no better than a factor of three: that is a ridge.
_LONGEST_AXIS, _RIDGE = 0.6, 0.3
# An axis longer than the first figure is followed for so many standard errors. The profile should
# fall by 2 nats there, and a ridge's falls by less than the last.
_SHORT_AXIS, _FAR, _LEAST_DROP = 0.15, 2.0, 0.7


def place_maximum(problem: FitProblem, chains: list[Chain], num_particles: int | None) -> Maximum:
    is_log, size, units = problem.is_log, num_particles or NUM_PARTICLES, units_of(problem)
    problem.progress.begin("placing the maximum")
    ends = []
    for chain in chains:
        report_filters(
            problem, chain.point, sweeps := filters_at(problem, [chain.point] * _REPEATS, size)
        )
        ends.append(penalized(sweeps))
    best = int(np.argmax(list(map(log_mean, ends))))
    noise = float(np.std(ends[best], ddof=1))
    while num_particles is None and noise > _NOISE and size < _MOST_PARTICLES:
        size, noise = 2 * size, noise / np.sqrt(2)

    centre, spread = chains[best]
    axes = _within_reach(np.linalg.cholesky(4 * spread + np.diag(1e-6 * units) ** 2), is_log)
    surface = _explore(problem, centre, axes, size, noise)
    sweeps = filters_at(problem, [surface.maximum()] * _REPEATS, size)
    maximum = _as_maximum(surface, sweeps, ends[best], f"iterated filtering, {size:,} particles")
    problem.progress.reached(maximum.point, maximum.log_likelihood, maximum.log_likelihood_error)
    problem.progress.begin("looking for a ridge")
    curvature = _with_ridge(problem, maximum, np.mean(penalized(sweeps)), size)
    return maximum._replace(curvature=curvature)


def _explore(problem: FitProblem, centre: Point, axes: Axes, size: int, noise: float) -> Quadratic:
    rng = np.random.default_rng(np.asarray(jax.random.bits(problem.key, (2,))))
    points, values = np.zeros((0, len(centre))), np.zeros(0)
    for done in range(1, _MOST_ROUNDS + 1):
        new = design(rng, centre, axes)
        points = np.r_[points, new]
        values = np.r_[values, penalized(filters_at(problem, list(new), size))]
        surface = Quadratic.through(points, values, centre, axes, noise)
        centre, axes = surface.maximum(), _within_reach(surface.unit_axes(), problem.is_log)
        stretches = np.linalg.svdvals(np.linalg.solve(surface.axes, axes))
        in_scale = np.all(np.abs(np.log(stretches)) < 0.5)
        if done >= _LEAST_ROUNDS and in_scale and surface.gain() + surface.error() < _TOLERANCE:
            break
    return surface


def _as_maximum(
    surface: Quadratic, sweeps: list[Sweep], at_end: np.ndarray, method: str
) -> Maximum:
    at_maximum, (spread, status) = penalized(sweeps), error_and_status(sweeps)
    doubt = 2 * np.sqrt((np.var(at_maximum, ddof=1) + np.var(at_end, ddof=1)) / _REPEATS)
    lost = log_mean(at_end) - log_mean(at_maximum) - doubt
    curved = surface.curvatures > np.maximum(_RIDGE, 2 * surface.curvature_errors)
    axes = surface.axes[:, curved] / np.sqrt(surface.curvatures[curved])
    return Maximum(
        surface.maximum(),
        log_mean(np.array([sweep.log_likelihood for sweep in sweeps])),
        Curvature.noisy(axes, surface.axes[:, ~curved] / np.sqrt(_RIDGE)),
        status,
        method,
        # The verdict allows a gain two errors of the surface, and `lost` has had its allowance.
        max(surface.gain(), lost + 2 * surface.error()),
        surface.error(),
        spread,
        _TOLERANCE,
    )


def _with_ridge(problem: FitProblem, maximum: Maximum, highest: float, size: int) -> Curvature:
    """Along a straight line, a ridge that curves looks like a peak."""
    curvature, is_log = maximum.curvature, problem.is_log
    squares, turn = np.linalg.eigh(curvature.axes[is_log].T @ curvature.axes[is_log])
    if len(squares) < 2 or squares[-1] < _SHORT_AXIS**2:
        return curvature
    others, longest = np.hsplit(curvature.axes @ turn, [-1])
    offsets = np.vstack([others.T, -others.T, 0 * others.T] * 2)
    for side in (-_FAR, _FAR):
        values = penalized(filters_at(problem, [*maximum.point + side * longest.T + offsets], size))
        above, below, middle = values.reshape(2, 3, -1).mean(axis=0)
        curvatures = np.maximum(2 * middle - above - below, 1)
        if highest - middle.mean() - np.sum((above - below) ** 2 / curvatures) / 8 < _LEAST_DROP:
            return curvature._replace(axes=others, flat=np.hstack([curvature.flat, _FAR * longest]))
    return curvature


def _within_reach(axes: Axes, is_log: np.ndarray) -> Axes:
    """The same ellipsoid, with its long axes cut to `_LONGEST_AXIS` in the logarithms."""
    squares, turn = np.linalg.eigh(axes[is_log].T @ axes[is_log])
    return axes @ turn / np.sqrt(np.maximum(squares / _LONGEST_AXIS**2, 1))
