"""Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle's parameters take a random walk, and the filter selects among them. Over pass m, the
walk has the covariance

    share[m] · (the swarm's own covariance) + floor[m]²,

so it takes the shape and the units of the likelihood by itself. The floor keeps a swarm that the
filter has thinned out from stopping too soon. Both cool geometrically.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from paris_jax._filtering.particles import Particles
from paris_jax._fitting.likelihoods.perturbed import RandomWalk, filters_at, penalized, run_passes
from paris_jax._fitting.likelihoods.replicates import Sweep, error_and_status, log_mean
from paris_jax._fitting.maximum import Axes, Point
from paris_jax._fitting.problem import FitProblem

NUM_PARTICLES = 1000
# Chains, each on a core of its own, their passes, and the last ones that are averaged.
_NUM_CHAINS, _NUM_PASSES, _NUM_AVERAGED = 2, 30, 4
# Unperturbed filters, which measure the likelihood at the start, and wherever the passes end.
_NUM_FILTERS = 2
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


def iterated_filtering(problem: FitProblem, num_particles: int | None) -> list[Chain]:
    """Where each chain ends."""
    size, units = num_particles or NUM_PARTICLES, units_of(problem)
    progress, history = problem.progress, []
    report_filters(
        problem, problem.start, filters_at(problem, [problem.start] * _NUM_FILTERS, size)
    )
    progress.begin("iterated filtering")
    unperturbed, best = RandomWalk.unperturbed(problem.start, size), problem.start
    chains = [Chain(problem.start, np.zeros_like(unperturbed.first))] * _NUM_CHAINS
    swarms = [unperturbed.swarm] * _NUM_CHAINS
    try:
        initial_only = acts_only_at_first(problem, size, units)
        for share, floor in np.geomspace(_HOT, _COLD, _NUM_PASSES):
            progress.allow(_NUM_CHAINS + _NUM_FILTERS)
            added = (share * chain.spread + np.diag(floor * units) ** 2 for chain in chains)
            roots = (_steps(problem, covariance, initial_only) for covariance in added)
            walks = [RandomWalk(swarm, *pair) for swarm, pair in zip(swarms, roots, strict=True)]
            swarms, sweeps = map(list, zip(*run_passes(problem, walks), strict=True))
            chains = [_learn(a, swarm, units) for a, swarm in zip(chains, swarms, strict=True)]
            best = chains[np.argmax(values := penalized(sweeps))].point
            progress.show(np.max(values))
            history.append([chain.point for chain in chains])
    finally:
        # A perturbed filter's likelihood is that of no one model, so a stopped fit needs this one.
        if history:
            report_filters(problem, best, filters_at(problem, [best] * _NUM_FILTERS, size))
    ends = np.mean(history[-_NUM_AVERAGED:], axis=0)
    return [Chain(end, chain.spread) for end, chain in zip(ends, chains, strict=True)]


def report_filters(problem: FitProblem, point: Point, sweeps: list[Sweep]) -> None:
    problem.progress.reached(point, log_mean(penalized(sweeps)), error_and_status(sweeps)[0])


def units_of(problem: FitProblem) -> Point:
    """The coordinates' largest sensible standard deviations."""
    return np.where(problem.is_log | (problem.start == 0), 1, np.abs(problem.start))


def acts_only_at_first(problem: FitProblem, size: int, units: Point) -> Bool[np.ndarray, " D"]:
    """The coordinates whose later steps change nothing, in passes with the same random numbers."""
    unperturbed = RandomWalk.unperturbed(problem.start, size)
    if len(problem.data) > 1:  # the walk in one series would reach the start of the next
        longest = int(np.argmax([series.length for series in problem.data]))
        problem = dataclasses.replace(problem, given=problem.series[longest])
    steps = [unperturbed.later, *(np.diag(row) for row in np.diag(units * _PROBE))]
    passes = run_passes(problem, [unperturbed._replace(later=step) for step in steps], alike=True)
    still, *moved = (sweep for _, sweep in passes)
    return np.array([np.array_equal(still.log_densities, a.log_densities) for a in moved])


def _steps(problem: FitProblem, added: Axes, initial_only: np.ndarray) -> tuple[Axes, Axes]:
    """The roots for a pass that adds this covariance, half of it at the start of each series.

    A parameter that acts only there gets all of its own there, where the filter can select on it.
    The later steps of the others hold it fixed.
    """
    moving, later = np.ix_(~initial_only, ~initial_only), np.zeros_like(added)
    later[moving] = np.linalg.inv(np.linalg.inv(added)[moving]) / 2
    first = np.linalg.cholesky((added - later) / len(problem.data))
    later[moving] = np.linalg.cholesky(later[moving] / problem.num_steps)
    return first, later


def _learn(chain: Chain, swarm: Particles, units: Point) -> Chain:
    """The spread is around the last mean, so that a chain on its way takes longer steps."""
    points, weights = np.asarray(swarm.values, float), np.exp(swarm.log_weights)
    mean, offsets = np.average(points, 0, weights), points - chain.point
    spread = chain.spread + _LEARNING * (offsets.T * weights @ offsets - chain.spread)
    excess = np.maximum(np.sqrt(np.diag(spread)) / np.maximum(units, np.abs(mean) * _REACH), 1)
    return Chain(mean, spread / np.outer(excess, excess))
