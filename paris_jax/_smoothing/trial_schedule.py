"""The order in which accept-reject makes its trials. It changes the speed, and not the law.

A loop for each draw would make all of them wait for the slowest. Instead:

1. Every draw gets a few trials at once.
2. The pending draws queue up. One loop shares a fixed number of vector lanes among those at the
   front, so that the last few get ever more trials a round.
3. Draws that reach the cap get the exact categorical draw, a few at a time.

A GPU skips the second stage, and opens with far more trials instead. With few particles it goes
straight to the third. Each draw takes its first accepted trial.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from paris_jax._filtering.indexing import running_sum, search_by_pairs
from paris_jax._lowering.fusion import materialize
from paris_jax._lowering.gather import IN_BOUNDS
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import MAX_COUNT, count_up
from paris_jax._numerics.bits import random_bits
from paris_jax._numerics.keys import Seed
from paris_jax._smoothing.backward_law import BackwardLaw, exact_draws, gumbel_draws, restricted
from paris_jax._smoothing.draw_queue import PENDING, DrawQueue

# On a CPU: enough work in a round to outweigh the calls of its kernels, and little of it wasted on
# draws that an earlier trial has settled.
_OPENING_TRIALS, _DRAWS_A_LANE, _TRIALS_A_LANE, _FALLBACK_ROWS = 6, 8, 8, 2
_MAX_TRIALS = 2**23  # past this, a float32 count of trials may stop growing
# On a GPU. So many trials leave few enough draws that one block of rows nearly always holds them.
_WIDE_TRIALS, _WIDE_ROWS, _DRAWS_A_ROW = 128, 128, 8
# With more, the draws that those trials leave would make the cost quadratic.
_MOST_PARTICLES_WIDE = 2**14
# With so few, those trials and that block would visit a third of all pairs, in 15 more launches.
_MOST_WITHOUT_TRIALS = 4 * _WIDE_TRIALS

# The draws, and the numbers of trials and of fallbacks.
Outcome = tuple[Int[Array, " D"], Int[Array, ""], Int[Array, ""]]


class Request(NamedTuple):
    """Unless the trials are `trusted`, each draw is `otherwise`, which may be PENDING."""

    seed: Seed
    law: BackwardLaw
    trials: Callable[[BackwardLaw, Any, tuple[int, ...]], Array]
    num_draws: int
    cap: int
    trusted: Bool[Array, ""]
    otherwise: Int[Array, " M"]

    def opening(self, most: int) -> Int[Array, "trials num_draws M"]:
        shape = min(most, self.cap), self.num_draws, len(self.otherwise)
        return self.trials(self.law, 0, shape)


def repeat_trials(request: Request, may_skip: bool) -> Outcome:
    size = request.law.previous.num_rows
    if size > _MOST_PARTICLES_WIDE:
        return _in_rounds(request)
    wide = _without_trials if may_skip and size <= _MOST_WITHOUT_TRIALS else _in_one_wide_round
    return jax.lax.platform_dependent(
        cpu=lambda: _in_rounds(request), default=lambda: wide(request)
    )


def _without_trials(request: Request) -> Outcome:
    otherwise = jnp.tile(request.otherwise, request.num_draws)
    rows = jnp.arange(len(otherwise), dtype=jnp.int32) % len(request.otherwise)
    exact = gumbel_draws(request.seed, request.law, rows)
    return jnp.where(otherwise == PENDING, exact, otherwise), jnp.int32(0), jnp.int32(len(rows))


def _in_rounds(request: Request) -> Outcome:
    opening = materialize(request.opening(_OPENING_TRIALS))
    draws = jnp.where(request.trusted, _first_accepted(opening), request.otherwise).ravel()
    spare = jnp.int32(min(request.cap, _MAX_TRIALS) - len(opening)) * request.trusted
    queue, num_trials = _share_lanes(request, DrawQueue.of(draws), spare)
    draws = _fall_back(request.seed, request.law, queue)
    return draws, count_up(num_trials, opening.size), queue.length


def _in_one_wide_round(request: Request) -> Outcome:
    """For a GPU, where trials cost next to nothing, and each test of a loop waits for the host."""
    law, opening = request.law, request.opening(_WIDE_TRIALS)
    # In an integer whose high bits are the trial's number, the least is the first accepted.
    turns = _MOST_PARTICLES_WIDE * jnp.arange(len(opening), dtype=jnp.int32)[:, None, None]
    keys = jnp.where(opening == PENDING, MAX_COUNT, turns + opening)
    first = jnp.min(keys, axis=0, initial=MAX_COUNT)
    drawn = jnp.where(first == MAX_COUNT, PENDING, first % _MOST_PARTICLES_WIDE)
    draws = jnp.where(request.trusted, drawn, request.otherwise).ravel()
    ranks, width = running_sum(draws == PENDING), min(len(draws) // _DRAWS_A_ROW + 1, _WIDE_ROWS)

    def one_block(block: Array, draws: Array) -> Array:
        places = search_by_pairs(ranks, block * width + jnp.arange(width, dtype=jnp.int32))
        seed = random_bits(request.seed, (2,), -1 - block)
        exact = gumbel_draws(seed, law, places % len(law.ancestors))
        rows = ranks - 1 - block * width
        served = (draws == PENDING) & (rows < width)
        return jnp.where(served, trees.take(exact, jnp.clip(rows, 0, width - 1)), draws)

    num_blocks = -(-ranks[-1] // width)
    draws = jax.lax.fori_loop(jnp.int32(1), num_blocks, one_block, one_block(jnp.int32(0), draws))
    return draws, jnp.int32(min(opening.size, MAX_COUNT)), ranks[-1]


def _first_accepted(outcomes: Int[Array, "trials ..."]) -> Int[Array, "..."]:
    first = jnp.full(outcomes.shape[1:], PENDING, jnp.int32)
    for outcome in outcomes:
        first = jnp.where(first == PENDING, outcome, first)
    return first


def _share_lanes(
    request: Request, queue: DrawQueue, spare_trials: Int[Array, ""]
) -> tuple[DrawQueue, Int[Array, ""]]:
    """Returns the draws still pending at the cap, and the number of trials made."""
    # Odd, because a power of two runs a third slower on a CPU.
    num_lanes = (len(queue.draws) // _DRAWS_A_LANE) | 1
    lanes = jnp.arange(num_lanes, dtype=jnp.int32)
    trials_a_round = _TRIALS_A_LANE * num_lanes

    def unfinished(carry: tuple[DrawQueue, Array, Array]) -> Bool[Array, ""]:
        queue, trials_each, _ = carry
        return (queue.length > 0) & (trials_each < spare_trials)

    def one_round(carry: tuple[DrawQueue, Array, Array]) -> tuple[DrawQueue, Array, Array]:
        queue, trials_each, rounds = carry
        front, num_served = queue.front(num_lanes), jnp.clip(queue.length, 1, num_lanes)
        share = num_served.astype(jnp.float32) / num_lanes
        ranks = jnp.minimum((lanes * share).astype(jnp.int32), num_served - 1)
        served = restricted(request.law, trees.take(front, ranks) % len(request.law.ancestors))
        tried = request.trials(served, rounds + 1, (_TRIALS_A_LANE, num_lanes))
        outcomes = _first_accepted(materialize(tried))
        # The lowest lane wins. A minimum, unlike a plain scatter, is the same in any order.
        keys = jnp.where(outcomes == PENDING, num_lanes, lanes)
        winners = jnp.full_like(lanes, num_lanes).at[ranks].min(keys, **IN_BOUNDS)
        won = winners < num_lanes
        drawn = trees.take(outcomes, jnp.minimum(winners, num_lanes - 1))
        trials_each += trials_a_round / queue.length.astype(jnp.float32)
        return queue.requeue(front, jnp.where(won, drawn, PENDING)), trials_each, rounds + 1

    start = queue, jnp.float32(0), jnp.int32(0)
    queue, _, rounds = jax.lax.while_loop(unfinished, one_round, start)
    return queue, jnp.minimum(rounds, MAX_COUNT // trials_a_round) * trials_a_round


def _fall_back(seed: Seed, law: BackwardLaw, queue: DrawQueue) -> Int[Array, " D"]:
    def one_block(block: Array, queue: DrawQueue) -> DrawQueue:
        front = queue.front(_FALLBACK_ROWS)
        drawn = exact_draws(random_bits(seed, (2,), -1 - block), law, front % len(law.ancestors))
        return queue.settle(front, drawn)

    num_blocks = -(-queue.length // _FALLBACK_ROWS)
    return jax.lax.fori_loop(jnp.int32(0), num_blocks, one_block, queue).draws
