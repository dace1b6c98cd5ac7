"""The observed information, from differences of a noisy score."""

import numpy as np

from paris_jax._fitting.scored.climbing import limited
from paris_jax._fitting.scored.evaluation import Evaluator
from paris_jax._fitting.scored.tuning import affordable
from paris_jax._fitting.task import Axes, Point

# The relative error of an entry to aim at, which is twice that of a standard error.
_AIM = 0.06
# In standard errors: the half-widths of a difference, between which the noise sets it.
_WIDTHS = 0.5, 2.0
# Sweeps that it may spend on repeats, if they are costly and if they are cheap.
_SWEEPS = 12, 64
# With less curvature than this, beside the outer product's, a direction is flat.
_LEAST_CURVATURE = 0.02


def observed_axes(evaluate: Evaluator, point: Point, axes: Axes, noise: float) -> Axes:
    """Axes of one standard error each, from rough ones. `noise` is one sweep's, in nats.

    Directions without clear downward curvature are dropped.
    """
    size = axes.shape[1]
    if size == 0:
        return axes
    spread = np.sqrt(noise / size)  # of a difference of two scores along an axis, over 2
    most = max(1, affordable(evaluate, *_SWEEPS) // (2 * size))
    # Repeats come before width, as a wide difference feels a ridge's bend.
    width = np.clip(spread / _AIM / np.sqrt(most), *_WIDTHS)
    offsets = np.array([limited(evaluate.task, width * axis, point) for axis in axes.T])
    widths = np.linalg.norm(offsets, axis=1) / np.linalg.norm(axes, axis=0)
    entry_error = spread / widths.min()
    repeats = int(np.clip(np.round((entry_error / _AIM) ** 2), 1, most))
    points = point + np.tile(np.concatenate([offsets, -offsets]), (repeats, 1))
    scores = np.array([evaluation.score for evaluation in evaluate(list(points))])
    above, below = (scores @ axes).reshape(repeats, 2, size, size).mean(axis=0)
    information = (below - above) / (2 * widths[:, None])
    curvatures, vectors = np.linalg.eigh((information + information.T) / 2)
    curved = curvatures > max(_LEAST_CURVATURE, entry_error / np.sqrt(repeats))
    return axes @ vectors[:, curved] / np.sqrt(curvatures[curved])
