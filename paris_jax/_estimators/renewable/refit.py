"""The maximum of a block's log-likelihood plus the past's quadratic, by replays of the block.

A line search comes first. Further replays may then measure the block's information.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from paris_jax._estimators.renewable.expansion import (
    Matrix,
)
from paris_jax._estimators.renewable.line_search import after_step, next_step
from paris_jax._estimators.renewable.measuring import (
    after_difference,
    after_repeat,
    is_measuring,
    next_measurement,
)
from paris_jax._estimators.renewable.search import Problem, Replayed, Search
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import MAX_COUNT
from paris_jax._numerics.keys import Seed, split_seed


def refit(
    problem: Problem, start: Replayed, ratio: Matrix, seed: Seed, due: Array
) -> tuple[Replayed, Matrix]:
    """The best replay and the new ratio. Without a sound one, `start` with all steps lost."""

    def turn(carry: tuple[Search, Seed]) -> tuple[Search, Seed]:
        search, (seed, next_seed) = carry[0], split_seed(carry[1], 2)
        trial = problem.replay(search.best.point + search.step, seed)
        moved = after_step(problem, search, trial)
        measure = after_difference if problem.deterministic else after_repeat
        measured = measure(problem, search, trial)
        search = trees.select(is_measuring(problem, search), measured, moved)
        return next_measurement(problem, next_step(problem, search)), next_seed

    zeros, counts = jnp.zeros_like(start.point), (jnp.int32(0), jnp.int32(0), jnp.int32(-1))
    start = start._replace(log_likelihood=zeros[0] - jnp.inf, lost=jnp.int32(MAX_COUNT))
    first = Search(start, ratio, zeros, zeros[0] + 1, jnp.array(False), *counts, 0 * ratio, ~due)
    search, _ = jax.lax.while_loop(lambda carry: ~carry[0].done, turn, (first, seed))
    return search.best, search.ratio
