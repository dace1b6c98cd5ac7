"""Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015), with its own cooling.

Each particle's parameters take a random walk, and the filter selects among them. A pass adds a
share of the swarm's own variance, so the walk takes the shape and the units of the likelihood by
itself. A floor keeps a swarm that the filter has thinned out from resting too soon. Both cool.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from paris_jax._fitting.simulated.wandering import Passed, Walk, run_passes
from paris_jax._fitting.task import Axes, Point, Task

# Chains, each on a core of its own, their passes, and the last ones that are averaged.
_NUM_CHAINS, _NUM_PASSES, _NUM_AVERAGED = 2, 30, 4
# What a pass adds, at the first and at the last: a share of the spread, and a floor in `units`.
_HOT, _COLD = (1.0, 0.5), (0.1, 0.005)
# The weight of the latest pass in a chain's spread. One alone may rest on a single particle.
_LEARNING = 0.4
# A coordinate far beyond its first unit may spread by this share of its size.
_REACH = 0.2
# In `units`: steps that change any simulation on which they act.
_PROBE = 0.3


class Chain(NamedTuple):
    """`spread` is some tenths of the inverse information."""

    point: Point
    spread: Float[np.ndarray, "D D"]


def iterate(task: Task, size: int, units: Point) -> list[Chain]:
    """Where each chain ends. `units` are the coordinates' largest sensible standard deviations."""
    task.watch.begin("iterated filtering")
    resting, initial_only = Walk.resting_at(task.start, size), acts_only_at_first(task, size, units)
    chains = [Chain(task.start, np.zeros_like(resting.first))] * _NUM_CHAINS
    swarms, history = [resting.swarm] * _NUM_CHAINS, []
    for share, floor in np.geomspace(_HOT, _COLD, _NUM_PASSES):
        walks = [
            Walk(
                swarm,
                *_steps(task, share * chain.spread + np.diag(floor * units) ** 2, initial_only),
            )
            for swarm, chain in zip(swarms, chains, strict=True)
        ]
        passes = run_passes(task, walks)
        swarms = [passed.swarm for passed in passes]
        chains = [
            _learn(chain, passed, units) for chain, passed in zip(chains, passes, strict=True)
        ]
        best = int(np.argmax([passed.height for passed in passes]))
        task.watch.reached(chains[best].point, passes[best].height)
        history.append([chain.point for chain in chains])
    ends = np.mean(history[-_NUM_AVERAGED:], axis=0)
    return [Chain(end, chain.spread) for end, chain in zip(ends, chains, strict=True)]


def acts_only_at_first(task: Task, size: int, units: Point) -> Bool[np.ndarray, " D"]:
    """The coordinates whose later steps change nothing, in passes with the same random numbers."""
    resting = Walk.resting_at(task.start, size)
    if len(task.data) > 1:  # the walk in one series would reach the start of the next
        task = dataclasses.replace(task, data=[max(task.data, key=lambda series: series.length)])
    steps = [resting.later, *(np.diag(row) for row in np.diag(units * _PROBE))]
    still, *moved = run_passes(task, [resting._replace(later=step) for step in steps], alike=True)
    return np.array([np.array_equal(still.log_densities, a.log_densities) for a in moved])


def _steps(task: Task, added: Axes, initial_only: np.ndarray) -> tuple[Axes, Axes]:
    """The roots for a pass that adds this covariance, half of it at the start of each series.

    A parameter that acts only there gets all of its own there, where the filter can select on it.
    The later steps of the others hold it fixed.
    """
    moving, later = np.ix_(~initial_only, ~initial_only), np.zeros_like(added)
    later[moving] = np.linalg.inv(np.linalg.inv(added)[moving]) / 2
    first = np.linalg.cholesky((added - later) / len(task.data))
    later[moving] = np.linalg.cholesky(later[moving] / task.num_steps)
    return first, later


def _learn(chain: Chain, passed: Passed, units: Point) -> Chain:
    """The spread is around the last mean, so that a chain on its way takes longer steps."""
    points, weights = np.asarray(passed.swarm.values, float), np.exp(passed.swarm.log_weights)
    mean, offsets = np.average(points, 0, weights), points - chain.point
    spread = chain.spread + _LEARNING * (offsets.T * weights @ offsets - chain.spread)
    excess = np.maximum(np.sqrt(np.diag(spread)) / np.maximum(units, np.abs(mean) * _REACH), 1)
    return Chain(mean, spread / np.outer(excess, excess))
