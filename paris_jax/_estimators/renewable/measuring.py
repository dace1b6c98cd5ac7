"""The ratio of a block's information to the outer product of its scores, by further replays.

With particles, repeats show how much of that product is Monte Carlo noise. Without, differences of
the score give the information itself, even if the model is wrong.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from paris_jax._estimators.renewable.expansion import (
    Matrix,
    Table,
    inverse_root,
    outer,
    ratio_of,
)
from paris_jax._estimators.renewable.search import Problem, Replayed, Search
from paris_jax._estimators.renewable.steps import Space
from paris_jax._numerics.linalg import matmul

# With particles, a full block's score is the mean over so many more replays.
_NUM_REPEATS = 3
# The width of a difference: in standard errors, and at most as a share of the trust region.
_WIDTH, _WIDEST = 0.3, 0.1


def signal_ratio(space: Space, new: Table, old: Table) -> Matrix:
    """Independent replays share the scores' signal, and not their noise."""
    product = space.product(new)
    signal = product - outer(space.tempered(new) - space.tempered(old)) / 2
    return ratio_of(space.inside(product, signal, product), product)


def is_measuring(problem: Problem, search: Search) -> Bool[Array, ""]:
    count = len(search.step) if problem.deterministic else _NUM_REPEATS
    return (search.column >= 0) & (search.column < count)


def next_measurement(problem: Problem, search: Search) -> Search:
    """They begin when the search ends. After differences, it goes on with their information."""
    begins = search.done & problem.measures & (search.column < 0)
    search = search._replace(column=jnp.where(begins, 0, search.column))
    measuring = is_measuring(problem, search)
    if not problem.deterministic:
        done = jnp.where(search.column < 0, search.done, ~measuring)
        return search._replace(step=search.step * ~measuring, done=done)
    offset = _offsets(problem.space, search.best)[:, search.column]
    step = jnp.where(measuring, offset, search.step)
    return search._replace(step=step, done=search.done & ~measuring)


def after_repeat(problem: Problem, search: Search, trial: Replayed) -> Search:
    """The rows shift so that their sum is the mean, and their outer product keeps its noise."""
    best, count = search.best, search.column + 1
    shift = (trial.scores - best.scores).sum(0) / (count + 1) / jnp.sum(best.scores != 0, axis=0)
    shift = jnp.where(jnp.isfinite(shift) & (best.scores != 0), shift, 0)
    latest = signal_ratio(problem.space, best.scores, trial.scores)
    ratio = search.ratio + (latest - search.ratio) / count
    return search._replace(
        best=best._replace(scores=best.scores + shift), ratio=ratio, column=count
    )


def _offsets(space: Space, best: Replayed) -> Matrix:
    """Short columns that are orthogonal in the metric of the outer product."""
    product = space.product(best.scores)
    offsets = _WIDTH * inverse_root(space.inside(product, product, 0 * product))
    return offsets / jnp.maximum(jax.vmap(space.size, 1)(offsets) / _WIDEST, 1)


def after_difference(problem: Problem, search: Search, trial: Replayed) -> Search:
    space, best = problem.space, search.best
    block = problem.block(best, search.ratio)
    scales = block.way_to(trial.point)[1]
    fall = (best.scores - trial.scores / scales).sum(0)
    differences = search.differences.at[:, search.column].set(fall)
    # Solve information · offsets = differences.
    product, offsets = space.product(best.scores), _offsets(space, best)
    squares = jnp.diag(matmul(offsets.T, product, offsets))
    information = matmul(differences / jnp.where(squares > 0, squares, 1), offsets.T, product)
    ratio = ratio_of(space.inside(product, (information + information.T) / 2, product), product)
    return search._replace(
        ratio=jnp.where(search.column == len(fall) - 1, ratio, search.ratio),
        length=jnp.ones_like(search.length),
        num_steps=0 * search.num_steps,
        column=search.column + 1,
        differences=differences,
    )
