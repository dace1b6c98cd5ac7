"""Exact backward draws by accept-reject, at a cost linear in the number of particles.

A loop for each draw would make all of them wait for the slowest. Instead:

1. Every draw gets a few trials at once.
2. The pending draws queue up. One loop deals a fixed number of lanes among those at the front, so
   that stragglers get ever more trials a round. A round touches no other draw.
3. Draws that reach the cap get the exact categorical draw, a few rows at a time.

A GPU skips the second stage, and opens with far more trials instead.

A draw takes its first accepted trial, in trial order. That trial has the backward law however
many came before it, so neither the dealing nor the cap biases anything.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from paris_jax._core import trees
from paris_jax._core.accumulators import MAX_COUNT, count_up
from paris_jax._core.arguments import check_count
from paris_jax._core.bits import open_uniform, random_bits
from paris_jax._core.fusion import materialize
from paris_jax._core.gather import IN_BOUNDS
from paris_jax._core.keys import Seed
from paris_jax._filtering.indexing import running_sum, search_by_pairs
from paris_jax._smoothing.backward_law import (
    BackwardLaw,
    exact_draws,
    gumbel_draws,
    lacks_density,
    restricted,
)
from paris_jax._smoothing.draw_queue import PENDING, DrawQueue
from paris_jax._smoothing.kernel import BackwardCounts, CountingKernel, Draws
from paris_jax._smoothing.slot_table import SlotTable

# On a CPU: enough work in a round to outweigh the calls of its kernels, and little of it wasted on
# draws that an earlier trial has settled.
_OPENING_TRIALS, _DRAWS_A_LANE, _TRIALS_A_LANE, _FALLBACK_ROWS = 6, 4, 8, 2
_MAX_TRIALS = 2**23  # past this, a float32 count of trials may stop growing
_BOUND_ROUNDING = 1e-4  # a density at its peak may round to just above its bound
# On a GPU. So many trials leave few enough draws that one block of rows nearly always holds them.
_WIDE_TRIALS, _WIDE_ROWS, _DRAWS_A_ROW = 128, 128, 8
# With more, the draws that those trials leave would make the cost quadratic.
_MOST_PARTICLES_WIDE = 2**14

# The draws, and the numbers of trials and of fallbacks.
Outcome = tuple[Int[Array, " D"], Int[Array, ""], Int[Array, ""]]


class AcceptReject(CountingKernel):
    """Exact, independent backward draws (Douc, Garivier, Moulines and Olsson 2011).

    A trial proposes the predecessor j by its weight, and accepts it with the probability::

        q(x[j], x') / bound

    Args:
        max_trials: A draw that so many trials have not settled is made from all N probabilities,
            which is exact too. None takes N / 4, which balances the two costs, and 0 makes every
            draw that way. More than 2²³ act as 2²³. With up to 16,384 particles, a GPU makes at
            most 128.

    Example:
        >>> smoother = pj.PaRIS(backward=pj.AcceptReject(max_trials=50))
    """

    max_trials: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.max_trials is not None:
            check_count("max_trials", self.max_trials, minimum=0)

    def draw_and_count(
        self, seed: Seed, law: BackwardLaw, num_draws: int
    ) -> tuple[Draws, BackwardCounts]:
        log_bound = law.log_bound()
        if log_bound is None:
            raise ValueError(
                "`backward`=AcceptReject() needs a bound on the transition density. Define "
                "log_transition_bound(x, u) on the model or max_log_prob() on the law, or use "
                "backward=pj.Metropolis()."
            )
        num_particles = len(law.previous.log_weights)
        cap = max(num_particles // 4, 1) if self.max_trials is None else self.max_trials
        trials = _Trials(law, SlotTable.build(law.previous.weights), log_bound)

        # The filter's own pairs are a sample from q, so they expose a bound that is too low.
        at_ancestors = law.log_densities(law.ancestors)
        no_density = lacks_density(at_ancestors)
        bounded = jnp.all(at_ancestors <= log_bound + _BOUND_ROUNDING * (1 + jnp.abs(log_bound)))

        untrusted = jnp.where(no_density, law.ancestors, PENDING)
        task = _Task(seed, trials, num_draws, cap, bounded & ~no_density, untrusted)
        if num_particles > _MOST_PARTICLES_WIDE:
            draws, num_trials, fallbacks = _in_rounds(task)
        else:
            draws, num_trials, fallbacks = jax.lax.platform_dependent(
                cpu=lambda: _in_rounds(task), default=lambda: _in_one_wide_round(task)
            )
        counts = BackwardCounts(num_trials, fallbacks, ~bounded & ~no_density, no_density)
        return draws.reshape(num_draws, -1), counts


class _Trials(NamedTuple):
    law: BackwardLaw
    table: SlotTable
    log_bound: Float[Array, ""]

    def attempt(self, seed: Seed, turn: Array | int, shape: tuple[int, ...]) -> Int[Array, "... M"]:
        """Independent trials for each target: the index if accepted, else PENDING."""
        slot_bits, accept_bits = (random_bits(seed, shape, 2 * turn + part) for part in (0, 1))
        candidates = self.table.propose(slot_bits)
        ratios = jnp.exp(self.law.log_densities(candidates) - self.log_bound)
        accepted = open_uniform(accept_bits) < trees.take(self.table.fills, candidates) * ratios
        return jnp.where(accepted, candidates, PENDING)


class _Task(NamedTuple):
    """Unless the trials are `trusted`, each draw is `otherwise`, which may be PENDING."""

    seed: Seed
    trials: _Trials
    num_draws: int
    cap: int
    trusted: Bool[Array, ""]
    otherwise: Int[Array, " M"]

    def opening(self, most: int) -> Int[Array, "trials num_draws M"]:
        shape = min(most, self.cap), self.num_draws, len(self.otherwise)
        return self.trials.attempt(self.seed, 0, shape)


def _in_rounds(task: _Task) -> Outcome:
    opening = materialize(task.opening(_OPENING_TRIALS))
    draws = jnp.where(task.trusted, _first_accepted(opening), task.otherwise).ravel()
    spare = jnp.where(task.trusted, min(task.cap, _MAX_TRIALS) - len(opening), 0).astype(jnp.int32)
    queue, num_trials = _share_lanes(task.seed, task.trials, DrawQueue.of(draws), spare)
    draws = _fall_back(task.seed, task.trials.law, queue)
    return draws, count_up(num_trials, opening.size), queue.length


def _in_one_wide_round(task: _Task) -> Outcome:
    """For a GPU, where trials cost next to nothing, and each test of a loop waits for the host."""
    law, opening = task.trials.law, task.opening(_WIDE_TRIALS)
    # In an integer whose high bits are the trial's number, the least is the first accepted.
    turns = _MOST_PARTICLES_WIDE * jnp.arange(len(opening), dtype=jnp.int32)[:, None, None]
    bids = jnp.where(opening == PENDING, MAX_COUNT, turns + opening)
    first = jnp.min(bids, axis=0, initial=MAX_COUNT)
    drawn = jnp.where(first == MAX_COUNT, PENDING, first % _MOST_PARTICLES_WIDE)
    draws = jnp.where(task.trusted, drawn, task.otherwise).ravel()
    ranks, width = running_sum(draws == PENDING), min(len(draws) // _DRAWS_A_ROW + 1, _WIDE_ROWS)

    def one_block(block: Array, draws: Array) -> Array:
        places = search_by_pairs(ranks, block * width + jnp.arange(width, dtype=jnp.int32))
        seed = random_bits(task.seed, (2,), -1 - block)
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
    seed: Seed, trials: _Trials, queue: DrawQueue, spare_trials: Int[Array, ""]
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
        served = restricted(trials.law, trees.take(front, ranks) % len(trials.law.ancestors))
        tried = trials._replace(law=served).attempt(seed, rounds + 1, (_TRIALS_A_LANE, num_lanes))
        outcomes = _first_accepted(materialize(tried))
        # The lowest lane wins. A minimum, unlike a plain scatter, is the same in any order.
        bids = jnp.where(outcomes == PENDING, num_lanes, lanes)
        winners = jnp.full_like(lanes, num_lanes).at[ranks].min(bids, **IN_BOUNDS)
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
