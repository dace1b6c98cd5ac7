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

# The steps between two looks at the mean. Fewer would not show its noise.
_ROUND = 4
# With less curvature in a logarithm, a parameter is known to no better than a factor of six.
_RIDGE = 0.3
# The relative error at which differences of the score are worth having, and their largest
# half-width in standard errors, past which a likelihood is no longer quadratic.
_ENTRY_ERROR, _WIDEST = 0.1, 1.5
# Curvature under this share of the rough information counts as none, however little the noise.
_LEAST_SHARE = 0.02
_SHORT_STEP = 0.15
# The share of the increments' noise that stays in the rough information. It keeps the noise of a
# step near one standard error, and more would slow the climb.
NOISE_KEPT = 0.2


class Mean(NamedTuple):
    """Of `size` evaluations. Its `noise` and `variance` are those of one of them."""

    of: Evaluation
    size: int
    search: Search


def average(
    objective: Objective, search: Search, aim: float, tolerance: float, most: int, report: Any
) -> Mean:
    """Until noise costs under `aim` nats, or `most` steps are in the mean.

    The mean begins anew if its score promises more than the `tolerance`, or if the values still
    rise. `report` is told each new mean point.
    """
    taken: list[Evaluation] = []
    for _ in range(4 * most // _ROUND):
        for _ in range(_ROUND):
            search = advance(objective.space, search, objective(search.trial))
            taken += [] if search.refusals else [search.here]
        mean = jax.tree.map(lambda *a: np.mean(a, 0), *(taken or [search.here]))
        found = Mean(mean, max(len(taken), 1), search)
        report(mean.point)
        gain, noise = gain_and_noise(objective.space, mean)
        if gain > tolerance + 2 * noise / found.size or _is_rising(taken, tolerance):
            taken = taken[(len(taken) + 1) // 2 :]
        elif found.size >= most or (found.size >= _ROUND and noise / found.size < aim):
            break
    return found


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
            return _placed(space, mean.of, mean.size, (offsets, falls), error)
    # Independent increments agree by chance to this share of the noise that is kept.
    error = 1 / (NOISE_KEPT * np.sqrt(num_steps * mean.size))
    return _placed(space, mean.of, mean.size, None, error)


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
    # A step of a third of a standard error in a few directions is short enough to be taken unseen.
    is_short = gain < _SHORT_STEP + 3 * noise
    at = mean._replace(point=mean.point + is_short * space.newton_step(curved, mean.score))
    return Maximum(at, axes, is_curved, 0 * mean.point, ~is_short * gain, noise)


@in_either_place
def informed_share(space: Space, found: Evaluation) -> Array:
    """That of the directions in which two sweeps agree by more than the noise that is kept."""
    floor = found.information / 2 + space.on_diagonal(_RIDGE * space.is_log + 0 * found.point)
    floor += space.on_diagonal(jnp.finfo(floor.dtype).eps / space.sizes(found.point) ** 2)
    return jnp.mean(principal(space, found.outer, floor).curvatures > 0.99)
