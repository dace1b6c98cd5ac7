"""BHHH steps on a noisy score (Berndt, Hall, Hall and Hausman 1974).

    θ += length · (Σ g gᵀ)⁻¹ Σ g,    where g is the score of one observation

With few particles, they come from any start to within a nat or so of the maximum.
"""

import numpy as np

from paris_jax._fitting.likelihoods.particles import ParticleLikelihood
from paris_jax._fitting.likelihoods.replicates import Replicates, measured
from paris_jax._fitting.maximum import Point, newton_gain
from paris_jax._fitting.problem import FitProblem
from paris_jax._fitting.searches.scales import ray, search_scales, sign_flips
from paris_jax._fitting.searches.tuning import choose_proposal

# A good start needs some ten steps and one round. These bounds only end a search that goes nowhere.
_MAX_STEPS, _MAX_ROUNDS = 60, 4
# In nats. The bias of so few particles is about as large.
_NEAR = 0.5
# The trust region: a fixed reach, and a share of the coordinate's size. So a plain number may
# double, or pass zero.
_REACH, _SHARE_OF_A_LOG, _SHARE_OF_A_NUMBER = 1.0, 0.25, 1.0
# A step that did harm shrinks by this factor. One that left over half its score may grow by it.
_LARGE_CHANGE = 4.0
# Other steps change their length by less, as the score that they left is mostly noise.
_MOST_GROWTH, _MOST_SHRINKING = 1.5, 3.0
# A coordinate is far off if the mean of its g is this share of their root mean square.
_ONE_SIDED = 0.4
# In standard deviations: what chance alone may show.
_BY_CHANCE = 3.0


def approach(likelihood: ParticleLikelihood, start: Point) -> Replicates:
    problem, here = likelihood.problem, likelihood(start)

    def rays_and_flips(at: Replicates) -> list[list[Point]]:
        return rays_from(problem, at) + [[point] for point in sign_flips(problem, at.point)]

    problem.progress.reached(start, *measured(here.sweeps))
    problem.progress.measure = lambda point: measured(likelihood(point).sweeps)
    problem.progress.begin("finding the scale")
    # The bootstrap filter's states cannot make up for a level that is off, as a guided one's would.
    here = search_scales(likelihood, here, lambda here: rays_from(problem, here))
    problem.progress.begin("maximising")
    for done in range(_MAX_ROUNDS):
        if choose_proposal(likelihood, here):
            here = likelihood(here.point)
        elif done:
            if (there := search_scales(likelihood, here, rays_and_flips)) is here:
                break
            here = there
        here = bhhh(likelihood, here, _MAX_STEPS, _NEAR)
    return here


def bhhh(
    likelihood: ParticleLikelihood, here: Replicates, max_steps: int, enough: float
) -> Replicates:
    """Until a step would gain under `enough` nats, or less than its noise costs."""
    length = 1.0
    for _ in range(max_steps):
        likelihood.problem.progress.reached(here.point, here.log_likelihood)
        axes = here.axes()
        if newton_gain(here.score, axes) < max(enough, here.noise(axes)):
            break
        direction = axes @ (here.score @ axes)
        step = trusted(likelihood.problem, length * direction, here.point)
        length = float(np.linalg.norm(step) / np.linalg.norm(direction))
        if (there := likelihood(here.point + step)).is_below(here):
            length /= _LARGE_CHANGE
            continue
        remaining = (there.score @ step) / (here.score @ step)
        growth = _LARGE_CHANGE if remaining > 1 / 2 else _MOST_GROWTH
        here, length = there, length / np.clip(1 - remaining, 1 / growth, _MOST_SHRINKING)
    return here


def trusted(problem: FitProblem, step: Point, point: Point) -> Point:
    """The step, cut to the trust region."""
    return step / max(1, np.max(np.abs(step) / reach_from(problem, point)))


def reach_from(problem: FitProblem, point: Point) -> Point:
    return _REACH + np.abs(point) * np.where(problem.is_log, _SHARE_OF_A_LOG, _SHARE_OF_A_NUMBER)


def rays_from(problem: FitProblem, here: Replicates) -> list[list[Point]]:
    """Along the coordinates that are far off."""
    scores = here.sweeps[0].increments
    limit = max(_ONE_SIDED * np.sqrt(len(scores)), _BY_CHANCE) * np.linalg.norm(scores, axis=0)
    far = np.flatnonzero(np.abs(here.score) > limit).tolist()
    return [ray(problem, here.point, k, np.sign(here.score[k])) for k in far]
