"""From a start to a maximum without noise: climb, measure the information, and go on if it says so.

The same code runs on the host, where it can be watched and stopped, and inside `jit`.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._numerics import trees
from paris_jax._search.evaluation import Blocks, Evaluation, Rows, Space, in_either_place
from paris_jax._search.information import (
    differenced,
    information_of,
    offsets_along,
    principal,
    tails_at,
)
from paris_jax._search.trust_region import Search, advance, begin

# These bounds only end a search that goes nowhere. Most take one round of some twenty steps.
_MOST_ROUNDS, _MOST_STEPS, _STEPS_EACH = 8, 100, 5
# A new round costs a sweep for each coordinate, so it must promise this many times the aim.
_WORTH_A_ROUND = 10.0
# An axis is doubtful if it is so many times as long as its coordinates' errors would be with the
# others held, or as their sizes. It is then flat, unless it bends as much over this share of it.
_LONG_BESIDE_ERRORS, _LONG_BESIDE_SIZES, _WIDE = 100.0, 10.0, 0.1


class Objective(abc.ABC):
    """What is maximised."""

    space: Space

    @abc.abstractmethod
    def __call__(self, point: Rows) -> Evaluation: ...

    @abc.abstractmethod
    def scores(self, points: Float[Any, "K units D"], wanted: Bool[Any, " K"]) -> Any:
        """At each point that is wanted, and else zeros. NaN where there is none."""

    def holds_at(self, point: Rows) -> Any:
        """False if it is known to be a poor approximation there, and so not worth another round."""
        return True

    def loop(self, goes_on: Callable[[Any], Any], step: Callable[[Any], Any], carry: Any) -> Any:
        """As `lax.while_loop`, which takes its place inside `jit`."""
        while goes_on(carry):
            carry = step(carry)
        return carry


class Maximum(NamedTuple):
    """Where a search ends. All figures are in nats.

    Attributes:
        axes: Of one standard error each, where they are curved. A flat one is as long as the
            least curvature that could have been seen makes it.
        outward: The direction of the ends at which the likelihood is highest, or zeros.
        gain: What the search sees is still to be gained.
        error: What Monte Carlo error is expected to cost the point.
    """

    at: Evaluation
    axes: Blocks
    is_curved: Bool[Any, "units D"]
    outward: Rows
    gain: Any
    error: Any

    def has_arrived(self, tolerance: float) -> Any:
        """The verdict on the search: what is left is small, or no more than its noise."""
        return (self.at.value > -np.inf) & (self.gain < tolerance + 2 * self.error)


class _Round(NamedTuple):
    best: Maximum
    start: Rows
    curvature: Blocks
    goes_on: Any
    number: Any


def climb(objective: Objective, start: Rows, aim: Any, curvature: Any = None) -> Search:
    """Until a step would gain under `aim` nats, or no more than its noise costs."""
    nothing = _unknown(start)
    most = _MOST_STEPS + _STEPS_EACH * start.shape[1]

    def step(carry: tuple[Search, Any]) -> tuple[Search, Any]:
        return advance(objective.space, carry[0], objective(carry[0].trial)), carry[1] + 1

    def goes_on(carry: tuple[Search, Any]) -> Any:
        return (carry[1] == 0) | ((carry[1] < most) & ~carry[0].is_done(aim))

    first = begin(nothing, nothing.information if curvature is None else curvature)
    return objective.loop(goes_on, step, (first, np.int32(0)))[0]


def maximize(objective: Objective, start: Rows, aim: Any, curvature: Any = None) -> Maximum:
    space, size, nothing = objective.space, start.shape[1], _unknown(start)

    def one_round(last: _Round) -> _Round:
        search = climb(objective, last.start, aim, last.curvature)
        offsets, points = _narrow_points(space, search)
        is_possible = (search.here.value > -np.inf) & np.ones(size, bool)
        measured = _measured(space, search, offsets, objective.scores(points, is_possible))
        wide = objective.scores(measured.points, measured.wanted)
        found = _judged(space, last, search.here, measured, wide, nothing.variance + aim)
        return found._replace(goes_on=found.goes_on & objective.holds_at(found.best.at.point))

    zero, flags = nothing.variance, np.zeros(start.shape, bool)
    none = Maximum(nothing, nothing.information, flags, nothing.score, zero + np.inf, zero)
    curvature = nothing.information if curvature is None else curvature
    first = _Round(none, start, curvature, np.True_, np.int32(0))
    return objective.loop(lambda a: a.goes_on, one_round, first).best


def _unknown(point: Rows) -> Evaluation:
    return Evaluation.exact(
        point, np.array(-np.inf, point.dtype), np.zeros(point.shape, point.dtype)
    )


@in_either_place
def _narrow_points(space: Space, search: Search) -> tuple[Array, Array]:
    """Along the search's own axes, every direction is measured to the same relative error."""
    point, eps = search.here.point, jnp.finfo(search.here.point.dtype).eps
    least = space.sizes(point) ** -2 + 10 * eps * space.diagonal(search.curvature)
    offsets = eps**0.3 * offsets_along(space.axes(search.curvature + space.on_diagonal(least)))
    return (point + offsets) - point, point + offsets


