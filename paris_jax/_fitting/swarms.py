"""Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle's parameters take a random walk, and the filter selects among them. The next pass goes
on from their mean and covariance. Over pass m, the walk adds the covariance

    cooled[m]² · (sizes² + share · the swarm's own spread),

so it can take the shape and the units of the likelihood by itself. In a panel, all series are
filtered at once, and then pool what they found of the shared parameters.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from paris_jax._fitting.likelihoods.perturbed import Pass, RandomWalk, run_passes, scales_of
from paris_jax._fitting.likelihoods.replicates import penalized
from paris_jax._fitting.outcome import Matrix, Point
from paris_jax._fitting.problem import FitProblem
from paris_jax._search.evaluation import Rows

# Chains, each on a core of its own, and their last passes, which are averaged.
_NUM_CHAINS, _NUM_AVERAGED = 2, 3
# The weight of the latest pass in a chain's spread. One alone may rest on a single particle.
_LEARNING = 0.4
# A coordinate far beyond its first scale may spread by this share of its size.
_REACH = 0.2
# In `scales`: steps that change any simulation on which they act. Most do within so many steps.
_PROBE, _EARLY = 0.3, 12


class Schedule(NamedTuple):
    """Standard deviations over a pass, their factor in each pass, and the share of the spread."""

    sizes: Point
    cooled: Float[np.ndarray, " passes"]
    share: float


class Chain(NamedTuple):
    """`covariance` is the swarm's. Its `spread` is around the last mean, over some passes."""

    rows: Rows
    covariance: Matrix
    spread: Matrix


def iterated_filtering(
    problem: FitProblem, size: int, schedule: Schedule, at_first: Bool[np.ndarray, " D"]
) -> list[Rows]:
    """Where each chain ends."""
    progress, units, history = problem.progress, problem.units, []
    progress.begin("iterated filtering")
    chains = [Chain(*RandomWalk.still(problem.start_rows)[:3])] * _NUM_CHAINS
    for cooled in schedule.cooled:
        added = (np.diag(schedule.sizes**2) + schedule.share * a.spread for a in chains)
        walks = [
            _walk(problem, a, cooled**2 * b, at_first) for a, b in zip(chains, added, strict=True)
        ]
        passes = run_passes(problem, size, walks)
        chains = [_learn(problem, *pair) for pair in zip(chains, passes, strict=True)]
        values = penalized([each.sweep for each in passes])
        for number, chain in enumerate(chains):
            progress.visited(units.point(chain.rows), values[number], number)
        progress.estimate = units.point(chains[np.argmax(values)].rows)
        history.append([chain.rows for chain in chains])
    return list(np.mean(history[-_NUM_AVERAGED:], axis=0))


def acts_only_at_first(problem: FitProblem, size: int) -> Bool[np.ndarray, " D"]:
    """The coordinates whose later steps change nothing, in passes with the same random numbers."""
    still, probes = RandomWalk.still(problem.start_rows), np.diag(scales_of(problem) * _PROBE)
    found = np.ones(len(probes), bool)
    for steps in (_EARLY, None):
        if found.any():
            walks = [still, *(still._replace(later=np.diag(row)) for row in probes[found])]
            plain, *moved = (a.sweep for a in run_passes(problem, size, walks, True, steps))
            found[found] = [np.array_equal(plain.log_densities, a.log_densities) for a in moved]
    return found


def _walk(problem: FitProblem, chain: Chain, added: Matrix, at_first: np.ndarray) -> RandomWalk:
    """A pass that adds this covariance, half of it at the start of each series.

    A parameter that acts only there gets all of its own there, where the filter can select on it.
    The later steps of the others hold it fixed.
    """
    moving, later = np.ix_(~at_first, ~at_first), np.zeros_like(added)
    later[moving] = np.linalg.inv(np.linalg.inv(added)[moving]) / 2
    values, vectors = np.linalg.eigh(chain.covariance + added - later)
    later[moving] = np.linalg.cholesky(later[moving] * len(problem.data) / problem.num_steps)
    return RandomWalk(chain.rows, vectors * np.sqrt(values.clip(0)), later)


def _learn(problem: FitProblem, chain: Chain, found: Pass) -> Chain:
    """The spread is around the last mean, so that a chain on its way takes longer steps."""
    lengths = problem.panel.lengths
    pooled = np.average(found.means, 0, lengths)
    moves = np.where(problem.units.own, found.means, pooled)[: len(chain.rows)]
    rows, covariance = chain.rows + moves, found.covariances.mean(0) / len(lengths)
    spread = covariance + moves.T @ moves / len(moves)
    spread = chain.spread + _LEARNING * (spread - chain.spread)
    largest = np.maximum(scales_of(problem), np.abs(rows).mean(0) * _REACH)
    excess = np.maximum(np.sqrt(np.diag(spread)) / largest, 1)
    return Chain(rows, *(matrix / np.outer(excess, excess) for matrix in (covariance, spread)))
