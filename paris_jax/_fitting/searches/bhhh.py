"""BHHH steps on a noisy score (Berndt, Hall, Hall and Hausman 1974).

    θ += length · (Σ g gᵀ)⁻¹ Σ g,    where g is the score of one observation

With few particles, they come from any start to within a nat or so of the maximum.
"""

import numpy as np

from paris_jax._fitting.likelihoods.particles import ParticleLikelihood
from paris_jax._fitting.likelihoods.replicates import Replicates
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


class Level(list): ...


class Flip(list): ...


def approach(likelihood: ParticleLikelihood, start: Point) -> Replicates:
    problem, here = likelihood.problem, likelihood(start)
    problem.progress.reached(start, here.log_likelihood)
    problem.progress.begin("finding the scale")
    # The bootstrap filter's states cannot make up for a level that is off, as a guided one's would.
    here = search_scales(likelihood, here, lambda here: rays_from(problem, here))
    problem.progress.begin("maximising")
    for done in range(_MAX_ROUNDS):
        if choose_proposal(likelihood, here):
            here = likelihood(here.point)
        elif done:
            flips = lambda at: (
                rays_from(problem, at) + [Flip([a]) for a in sign_flips(problem, at.point)]
            )
            if (there := search_scales(likelihood, here, flips)) is here:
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
    reach = _REACH + np.abs(point) * np.where(problem.logs, _SHARE_OF_A_LOG, _SHARE_OF_A_NUMBER)
    return step / max(1, np.max(np.abs(step) / reach))


def rays_from(problem: FitProblem, here: Replicates) -> list[list[Point]]:
    """Along the coordinates that are far off, and the logarithms that lie on a plateau."""
    first, second = (sweep.increments for sweep in here.sweeps[:2])
    squares, steps = np.sum(first**2, axis=0), len(first)
    far = np.abs(here.score) > max(_ONE_SIDED * np.sqrt(steps), _BY_CHANCE) * np.sqrt(squares)
    # The products of two sweeps' g give the information, free of their noise.
    level = problem.logs & (
        np.sum(first * second, axis=0) < 1 + _BY_CHANCE * squares / np.sqrt(steps)
    )
    rays = [
        ray(problem, here.point, k, np.sign(here.score[k])) for k in np.flatnonzero(far).tolist()
    ]
    for k in np.flatnonzero(level & ~far).tolist():
        rays += [Level(ray(problem, here.point, k, way)[1:]) for way in (-1, 1)]
    return rays
