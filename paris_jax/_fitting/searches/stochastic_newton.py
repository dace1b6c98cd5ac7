"""The last stage on a noisy score: enough particles, and a Newton step along the mean score.

    θ += I⁻¹ · mean of the scores of independent sweeps

The information I is from central differences of the score. Sweeps are added until the noise of
that mean costs little.
"""

import numpy as np

from paris_jax._fitting.likelihoods.particles import ParticleLikelihood
from paris_jax._fitting.likelihoods.replicates import Replicates, error_and_status, log_mean
from paris_jax._fitting.maximum import TOLERANCE, Axes, Curvature, Maximum, Point, newton_gain
from paris_jax._fitting.searches.bhhh import bhhh, trusted
from paris_jax._fitting.searches.tuning import affordable, lengthen_memory, particles_needed

# In nats: what the noise should cost.
_AIM = 0.015
# A Newton step that gains less than this is short enough to be taken unseen: a third of a standard
# error in each of a few directions.
_SHORT_STEP = 0.15
# One round is the rule, and BHHH needs few steps from where the first stage ended.
_MAX_ROUNDS, _MAX_STEPS = 3, 6
# Sweeps at a point: for a first look at their noise, and at most, if they are costly or cheap.
_LOOK, _SWEEPS = 4, (8, 40)
# For the differences: the relative error of an entry to aim at, the half-widths in standard errors
# between which the noise chooses, and the sweeps to spend if they are costly or cheap.
_ENTRY_ERROR, _WIDTHS, _DIFFERENCE_SWEEPS = 0.06, (0.5, 2.0), (12, 64)
# With less curvature than this, beside the outer product's, a direction is flat.
_LEAST_CURVATURE = 0.02


def refine(likelihood: ParticleLikelihood, here: Replicates, num_particles: int | None) -> Maximum:
    likelihood.problem.progress.begin("choosing the particles")
    here = likelihood.extended(here, _LOOK)
    bias = lengthen_memory(likelihood, here) if "memory" in likelihood.tunable else 0
    if "num_particles" in likelihood.tunable:
        likelihood.change(num_particles=num_particles or particles_needed(likelihood, here))
    here = likelihood(here.point)
    for _ in range(_MAX_ROUNDS):
        likelihood.problem.progress.begin("refining")
        before = bhhh(likelihood, here, _MAX_STEPS, _SHORT_STEP)
        maximum, here = _newton(likelihood, likelihood.extended(before, _LOOK - 2))
        if maximum.has_arrived or here.lost_steps > before.lost_steps:
            break
    return maximum._replace(error=maximum.error + bias)


def _newton(likelihood: ParticleLikelihood, before: Replicates) -> tuple[Maximum, Replicates]:
    """The maximum, and the last sweeps."""
    progress, axes = likelihood.problem.progress, before.informed_axes()

    def newton_point(at: Replicates) -> Point:
        return at.point + trusted(likelihood.problem, axes @ (at.score @ axes), at.point)

    here = likelihood(newton_point(before), count=_LOOK)
    visited = [before] if here.is_below(before) else [before, here]

    def noise() -> float:
        weights = [len(at.sweeps) - 1 for at in visited]
        return float(np.average([at.noise(axes) for at in visited], weights=weights))

    progress.reached(visited[-1].point, visited[-1].log_likelihood)
    progress.begin("measuring the curvature")
    axes = observed_axes(likelihood, visited[-1].point, axes, noise())
    progress.begin("averaging")
    while (error := noise() / (count := len(visited[-1].sweeps))) > _AIM:
        if count >= affordable(likelihood, *_SWEEPS) * (1 if error < TOLERANCE / 2 else 2):
            break
        visited[-1] = likelihood.extended(visited[-1], 2)

    here = visited[-1]
    gain, (spread, status) = newton_gain(here.score, axes), error_and_status(here.sweeps)
    short = gain < _SHORT_STEP + 3 * error
    return Maximum(
        newton_point(here) if short else here.point,
        log_mean(here.log_likelihoods) + (max(gain - error, 0) if short else 0),
        Curvature.noisy(axes, here.complement(axes)),
        status,
        likelihood.smoother.describe(),
        0 if short else gain,
        error,
        # The log-likelihood is carried from the last sweeps to the estimate along a noisy score.
        float(np.hypot(spread, 2 * error)),
    ), here


def observed_axes(likelihood: ParticleLikelihood, point: Point, axes: Axes, noise: float) -> Axes:
    """Axes of one standard error each, from rough ones. `noise` is one sweep's, in nats.

    Directions without clear downward curvature are dropped.
    """
    size = axes.shape[1]
    if size == 0:
        return axes
    spread = np.sqrt(noise / size)  # of a difference of two scores along an axis, over 2
    most = max(1, affordable(likelihood, *_DIFFERENCE_SWEEPS) // (2 * size))
    # Repeats come before width, as a wide difference is biased where a ridge bends.
    width = np.clip(spread / _ENTRY_ERROR / np.sqrt(most), *_WIDTHS)
    offsets = np.array([trusted(likelihood.problem, width * axis, point) for axis in axes.T])
    widths = np.linalg.norm(offsets, axis=1) / np.linalg.norm(axes, axis=0)
    entry_error = spread / widths.min()
    repeats = int(np.clip(np.round((entry_error / _ENTRY_ERROR) ** 2), 1, most))
    points = point + np.tile(np.concatenate([offsets, -offsets]), (repeats, 1))
    scores = np.array([sweep.score for sweep in likelihood.sweeps(list(points))])
    above, below = (scores @ axes).reshape(repeats, 2, size, size).mean(axis=0)
    information = (below - above) / (2 * widths[:, None])
    curvatures, vectors = np.linalg.eigh((information + information.T) / 2)
    curved = curvatures > max(_LEAST_CURVATURE, entry_error / np.sqrt(repeats))
    return axes @ vectors[:, curved] / np.sqrt(curvatures[curved])
