"""Newton steps in a trust region (Nocedal and Wright 2006, chapters 4 and 6).

    step = (curvature + caution · its diagonal + damping)⁻¹ score

The caution is Marquardt's (1963). It falls with each step that gains, and rises with each that
does not. The damping is the least that keeps the step inside a region, which grows while steps gain
what the quadratic promised. That holds back the coordinates of which the data say little so far.

Far from the maximum the curvature is the evaluation's rough information, and near it secant updates
correct that. Noise, whether from particles or from rounding, is allowed for in one way: a step
fails only if it fails clearly.

The search is a pure function of its state. Evaluate `search.trial`, pass that to `advance`, and
repeat until `search.is_done`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from paris_jax._numerics import trees
from paris_jax._search.evaluation import (
    Blocks,
    Evaluation,
    Rows,
    Space,
    applied,
    cost_of,
    in_either_place,
    outer_product,
)

# In `Space.sizes`. No quadratic holds much further than a factor of 50 in a variance.
_LARGEST_RADIUS = 4.0
# The textbook's: a step that gains under a quarter of its promise cuts the region to half of its
# length, and one that gains over three quarters doubles it.
_POOR, _GOOD = 0.25, 0.75
# The factor by which the caution changes. Under its inverse, it hardly shortens a step.
_MARQUARDT = 5.0
# In nats. After a greater gain, what was learnt of the curvature belongs to another place.
FAR = 1.0
# In standard deviations: what noise alone may show.
_BY_CHANCE = 3.0
# The weight of the latest noisy evaluation in the recent mean, which then holds about five.
_LEARNING = 0.3
# In `Space.sizes`: how far noise alone should move a point, if no curvature holds it.
_DRIFT = 0.1
# Halvings of the range of the log damping, which place it to within a few percent.
_BISECTIONS = 12


class Search(NamedTuple):
    """`here` is the point that was last accepted, and `trial` the one to evaluate next.

    Attributes:
        recent: The mean of the last few evaluations, if they are noisy, and else `here`.
        promise: The nats that the quadratic expects of the trial.
        is_damped: Whether the caution or the region cut the step short.
        stretch: The share of the rough information that the last steps bore out.
        refusals: The trials that have failed since `here`.
        noise: The nats that the noise of one score costs a step.
    """

    here: Evaluation
    recent: Evaluation
    curvature: Blocks
    radius: Any
    caution: Any
    stretch: Any
    refusals: Any
    trial: Rows
    promise: Any
    is_damped: Any
    noise: Any

    def is_done(self, aim: Any) -> Any:
        """A short step of a region that is still growing says nothing of what is left."""
        is_growing = self.is_damped & (self.refusals == 0) & (self.promise > 0)
        is_growing &= (self.radius < _LARGEST_RADIUS) | (self.caution > 1 / _MARQUARDT)
        return ~(self.promise > aim + 2 * self.noise) & ~is_growing


def begin(here: Evaluation, curvature: Blocks) -> Search:
    """Without a step yet. Its first `advance` takes the evaluation of that same point.

    A `curvature` that is not zero has been measured, and needs little caution.
    """
    zero = 0 * here.variance
    one, caution = zero + 1, zero + (curvature == 0).all() + _MARQUARDT**-8
    return Search(here, here, curvature, one, caution, one, zero, here.point, zero, zero > 0, zero)


@in_either_place
def advance(space: Space, search: Search, there: Evaluation) -> Search:
    """Learn from the evaluation of `search.trial`, and choose the next."""
    here, is_first = search.here, search.here.value == -jnp.inf
    move, sizes = there.point - here.point, space.sizes(here.point)
    gain, slack = _gain(search, there)
    # A noisy `here` that no step can match was lucky.
    is_lucky = (search.refusals > 1) & (here.variance > 0) & (gain > -_BY_CHANCE * slack)
    is_taken = (there.value > -jnp.inf) & (is_first | is_lucky | (gain + slack > 0))
    is_taken &= trees.all_finite(there)

    ratio = jnp.where(is_taken, (gain + slack) / search.promise, -1)
    grown = jnp.minimum(search.radius * (1 + ((ratio > _GOOD) & search.is_damped)), _LARGEST_RADIUS)
    radius = jnp.where(ratio < _POOR, jnp.max(jnp.abs(move) / sizes) / 2, grown)
    caution = search.caution * jnp.where(is_taken, 1 / _MARQUARDT, _MARQUARDT)

    recent, curvature, stretch = _learnt(space, search, there, gain - slack > FAR)
    learnt = search._replace(here=there, recent=recent, curvature=curvature, stretch=stretch)
    search = trees.select(is_taken, learnt, search)._replace(
        radius=jnp.where(is_first, search.radius, radius),
        caution=jnp.where(is_first, search.caution, caution),
        refusals=jnp.where(is_taken, 0, search.refusals + 1),
    )
    return _with_trial(space, search)


def doubt_of(search: Search) -> Array:
    """The nats by which two values may differ through noise and rounding alone."""
    rounding = 100 * jnp.finfo(search.trial.dtype).eps * (jnp.abs(search.here.value) + 1)
    return _BY_CHANCE * jnp.sqrt(2 * search.recent.variance) + rounding


def _gain(search: Search, there: Evaluation) -> tuple[Array, Array]:
    """The nats that the step gained, and how many more noise may hide.

    Where two values differ by no more than their noise, the scores at both ends say it better.
    """
    here, move = search.here, there.point - search.here.point
    by_values, by_scores = there.value - here.value, jnp.sum((here.score + there.score) * move) / 2
    doubt = doubt_of(search)
    slack = _BY_CHANCE * jnp.sqrt(_bend(search.recent.noise, move).sum() / 2)
    agree = jnp.abs(by_values - by_scores) < doubt
    return jnp.where(agree, by_scores, by_values), jnp.where(agree, slack, doubt)


def _learnt(
    space: Space, search: Search, there: Evaluation, is_far: Array
) -> tuple[Evaluation, Blocks, Array]:
    """The recent mean, the curvature and the stretch after a step that is taken."""
    here, is_first, is_noisy = search.here, search.here.value == -jnp.inf, there.variance > 0
    mean = jax.tree.map(lambda a, b: a + _LEARNING * (b - a), search.recent, there)
    recent = trees.select(is_noisy & ~is_far & ~is_first, mean, there)

    move, change = there.point - here.point, here.score - there.score
    bend = jnp.sum(move * change, 1)
    slack = _BY_CHANCE * jnp.sqrt(2 * _bend(recent.noise, move))
    is_informed = jnp.any(there.information != 0)
    # A model that fits badly has scores whose outer product far exceeds the curvature.
    shown = 2 * (bend.sum() + jnp.linalg.norm(slack)) / _bend(recent.information, move).sum()
    stretch = jnp.clip(jnp.nan_to_num(shown, nan=1), _POOR * search.stretch, 1)
    stretch = jnp.where(there.is_fishers > 0, 1, stretch)

    has_none = jnp.all(search.curvature == 0)
    is_fresh = is_informed & (has_none | is_noisy | (is_far & ~is_first))
    curvature = jnp.where(is_fresh, stretch * recent.information, search.curvature)
    sizes = space.sizes(there.point)
    level = jnp.maximum(bend.sum(), 0) / jnp.sum((move / sizes) ** 2)
    guess = (
        jnp.nan_to_num(level) * sizes[..., None] ** -2 * jnp.eye(move.shape[1], dtype=move.dtype)
    )
    curvature = jnp.where(has_none & ~is_informed & ~is_first, guess, curvature)

    pushed = applied(curvature, move)
    update = outer_product(change) / bend[:, None, None]
    update -= outer_product(pushed) / jnp.sum(pushed * move, 1)[:, None, None]
    is_clear = (bend > slack) & ~is_first & jnp.isfinite(update).all((1, 2))
    is_clear &= ~is_fresh & (is_far | ~is_noisy)
    return recent, curvature + trees.select(is_clear, update, 0 * curvature), stretch


def _with_trial(space: Space, search: Search) -> Search:
    """By bisection for the least damping whose step fits."""
    point, score, curvature = search.here.point, search.here.score, search.curvature
    sizes, limits = space.sizes(point), jnp.finfo(point.dtype)
    # Where the likelihood is level, noise would otherwise take long steps.
    least = (
        jnp.minimum(jnp.sqrt(space.diagonal(search.recent.noise)) * sizes / _DRIFT, 1) / sizes**2
    )
    # The last term keeps rounding from making the curvature singular.
    least += (search.caution + 10 * limits.eps) * space.diagonal(curvature)

    def axes_at(log_damping: Array) -> Blocks:
        return space.axes(curvature + space.on_diagonal(least + jnp.exp(log_damping) / sizes**2))

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        step = space.newton_step(axes_at(middle := (ends[0] + ends[1]) / 2), score)
        fits = jnp.all(jnp.abs(step) <= search.radius * sizes)
        return jnp.where(fits, ends[0], middle), jnp.where(fits, middle, ends[1])

    high = jnp.log(jnp.linalg.norm(space.pooled(score) * sizes) / search.radius + limits.tiny**0.5)
    lowest = high + 2 * jnp.log(limits.eps)
    low, high = jax.lax.fori_loop(0, _BISECTIONS, halve, (lowest, high))
    step = jnp.nan_to_num(space.newton_step(axes := axes_at(high), score))
    noise = jnp.nan_to_num(cost_of(search.recent.noise, axes))
    # A step that is mostly noise is halved, so that the points stay where the quadratic holds.
    step *= jnp.clip(1 - jnp.nan_to_num(2 * noise / jnp.sum(score * step)), 1 / 2, 1)
    return search._replace(
        trial=point + step,
        promise=jnp.sum(score * step) - _bend(curvature, step).sum() / 2,
        is_damped=(low > lowest) | (search.caution > 1 / _MARQUARDT),
        noise=noise,
    )


def _bend(blocks: Blocks, move: Rows) -> Array:
    """For each unit."""
    return jnp.sum(move * applied(blocks, move), 1)
