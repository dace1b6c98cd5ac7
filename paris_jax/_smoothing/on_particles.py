"""What all smoothers on the particle filter share."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.columns import Columns
from paris_jax._core.fusion import materialize
from paris_jax._core.keys import Seed
from paris_jax._filtering.particle_filter import (
    Filtered,
    ParticleFilter,
    advance_filter,
    start_filter,
)
from paris_jax._filtering.particles import Belief, Particles
from paris_jax._filtering.proposals import check_offered
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.accept_reject import AcceptReject
from paris_jax._smoothing.backward_law import BackwardLaw, lacks_density, stands_still
from paris_jax._smoothing.kernel import BackwardCounts, BackwardKernel, draw_backward
from paris_jax._smoothing.metropolis import Metropolis
from paris_jax._smoothing.smoother import History, Passage, Recursion, Smoother
from paris_jax._smoothing.sums import Extend, Summand, Sums
from paris_jax._smoothing.weighted import WeightedRecursion

# A rival has a quarter of the particles, so that the audit's two cost half a filter.
_RIVAL_SHARE = 4
# A spelt-out sum over draws fuses with the gathers; a reduction keeps the program short.
_MOST_SPELT_OUT = 8
# A sum with more entries fills a CPU's vector registers, and is faster as one table.
_MOST_APART = 8
# Acceptance falls geometrically with the dimension. Past this, most of the time goes to fallbacks.
_MOST_REJECTED_DIMENSIONS = 2


class ParticleSmoother(ParticleFilter, Smoother, WeightedRecursion):
    """A smoother on the particle filter."""

    def check_suits(self, model: StateSpaceModel) -> None:
        check_offered(model, self.proposal)

    def check_continues(self, belief: Belief) -> None:
        if belief.is_exact:
            raise ValueError("`state` is from pj.Exact(). Resume it with that smoother.")
        if (size := belief.num_rows) != self.num_particles:
            raise ValueError(
                f"`state` has {size} particles and is not from this estimator, which has "
                f"{self.num_particles}. Resume it with the same `num_particles`, or start a new "
                "run from its `.model`."
            )

    def recursion(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> Recursion:
        return self

    def rival(self) -> ParticleFilter:
        # A user's scheme may be written for one number of particles.
        resampling = self.resampling if isinstance(self.resampling, str) else "systematic"
        return ParticleFilter(
            max(self.num_particles // _RIVAL_SHARE, 2),
            resampling=resampling,
            ess_threshold=self.ess_threshold,
            proposal=self.proposal,
        )

    def start(self, seed: Seed, model: StateSpaceModel, y: PyTree, u: PyTree) -> Filtered:
        return start_filter(self, seed, model, y, u)

    def advance(
        self,
        seeds: tuple[Seed, Seed],
        model: StateSpaceModel,
        previous: Particles,
        y: PyTree,
        u: PyTree,
    ) -> Filtered:
        return advance_filter(self, seeds, model, previous, y, u)

    def predecessors(self, seed: Seed, law: BackwardLaw) -> tuple[Int[Array, " M"], BackwardCounts]:
        draws, counts = draw_backward(self.kernel(law), seed, law, 1)
        return draws[0], counts._replace(no_density=counts.no_density & ~stands_still(law))

    def add_up(self, seed: Seed, passage: Passage, carried: PyTree, summand: Summand) -> Sums:
        sums = super().add_up(seed, passage, carried, summand)
        if passage.previous is None or passage.u is None:
            return sums
        law, lacking = passage.backward_law(), sums.counts.no_density
        if summand.score is not None:  # whose term leaves out a density that is not there
            lacking = lacks_density(law.log_densities(law.ancestors))
        return sums._replace(counts=sums.counts._replace(no_density=lacking & ~stands_still(law)))

    def in_loop(self, deviations: PyTree) -> PyTree:
        return Columns.of(deviations) if _is_wide(deviations) else deviations

    def kernel(self, law: BackwardLaw) -> BackwardKernel:
        floats = [a for a in jax.tree.leaves(law.previous.example()) if trees.is_float(a)]
        if trees.num_elements(floats) > _MOST_REJECTED_DIMENSIONS:
            return Metropolis()
        return Metropolis() if jax.eval_shape(law.log_bound) is None else AcceptReject()

    def marginals(self, seeds: Seed, history: History) -> tuple[Belief, BackwardCounts]:
        paths, counts = self.paths(seeds, history, self.num_particles)
        even = jnp.full_like(history.beliefs.log_weights, -math.log(self.num_particles))
        return Particles(paths, even), counts

    def filter_options(self) -> dict[str, Any]:
        return {
            field.name: getattr(self, field.name) for field in dataclasses.fields(ParticleFilter)
        }


def mean_over(
    draws: list[Int[Array, " N"]], law: BackwardLaw, carried: PyTree, extend: Extend
) -> PyTree:
    """The mean of `extend` over the drawn predecessors, as `Columns` if the sum is wide."""

    def extended(indices: Array) -> PyTree:
        sums, predecessors = trees.take((carried, law.previous.values), indices)
        return jax.vmap(extend)(sums, predecessors, law.targets)

    return _wide_mean(draws, law, carried, extend) if _is_wide(carried) else _mean(extended, draws)


def _is_wide(sums: PyTree) -> bool:
    return sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(sums)) > _MOST_APART


def _wide_mean(
    draws: list[Int[Array, " N"]], law: BackwardLaw, carried: PyTree, extend: Extend
) -> Columns:
    """A CPU gathers whole rows fastest, but makes terms fastest with the particles last."""
    earlier = Columns.of(carried)
    zeros, x = earlier.holding(jnp.zeros_like(earlier.table[0])).unpack(), law.previous.example()
    ones = jax.tree.map(jnp.ones_like, zeros)
    kept = Columns.of(jax.jvp(lambda sums: extend(sums, x, x), (zeros,), (ones,))[1], 0).table
    targets = _particles_last(law.targets)

    def new_terms(indices: Array) -> PyTree:
        predecessors = _particles_last(trees.take(law.previous.values, indices))
        return jax.vmap(lambda a, b: extend(zeros, a, b), -1, -1)(predecessors, targets)

    leaves = jax.tree.leaves(materialize(_mean(new_terms, draws)))
    terms = [leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]
    inherited = _mean(lambda indices: trees.take(earlier.table, indices), draws)
    return earlier.holding(kept * inherited + jnp.concatenate(terms).T)


def _particles_last(values: PyTree) -> PyTree:
    return jax.tree.map(lambda a: materialize(jnp.moveaxis(a, 0, -1)) if a.ndim > 1 else a, values)


def _mean(function: Callable[[Array], PyTree], draws: list[Int[Array, " N"]]) -> PyTree:
    if len(draws) > _MOST_SPELT_OUT:
        return jax.tree.map(lambda leaf: leaf.mean(0), jax.vmap(function)(jnp.stack(draws)))
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]) / len(draws), *map(function, draws))
