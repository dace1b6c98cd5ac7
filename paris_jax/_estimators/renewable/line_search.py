"""The steps of a refit. A secant along each one sets the length of the next.

    θ += length · (past's information + block's)⁻¹ (past's score + block's)

Far from the maximum, other directions take the place of Newton's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._estimators.renewable.expansion import (
    Expansion,
    Vector,
    outer,
)
from paris_jax._estimators.renewable.measuring import signal_ratio
from paris_jax._estimators.renewable.search import Problem, Replayed, Search
from paris_jax._numerics import trees

# A step that should gain under so many nats a parameter is short enough to be taken unseen: without
# particles, and with their noise.
_NEAR, _NEAR_WITH_NOISE = 0.01, 0.25
# Replays in a search: as many as make this number of steps, between these bounds.
_STEPS_TO_SPEND, _REPLAYS = 16_000, (10, 60)
# A step that did harm shrinks by this factor, and one that left most of its score grows by it.
_LARGE_CHANGE = 4.0
# Failed steps in a row, after which the direction is doubted and not just the length.
_MOST_FAILURES = 2
# With particles, a log-likelihood may fall by chance by this many nats times the root of its steps.
_SLACK = 0.1
# EM's scores may overrule a fall of this many nats a step, as its M-step may have a penalty.
_MOST_OVERRULED = 0.02
# A step may cut a plain number's information by this factor, unless it gains so many nats a step.
_MOST_FADING, _GROSS = 30.0, 0.5
# A step that should gain so many nats an observation shows that the estimate is far off.
_FAR_OFF = 0.1
# Residuals whose mean square is off by this factor show that the units are wrong.
_WRONG_UNITS = 5.0
# The nats that a return to the start may cost, in parameters that the data hardly determine.
_RETURN_COST = 2.0


def after_step(problem: Problem, search: Search, trial: Replayed) -> Search:
    best, past = search.best, problem.past.at(search.best.point)
    scores = past.score + best.scores.sum(0), past.at(trial.point).score + trial.scores.sum(0)
    before, after = (jnp.sum(score * search.step) for score in scores)
    rise = trial.log_likelihood - best.log_likelihood + past.rise_to(trial.point)
    is_level, ratio = trial.lost == best.lost, search.ratio
    accepted = (trial.lost < best.lost) | is_level & _is_better(problem, search, trial, rise, after)
    accepted &= trees.all_finite((trial.log_likelihood, outer(trial.scores)))
    if not problem.deterministic:
        ratio = jnp.where(accepted, signal_ratio(problem.space, trial.scores, best.scores), ratio)
        # Falls that chance may explain must not add up, so the higher value is the one to beat.
        fall = jnp.where((rise < 0) & is_level & ~search.returning, -rise, 0)
        trial = trial._replace(log_likelihood=trial.log_likelihood + fall)

    left = jnp.where(before > 0, after / before, 0)
    growth = 1 / jnp.clip(1 - left, 1 / _LARGE_CHANGE, _LARGE_CHANGE)
    length = search.length * jnp.where(accepted, growth, 1 / _LARGE_CHANGE)
    return search._replace(
        best=trees.select(accepted, trial, best),
        ratio=ratio,
        length=jnp.where(search.returning, 1, length),
        num_steps=search.num_steps + 1,
        num_failures=~accepted * (search.num_failures + 1),
    )


def next_step(problem: Problem, search: Search) -> Search:
    space, best, block = problem.space, search.best, problem.block(search.best, search.ratio)
    step, length, gain = _safeguarded(problem, search, whole := problem.past.joined(block))
    noise = jnp.sum(space.inverse(whole) * (block.variance - block.information)) / 2
    near = noise + len(step) * (_NEAR if problem.deterministic else _NEAR_WITH_NOISE)
    budget = jnp.clip(_STEPS_TO_SPEND // jnp.maximum(problem.length, 1), *_REPLAYS)
    done = ~(gain * jnp.maximum(length, 1) > near) | (search.num_steps >= budget)

    # Few data may have led to an edge, or to overflow, where the scores do not show the way back.
    whole_way = problem.origin - best.point
    back = jnp.where(best.lost > 0, whole_way, space.back_to(problem.origin, whole))
    returning = (search.num_steps == 1) & (search.column < 0) & (space.size(back) > 1)
    returning &= (problem.past.num_observed == 0) | (best.lost > 0)
    step = jnp.where(returning, jnp.where(problem.is_early, whole_way, back), length * step)
    return search._replace(step=step, length=length, returning=returning, done=done & ~returning)


def _is_better(
    problem: Problem, search: Search, trial: Replayed, rise: Array, ahead: Array
) -> Bool[Array, ""]:
    """`ahead` is the derivative along the step, at its end."""
    count = problem.num_observed
    rise += 0 if problem.deterministic else _SLACK * jnp.sqrt(count)
    overruled = (not problem.scorer.adds_score) & (ahead > 0) & (rise > -_MOST_OVERRULED * count)
    # A long step can push a regime out of the data's reach, where no score would bring it back.
    now, then = (jnp.sum(at.scores**2, axis=0) for at in (trial, search.best))
    fades = jnp.any((now * _MOST_FADING < then) & ~problem.space.is_log) & (rise <= _GROSS * count)
    may_return = problem.is_early | (rise > -_RETURN_COST)
    return jnp.where(search.returning, may_return, ((rise > 0) | overruled) & ~fades)


def _safeguarded(
    problem: Problem, search: Search, whole: Expansion
) -> tuple[Vector, Float[Array, ""], Float[Array, ""]]:
    """Newton's step or a safer one, its length, and Newton's gain. Later cases override earlier."""
    space, length, failures = problem.space, search.length, search.num_failures
    mean_score = whole.score / whole.num_observed
    free = ~np.isin(space.kinds, ("bounded", "persistence"))

    def newton(kept: Array, ridge: Array) -> tuple[Vector, Array]:
        information = whole.information * (kept & kept[:, None])
        return space.newton(whole._replace(information=information), ridge)

    # Side by side, the three are compiled once.
    cases = jnp.array([free | True, free, free | True]), jnp.array([0, 0, 1])
    (step, held, ridged), (gain, gain_if_held, _) = jax.vmap(newton)(*cases)

    # A persistence near 1 would make up for a level that is far off, and stay there. So it waits.
    step = jnp.where(gain_if_held > _FAR_OFF * whole.num_observed, held, step)

    # A direction that keeps failing gives way to one with a ridge, as in Marquardt's method.
    step = jnp.where(failures >= _MOST_FAILURES, ridged, step)

    # Far from the maximum, a score from an M-step is rough, but EM's own step still leads uphill.
    if (plain := problem.scorer.em_step(search.best.prepared, mean_score)) is not None:
        is_far = (space.size(plain * free) > 1) & (failures < _MOST_FAILURES)
        step = jnp.where(is_far, plain * free, step)
        length = jnp.where(is_far & (failures == 0), 1, length)
    length = jnp.minimum(length, 1 / space.size(step))

    # In the wrong units, all variances move together, lest one take the place of the others.
    is_scale = np.array(space.kinds) == "positive"
    excess = jnp.maximum(1 + 2 * jnp.sum(mean_score * is_scale), _WRONG_UNITS**-2)  # the mean z²
    rescales = (jnp.abs(jnp.log(excess)) > np.log(_WRONG_UNITS)) & (failures == 0)
    step = jnp.where(rescales, is_scale * jnp.log(excess) / 2, step)
    return step, jnp.where(rescales, 1, length), gain