class _Measured(NamedTuple):
    """The information's axes, and the `points` that are `wanted` to check the doubtful ones."""

    axes: Blocks
    curvatures: Rows
    is_doubtful: Bool[Array, "units D"]
    tails: Any
    for_steps: Blocks
    is_rough: Any
    points: Float[Array, "2D units D"]
    wanted: Bool[Array, " 2D"]


@in_either_place
def _measured(space: Space, search: Search, offsets: Array, scores: Array) -> _Measured:
    here, eps = search.here, jnp.finfo(offsets.dtype).eps
    falls, sizes = here.score - scores, space.sizes(here.point)
    information = jnp.nan_to_num(differenced(space, offsets, falls), posinf=0, neginf=0)
    tails = tails_at(space, here.point, here.score, information)
    held = information + tails.held
    axes, curvatures = principal(space, held, _floor(space, here, held))
    is_doubtful = (jnp.abs(curvatures) < 1 - _WIDE) & (jnp.abs(curvatures) > 1e4 * eps)
    wide = offsets_along(
        axes * jnp.where(is_doubtful, _WIDE * jnp.abs(curvatures) ** -0.5, 0)[:, None]
    )
    least = space.on_diagonal(eps**0.5 * (jnp.abs(space.diagonal(information)) + sizes**-2))
    return _Measured(
        axes,
        curvatures,
        is_doubtful,
        tails,
        information_of(space, principal(space, information, least).axes),
        # A difference that was wide beside the true standard error must be taken again.
        jnp.max(jnp.abs(space.pooled(jnp.sum(offsets * falls, 2).T))) > (_WIDE / 2) ** 2,
        here.point + jnp.concatenate([wide, -wide]),
        jnp.tile(is_doubtful.any(0), 2),
    )


@in_either_place
def _judged(
    space: Space, last: _Round, here: Evaluation, measured: _Measured, wide: Array, aim: Any
) -> _Round:
    """A ridge that curves looks like a peak from very near, and like a cliff from further off."""
    (axes, curvatures, is_doubtful, tails, *_), (above, below) = measured, jnp.split(wide, 2)
    offsets = jnp.split(measured.points, 2)[0] - here.point
    bends = space.pooled(jnp.sum(offsets * (below - above), 2).T) / (2 * _WIDE**2)
    bends *= jnp.sign(curvatures)
    is_firm = jnp.where(is_doubtful, (bends > 1 / 2) & (bends < 2), jnp.abs(curvatures) > 1 / 2)
    axes *= jnp.where(is_firm, jnp.abs(curvatures) ** -0.5, 1)[:, None]
    gain = space.gain(axes, here.score) + tails.gain
    outward = tails.outward - jnp.sign(tails.inward)
    found = Maximum(here, axes, is_firm & (curvatures > 0), outward, gain, here.variance)

    # From a saddle, or from the wrong end of a range, no slope leads away.
    ways = jnp.where(space.along(axes, here.score) < 0, -1, 1) * (is_firm & (curvatures < 0))
    away = jnp.sum(axes * ways[:, None], 2)
    away = away / jnp.maximum(jnp.max(jnp.abs(away) / space.sizes(here.point)), 1) + tails.inward
    rise = here.value - last.best.at.value
    # At a kink, the quadratic promises much that no round can gain.
    has_more = ((gain > _WORTH_A_ROUND * aim) & (_WORTH_A_ROUND * rise > gain)) | jnp.any(away != 0)
    goes_on = (has_more & (rise > aim)) | (measured.is_rough & (rise > -aim))
    best = trees.select((rise > -aim) | (last.number == 0), found, last.best)
    goes_on &= last.number + 1 < _MOST_ROUNDS
    return _Round(best, here.point + away, measured.for_steps, goes_on, last.number + 1)


@in_either_place
def maximum_given(space: Space, here: Evaluation) -> Maximum:
    """Of another search, whose `information` is the observed one."""
    axes, curvatures = principal(space, here.information, _floor(space, here, here.information))
    is_curved = curvatures > 1 - _WIDE
    gain = space.gain(axes * is_curved[:, None], here.score)
    return Maximum(here, axes, is_curved, 0 * here.point, gain, here.variance)


def _floor(space: Space, here: Evaluation, information: Blocks) -> Blocks:
    """The curvature under which an axis is doubtful."""
    own = jnp.abs(space.diagonal(information)) / _LONG_BESIDE_ERRORS**2
    return space.on_diagonal(own + (_LONG_BESIDE_SIZES * space.sizes(here.point)) ** -2)
