"""The search for the maximum of a likelihood that has no score.

1. Chains of iterated filtering climb.
2. Repeated filters at their ends choose the best, and show how many particles are needed.
3. Quadratics through filters around it place the maximum, and give its information.
4. Repeated filters there check that it is no lower than where the chains ended.
5. A profile along the longest axis checks that it is no ridge that curves away.
"""

import jax
import numpy as np

from paris_jax._fitting.maximum import CLIMBING, Maximum, Shape, log_mean
from paris_jax._fitting.simulated.iterated import iterate
from paris_jax._fitting.simulated.surface import Quadratic, design
from paris_jax._fitting.simulated.wandering import Passed, filters_at
from paris_jax._fitting.task import Axes, Point, Task
from paris_jax._fitting.trust import judge

# Particles at first and at most, and the standard deviation of a log-likelihood to aim for.
_PARTICLES, _MOST_PARTICLES, _NOISE = 1000, 16_000, 0.6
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

_NOISY = "The filters disagree too much to place the maximum. Raise `num_particles`."


def find_without_score(task: Task, num_particles: int | None) -> Maximum:
    bounded, size = task.bounded, num_particles or _PARTICLES
    units = np.where(bounded | (task.start == 0), 1, np.abs(task.start))
    task.watch.reached(task.start, log_mean(_heights(filters_at(task, [task.start] * 2, size))))
    chains = iterate(task, size, units)
    task.watch.begin("placing the maximum")
    ends = [_heights(filters_at(task, [chain.point] * _REPEATS, size)) for chain in chains]
    best = int(np.argmax(list(map(log_mean, ends))))
    noise = float(np.std(ends[best], ddof=1))
    while num_particles is None and noise > _NOISE and size < _MOST_PARTICLES:
        size, noise = 2 * size, noise / np.sqrt(2)

    centre, spread = chains[best]
    task.watch.reached(centre, log_mean(ends[best]))
    axes = _within_reach(np.linalg.cholesky(4 * spread + np.diag(1e-6 * units) ** 2), bounded)
    surface = _explore(task, centre, axes, size, noise)
    sweeps = filters_at(task, [surface.top()] * _REPEATS, size)
    maximum = _judged(surface, sweeps, ends[best], f"iterated filtering, {size:,} particles")
    task.watch.reached(maximum.point, maximum.height)
    task.watch.begin("looking for a ridge")
    return maximum._replace(shape=_with_ridge(task, maximum, np.mean(_heights(sweeps)), size))


def _explore(task: Task, centre: Point, axes: Axes, size: int, noise: float) -> Quadratic:
    rng = np.random.default_rng(np.asarray(jax.random.bits(task.key, (2,))))
    points, heights = np.zeros((0, len(centre))), np.zeros(0)
    for done in range(1, _MOST_ROUNDS + 1):
        new = design(rng, centre, axes)
        points, heights = (
            np.r_[points, new],
            np.r_[heights, _heights(filters_at(task, list(new), size))],
        )
        surface = Quadratic.through(points, heights, centre, axes, noise)
        centre, axes = surface.top(), _within_reach(surface.unit_axes(), task.bounded)
        in_scale = np.all(
            np.abs(np.log(np.linalg.svdvals(np.linalg.solve(surface.axes, axes)))) < 0.5
        )
        if done >= _LEAST_ROUNDS and in_scale and surface.gain() + surface.error() < _TOLERANCE:
            break
    return surface


def _judged(surface: Quadratic, sweeps: list[Passed], at_end: np.ndarray, method: str) -> Maximum:
    at_top = _heights(sweeps)
    doubt = 2 * np.sqrt((np.var(at_top, ddof=1) + np.var(at_end, ddof=1)) / _REPEATS)
    lower = log_mean(at_top) < log_mean(at_end) - doubt - _TOLERANCE
    failure = CLIMBING if lower or surface.gain() > _TOLERANCE + 2 * surface.error() else None
    curved = surface.curvatures > np.maximum(_RIDGE, 2 * surface.curvature_errors)
    axes = surface.axes[:, curved] / np.sqrt(surface.curvatures[curved])
    noise, status = judge(sweeps)
    return Maximum(
        surface.top(),
        Shape.noisy(axes, surface.axes[:, ~curved] / np.sqrt(_RIDGE)),
        log_mean(np.array([sweep.log_likelihood for sweep in sweeps])),
        status,
        method,
        _NOISY if surface.error() > _TOLERANCE else failure,
        surface.error(),
        noise,
    )


def _with_ridge(task: Task, maximum: Maximum, top: float, size: int) -> Shape:
    """Along a straight line, a ridge that curves looks like a peak."""
    shape, bounded = maximum.shape, task.bounded
    squares, turn = np.linalg.eigh(shape.axes[bounded].T @ shape.axes[bounded])
    if len(squares) < 2 or squares[-1] < _SHORT_AXIS**2:
        return shape
    others, longest = np.hsplit(shape.axes @ turn, [-1])
    offsets = np.vstack([others.T, -others.T, 0 * others.T] * 2)
    for side in (-_FAR, _FAR):
        heights = _heights(filters_at(task, list(maximum.point + side * longest.T + offsets), size))
        above, below, middle = heights.reshape(2, 3, -1).mean(axis=0)
        bends = np.maximum(2 * middle - above - below, 1)
        if top - middle.mean() - np.sum((above - below) ** 2 / bends) / 8 < _LEAST_DROP:
            return shape._replace(axes=others, flat=np.hstack([shape.flat, _FAR * longest]))
    return shape


def _heights(passes: list[Passed]) -> np.ndarray:
    return np.array([passed.height for passed in passes])


def _within_reach(axes: Axes, bounded: np.ndarray) -> Axes:
    """The same ellipsoid, with its long axes cut to `_LONGEST_AXIS` in the logarithms."""
    squares, turn = np.linalg.eigh(axes[bounded].T @ axes[bounded])
    return axes @ turn / np.sqrt(np.maximum(squares / _LONGEST_AXIS**2, 1))
