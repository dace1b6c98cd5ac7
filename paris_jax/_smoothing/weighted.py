"""Sums and paths over weighted states, be they particles or all the states that there are."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.columns import Columns, unpacked
from paris_jax._core.fusion import materialize
from paris_jax._core.keys import Seed
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.resampling import draw_by_weight
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.smoother import History, Passage, Recursion
from paris_jax._smoothing.sums import Extend, Summand, Sums

# Pairs of a state and a predecessor that are held at once.
_BLOCK_PAIRS = 2**16


class WeightedRecursion(Recursion):
    """Each state carries the expected sum along its past, less the mean over all states."""

    @abc.abstractmethod
    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, extend: Extend
    ) -> tuple[PyTree, BackwardCounts]:
        """For each new state, the mean of `extend` over its predecessors."""

    @abc.abstractmethod
    def predecessors(self, seed: Seed, law: BackwardLaw) -> tuple[Int[Array, " M"], BackwardCounts]:
        """One draw for each target."""

    def possible(self, particles: Particles) -> Bool[Array, " N"]:
        """The states whose sums are worth keeping."""
        return particles.weights > 0

    def add_up(self, seed: Seed, passage: Passage, carried: PyTree, summand: Summand) -> Sums:
        particles = passage.filtered.particles
        if passage.previous is None:
            sums, counts = jax.vmap(summand.extend)(particles.values), BackwardCounts.none()
        else:
            sums, counts = self.average(seed, passage.backward_law(), carried, summand.extend)
        return self.centred(sums, particles, counts)

    def centred(self, sums: PyTree, particles: Particles, counts: BackwardCounts) -> Sums:
        sums = trees.select(self.possible(particles), sums, trees.zeros_like(sums))
        means, deviations = jax.lax.platform_dependent(
            particles.weights, sums, cpu=_centre_on_cpu, default=_centre_in_one_launch
        )
        return unpacked(Sums.of(means, deviations, counts))

    def paths(self, seeds: Seed, history: History, count: int) -> tuple[PyTree, BackwardCounts]:
        model, us, clouds, ancestors = history

        def step_back(chosen: Array, t: Array) -> tuple[Array, Any]:
            previous, current = (trees.take(clouds, time) for time in (t - 1, t))
            xs, parents = trees.take((current.values, ancestors[t]), chosen)
            law = BackwardLaw(model, trees.take(us, t), previous, xs, parents)
            earlier, counts = self.predecessors(seeds[t], law)
            return earlier, (xs, counts)

        last = draw_by_weight(seeds[0], clouds.weights[-1], count)
        times = jnp.arange(1, len(seeds), dtype=jnp.int32)
        first, (later, counts) = jax.lax.scan(step_back, last, times, reverse=True)
        paths = jax.tree.map(
            lambda cloud, rest: jnp.concatenate([cloud[:1, first], rest]), clouds.values, later
        )
        return paths, counts


def mean_over_all(
    law: BackwardLaw,
    carried: PyTree,
    extend: Extend,
    masses_of: Callable[[PyTree, Int[Array, ""]], Float[Array, " N"]],
) -> PyTree:
    """`masses_of` takes a target and its index to the masses of its predecessors."""

    def row(target: tuple[PyTree, Array]) -> PyTree:
        masses = masses_of(*target)
        extended = jax.vmap(extend, in_axes=(0, 0, None))(carried, law.previous.values, target[0])
        # A pair without mass may have a term that is not finite.
        extended = trees.select(masses > 0, extended, trees.zeros_like(extended))
        return trees.weighted_sum(masses / jnp.sum(masses), extended)

    size = len(law.ancestors)
    return jax.lax.map(
        row, (law.targets, jnp.arange(size)), batch_size=max(1, _BLOCK_PAIRS // size)
    )


def _centre_on_cpu(weights: Float[Array, " N"], sums: PyTree) -> tuple[PyTree, PyTree]:
    if isinstance(sums, Columns):
        means = sums.holding(weights @ sums.table)
    else:
        means = trees.weighted_sum(weights, sums)
    return means, jax.tree.map(jnp.subtract, sums, means)


def _centre_in_one_launch(weights: Float[Array, " N"], sums: PyTree) -> tuple[PyTree, PyTree]:
    if not jax.tree.leaves(sums):
        return sums, sums
    columns = materialize(Columns.of(sums))
    means = trees.weighted_sum(weights, columns)
    return means.unpack(), columns.holding(columns.table - means.table).unpack()
