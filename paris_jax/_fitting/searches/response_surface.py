"""The maximum of a likelihood without a score, by response surfaces (Box and Wilson 1951).

1. Quadratics through filters around a point place the maximum, and give its information.
2. Repeated filters there check that it is no lower than that point.
3. A profile along the longest axis checks that it is no ridge that curves away.
"""

import jax
import numpy as np

from paris_jax._fitting.likelihoods.particles import ParticleLikelihood
from paris_jax._fitting.likelihoods.replicates import (
    Sweep,
    error_and_status,
    log_mean,
    measured,
    noise_of,
    penalized,
)
from paris_jax._fitting.maximum import RIDGE, SIMULATED_TOLERANCE, Axes, Curvature, Maximum, Point
from paris_jax._fitting.problem import FitProblem
from paris_jax._fitting.searches.quadratic import Quadratic, design

# Particles at most; and particles times steps in a round: a minute of a costly simulator.
_MOST_PARTICLES, _ROUND_BUDGET = 16_000, 3e7
# The standard deviation of a log-likelihood to aim for, and the most that a quadratic can bear.
_NOISE, _MOST_NOISE = 0.6, 1.5
# Filters at one point, which show their own noise; and the quadratics that are fitted in turn.
_REPEATS = 6
_LEAST_ROUNDS, _MOST_ROUNDS, _MOST_PARABOLAS = 3, 7, 3
# In logarithms, the longest axis along which a quadratic is fitted.
_LONGEST_AXIS = 0.6
# An axis longer than the first figure is followed for so many standard errors. The profile should
# fall by 2 nats there, and a ridge's falls by less than the last.
_SHORT_AXIS, _FAR, _LEAST_DROP = 0.15, 2.0, 0.7


def affordable_particles(problem: FitProblem, size: int, sweeps: list[Sweep]) -> int | None:
    """From filters of this size at one point. None if a surface would cost too much."""
    point, noise = problem.start, noise_of(sweeps)
    steps = len(design(np.random.default_rng(0), point, np.eye(len(point)))) * problem.num_steps
    while noise > _NOISE and 2 * size <= min(_MOST_PARTICLES, _ROUND_BUDGET / steps):
        size, noise = 2 * size, noise / np.sqrt(2)
    return size if noise < _MOST_NOISE and size * steps < _ROUND_BUDGET else None


def place_maximum(filters: ParticleLikelihood, centre: Point, axes: Axes) -> Maximum:
    """`axes` are of roughly one standard error."""
    problem = filters.problem
    problem.progress.begin("placing the maximum")
    at_centre = filters.sweeps([centre] * _REPEATS)
    surface = _explore(filters, centre, _within_reach(axes, problem.is_log), noise_of(at_centre))
    sweeps = filters.sweeps([surface.maximum()] * _REPEATS)
    method = f"iterated filtering, {filters.num_particles:,} particles"
    maximum = _as_maximum(surface, sweeps, penalized(at_centre), method)
    if log_mean(penalized(sweeps)) < log_mean(penalized(at_centre)) - 2 * noise_of(at_centre) - 1:
        value, error = measured(at_centre)
        return maximum._replace(point=centre, log_likelihood=value, log_likelihood_error=error)
    problem.progress.reached(maximum.point, maximum.log_likelihood, maximum.log_likelihood_error)
    problem.progress.begin("looking for a ridge")
    return _with_ridge(filters, maximum, np.mean(penalized(sweeps)))


def _explore(filters: ParticleLikelihood, centre: Point, axes: Axes, noise: float) -> Quadratic:
    problem = filters.problem
    rng = np.random.default_rng(np.asarray(jax.random.bits(problem.key, (2,))))
    points, values = np.zeros((0, len(centre))), np.zeros(0)
    for done in range(1, _MOST_ROUNDS + 1):
        new = design(rng, centre, axes)
        points = np.r_[points, new]
        values = np.r_[values, penalized(filters.sweeps(list(new)))]
        surface = Quadratic.through(points, values, centre, axes, noise)
        centre, axes = surface.maximum(), _within_reach(surface.unit_axes(), problem.is_log)
        stretches = np.linalg.svdvals(np.linalg.solve(surface.axes, axes))
        in_scale = np.all(np.abs(np.log(stretches)) < 0.5)
        if (
            done >= _LEAST_ROUNDS
            and in_scale
            and surface.gain() + surface.error() < SIMULATED_TOLERANCE
        ):
            break
    return surface


def _as_maximum(
    surface: Quadratic, sweeps: list[Sweep], at_end: np.ndarray, method: str
) -> Maximum:
    at_maximum, (spread, status) = penalized(sweeps), error_and_status(sweeps)
    doubt = 2 * np.sqrt((np.var(at_maximum, ddof=1) + np.var(at_end, ddof=1)) / _REPEATS)
    lost = log_mean(at_end) - log_mean(at_maximum) - doubt
    curved = surface.curvatures > np.maximum(RIDGE, 2 * surface.curvature_errors)
    axes = surface.axes[:, curved] / np.sqrt(surface.curvatures[curved])
    return Maximum(
        surface.maximum(),
        log_mean(np.array([sweep.log_likelihood for sweep in sweeps])),
        Curvature.noisy(axes, surface.axes[:, ~curved] / np.sqrt(RIDGE)),
        status,
        method,
        # The verdict allows a gain two errors of the surface, and `lost` has had its allowance.
        max(surface.gain(), lost + 2 * surface.error()),
        surface.error(),
        spread,
        SIMULATED_TOLERANCE,
    )


def _with_ridge(filters: ParticleLikelihood, maximum: Maximum, highest: float) -> Maximum:
    """Along a straight line, a ridge that curves looks like a peak."""
    curvature, is_log = maximum.curvature, filters.problem.is_log
    squares, turn = np.linalg.eigh(curvature.axes[is_log].T @ curvature.axes[is_log])
    if len(squares) < 2 or squares[-1] < _SHORT_AXIS**2:
        return maximum
    others, longest = np.hsplit(curvature.axes @ turn, [-1])
    for side in (-_FAR, _FAR):
        level = _highest_across(filters, maximum.point + side * longest[:, 0], others)
        if level > highest - _LEAST_DROP:
            flat = np.hstack([curvature.flat, _FAR * longest])
            gain = max(maximum.gain, level - highest - _LEAST_DROP)
            return maximum._replace(curvature=curvature._replace(axes=others, flat=flat), gain=gain)
    return maximum


def _highest_across(filters: ParticleLikelihood, point: Point, axes: Axes) -> float:
    """By parabolas along each axis. Where a ridge bends, the first ones only lead back to it."""
    for _ in range(_MOST_PARABOLAS):
        values = penalized(filters.sweeps([*point + np.vstack([axes.T, -axes.T, 0 * axes.T] * 2)]))
        above, below, middle = values.reshape(2, 3, -1).mean(axis=0)
        moves = (above - below) / np.maximum(2 * middle.mean() - above - below, 1) / 2
        if (gain := moves @ (above - below) / 4) < _LEAST_DROP / 2:
            break
        point = point + axes @ moves
    return middle.mean() + min(gain, _LEAST_DROP)


def _within_reach(axes: Axes, is_log: np.ndarray) -> Axes:
    """The same ellipsoid, with its long axes cut to `_LONGEST_AXIS` in the logarithms."""
    squares, turn = np.linalg.eigh(axes[is_log].T @ axes[is_log])
    return axes @ turn / np.sqrt(np.maximum(squares / _LONGEST_AXIS**2, 1))
