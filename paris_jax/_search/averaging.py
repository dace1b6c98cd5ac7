"""A maximum under noise: the search's later points are averaged (Polyak and Juditsky 1992).

The mean of the scores is the score at the mean of the points, with less noise than any of them. It
shows whether the search is still climbing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from paris_jax._search.evaluation import Blocks, Evaluation, Space, cost_of, in_either_place
from paris_jax._search.information import differenced, offsets_along, principal
from paris_jax._search.maximum import Maximum, Objective
from paris_jax._search.trust_region import Search, advance

# The steps between two looks at the mean, as fewer would not show its noise. Past the longest mean,
# more particles are the better cure. The last bound only ends a search that goes nowhere.
_ROUND, _LONGEST, _MOST_ROUNDS = 4, 32, 32
# With less curvature in a logarithm, a parameter is known to no better than a factor of six.
_RIDGE = 0.3
# The relative error at which differences of the score are worth having, and their largest
# half-width in standard errors, past which a likelihood is no longer quadratic.
_ENTRY_ERROR, _WIDEST = 0.1, 1.5
# Curvature under this share of the rough information counts as none, however little the noise.
_LEAST_SHARE = 0.02
# In nats: a step of a third of a standard error in a few directions, which may be taken unseen.
_SHORT_STEP = 0.15
# In standard errors along an axis. A peak is 2 nats lower there, and a ridge under half as much.
_FOLLOWED = 2.0
# The share of the increments' noise that stays in the rough information. It keeps the noise of a
# step near one standard error, and more would slow the climb.
NOISE_KEPT = 0.2


class Mean(NamedTuple):
    """Of the evaluations that were `taken`. Its `noise` and `variance` are those of one of them."""

    of: Evaluation
    taken: list[Evaluation]
    search: Search

    @classmethod
    def empty(cls, search: Search) -> "Mean":
        return cls(search.here, [], search)

    @property
    def size(self) -> int:
        return max(len(self.taken), 1)


def average(objective: Objective, mean: Mean, aim: float, tolerance: float, report: Any) -> Mean:
    """Go on from `mean` until noise costs it under `aim` nats, or it is as long as it may be.

    It drops its earlier half if its score promises more than the `tolerance`, or if the values
    still rise. `report` is told each new mean point.
    """
    _, taken, search = mean
    for _ in range(_MOST_ROUNDS):
        gain, noise = gain_and_noise(objective.space, mean.of)
        if gain > tolerance + 2 * noise / mean.size or _is_rising(taken, tolerance):
            taken = taken[(len(taken) + 1) // 2 :]
        elif len(taken) >= _LONGEST or (len(taken) >= _ROUND and noise / mean.size < aim):
            break
        for _ in range(_ROUND):
            search = advance(objective.space, search, objective(search.trial))
            taken = taken if search.refusals else [*taken, search.here]
        mean = Mean(
            jax.tree.map(lambda *a: np.mean(a, 0), *(taken or [search.here])), taken, search
        )
        report(mean.of.point)
    return mean


def _is_rising(taken: list[Evaluation], tolerance: float) -> bool:
    """Whether the later half is higher than the earlier, by more than chance."""
    if (half := len(taken) // 2) < 2:
        return False
    values, variance = [a.value for a in taken], np.mean([a.variance for a in taken])
    rise = np.mean(values[half:]) - np.mean(values[:half])
    return bool(rise > tolerance + 2 * np.sqrt(2 * variance / half))


def _rough(space: Space, mean: Evaluation) -> Blocks:
    return mean.information + space.on_diagonal(_RIDGE / space.sizes(mean.point) ** 2)


@in_either_place
def gain_and_noise(space: Space, mean: Evaluation) -> tuple[Array, Array]:
    axes = space.axes(_rough(space, mean))
    return space.gain(axes, mean.score), cost_of(mean.noise, axes)


def placed(objective: Objective, mean: Mean, num_steps: int, most_sweeps: int) -> Maximum:
    """With the information from differences if so many sweeps suffice, and else the outer product.

    Single sweeps have twice the variance of an evaluation, which is the mean of two.
    """
    space, point = objective.space, mean.of.point
    spread = np.sqrt(2 * float(gain_and_noise(space, mean.of)[1]) / point.size)
    repeats = max(most_sweeps // (2 * point.shape[1]), 1)
    width = np.clip(spread / _ENTRY_ERROR / np.sqrt(repeats), _WIDEST / 3, _WIDEST)
    repeats = int(np.clip(np.ceil((2 * spread / width / _ENTRY_ERROR) ** 2), 1, repeats))
    if (error := spread / width / np.sqrt(repeats)) < _ENTRY_ERROR * _WIDEST:
        offsets = _offsets(space, mean.of, width)
        points = point + np.concatenate([offsets, -offsets] * repeats)
        scores = objective.scores(points, np.ones(len(points), bool))
        above, below = np.mean(np.reshape(scores, (repeats, 2, *offsets.shape)), 0)
        if np.isfinite(falls := (below - above) / 2).all():
            found = _placed(space, mean.of, mean.size, (offsets, falls), error)
            return _with_ridge(objective, found) if len(point) == 1 else found
    # Independent increments agree by chance to this share of the noise that is kept.
    error = 1 / (NOISE_KEPT * np.sqrt(num_steps * mean.size))
    return _placed(space, mean.of, mean.size, None, error)


def _with_ridge(objective: Objective, found: Maximum) -> Maximum:
    """Along a straight line, a ridge that curves looks like a peak, but not to the outer product.

    So the axis on which the two differ most is followed, and the score leads back to the ridge.
    """
    (axes,), (is_curved,) = found.axes.copy(), found.is_curved.copy()
    (outer,) = objective(found.at.point).outer  # the mean's is of points all along the ridge
    shares, turn = np.linalg.eigh(axes[:, is_curved].T @ outer @ axes[:, is_curved])
    if len(shares) < 2 or shares[0] > 1 / 4:
        return found
    axes[:, is_curved] = axes[:, is_curved] @ turn
    is_curved[first := is_curved.argmax()] = False
    for side in (-_FOLLOWED, _FOLLOWED):
        there, across = objective(found.at.point + side * axes[:, first]), axes[:, is_curved]
        gain, noise = np.sum((there.score @ across) ** 2) / 2, cost_of(there.noise, across[None])
        doubt = np.sqrt(there.variance + found.at.variance + noise * gain)
        drop = found.at.value - there.value
        is_level = drop - gain + noise + doubt < _FOLLOWED**2 / 4
        # On a sharp bend the way back is not known. That no step's score sees the axis must do.
        if is_level or (shares[0] < _ENTRY_ERROR and gain > 1 / 2 + 3 * noise):
            return found._replace(axes=axes[None], is_curved=is_curved[None])
    return found


@in_either_place
def _offsets(space: Space, mean: Evaluation, width: Any) -> Array:
    """None moves a coordinate by more than half its size."""
    least = space.on_diagonal((2 * width / space.sizes(mean.point)) ** 2)
    return width * offsets_along(space.axes(mean.information + least))


@in_either_place
def _placed(space: Space, mean: Evaluation, count: Any, differences: Any, error: Any) -> Maximum:
    information = mean.outer if differences is None else differenced(space, *differences)
    least = jnp.where(space.is_log, _RIDGE, jnp.finfo(error).eps) / space.sizes(mean.point) ** 2
    floor = jnp.maximum(2 * error, _LEAST_SHARE) * mean.information + space.on_diagonal(least)
    axes, curvatures = principal(space, information, floor)
    curved = axes * (is_curved := curvatures > 0.99)[:, None]
    gain, noise = space.gain(curved, mean.score), cost_of(mean.noise, curved) / count
    is_short = gain < _SHORT_STEP + 3 * noise
    at = mean._replace(point=mean.point + is_short * space.newton_step(curved, mean.score))
    return Maximum(at, axes, is_curved, 0 * mean.point, ~is_short * gain, noise)


@in_either_place
def informed_share(space: Space, found: Evaluation) -> Array:
    """That of the directions in which two sweeps agree by more than the noise that is kept."""
    floor = found.information / 2 + space.on_diagonal(_RIDGE * space.is_log + 0 * found.point)
    floor += space.on_diagonal(jnp.finfo(floor.dtype).eps / space.sizes(found.point) ** 2)
    return jnp.mean(principal(space, found.outer, floor).curvatures > 0.99)
