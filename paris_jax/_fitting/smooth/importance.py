"""What Laplace's approximation misses, by importance sampling (Durbin and Koopman 1997).

Paths are drawn from the Gaussian around the mode, with the same random numbers at every point. A
path's log weight is a sum over steps. Over a long series a few paths would take all the weight, so
it is cut into blocks, of which only neighbours are taken to depend on each other.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from paris_jax._fitting.smooth.laplace import Laplace
from paris_jax._fitting.smooth.objective import OutOfReach
from paris_jax._fitting.smooth.path import terms_of
from paris_jax._fitting.task import Axes, Point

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


class Correction(NamedTuple):
    """Of the height, and of its slopes and curvatures along the axes.

    Attributes:
        noise: The nats that the error of the slopes costs.
    """

    height: float
    slopes: Point
    curvatures: Point
    height_error: float
    noise: float


def correction(objective: Laplace, point: Point, axes: Axes) -> Correction:
    offsets = _WIDTH * np.vstack([np.zeros_like(point), axes.T, -axes.T])
    found = objective.task.each(lambda _, at: _log_weight(objective, at), list(point + offsets))
    centre, (above, below) = found[0], np.reshape(found[1:], (2, -1, 1 + _NUM_GROUPS))
    slopes, bends = (above - below) / (2 * _WIDTH), (2 * centre - above - below) / _WIDTH**2
    variance, spreads = ((_NUM_GROUPS - 1) * np.var(a[..., 1:], axis=-1) for a in (centre, slopes))
    return Correction(centre[0], slopes[:, 0], bends[:, 0], np.sqrt(variance), spreads.sum() / 2)


def _log_weight(objective: Laplace, point: Point) -> Float[np.ndarray, " 1+groups"]:
    """The log of the mean weight of all draws, and of all but each group in turn."""
    if (mode := objective.mode_at(point)) is None:
        raise OutOfReach
    task = objective.task
    rng = np.random.default_rng(np.asarray(jax.random.bits(task.key, (2,))))
    count = int(np.clip(_BUDGET / _NUM_GROUPS / task.num_steps, *_PAIRS))
    starts, stops, signs = _windows([series.length for series in task.data])
    groups = []
    for _ in range(_NUM_GROUPS):
        noise = rng.standard_normal((count, len(mode.path))).T
        moves = linalg.lapack.dtbtrs(mode.factor, noise, uplo="L", trans="T")[0].T
        paths = mode.path + np.vstack([0 * moves[0], moves, -moves, _NEAR * moves, -_NEAR * moves])
        terms = np.asarray(terms_of(objective.joint, point, paths))
        up, down, near_up, near_down = np.split(terms[1:] - terms[0], 4)
        odd, even = (near_up - near_down) / (2 * _NEAR), (near_up + near_down) / (2 * _NEAR**2)
        sums = np.pad(np.vstack([up - odd - even, down + odd - even]).cumsum(1), [(0, 0), (1, 0)])
        groups.append(special.logsumexp(sums[:, stops] - sums[:, starts], 0, b=0.5 / count))
    kept = [np.array(groups), *(np.delete(groups, k, axis=0) for k in range(_NUM_GROUPS))]
    return np.array([special.logsumexp(part, 0, b=1 / len(part)) @ signs for part in kept])


def _windows(lengths: list[int]) -> np.ndarray:
    """Each pair of neighbouring blocks counts once, less the blocks that two pairs share."""
    windows: list[tuple] = []
    for first, length in zip(np.cumsum(lengths) - lengths, lengths, strict=True):
        cuts = np.linspace(first, first + length, max(length // _BLOCK, 2) + 1).astype(int)
        windows += [(cuts[k], cuts[k + 2], 1) for k in range(len(cuts) - 2)]
        windows += [(cuts[k], cuts[k + 1], -1) for k in range(1, len(cuts) - 2)]
    return np.transpose(windows)
