"""Smoothers that follow each particle's own ancestors, and so need no transition density."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PyTree

from paris_jax._filtering.causes import causes
from paris_jax._filtering.particles import Belief
from paris_jax._filtering.step import Step
from paris_jax._lowering.columns import Columns
from paris_jax._modelling.densities import jumps_with_state, lacks_density
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.keys import Seed
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.draw_means import Predecessors, as_table, mean_as_table
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.on_particles import ParticleSmoother
from paris_jax._smoothing.pathwise import through_draws
from paris_jax._smoothing.smoother import Smoother
from paris_jax._smoothing.sums import AdditiveFunctional, Sums, mean_and_deviations
from paris_jax._smoothing.tangents import SumsWithTangents, propagate_tangents
from paris_jax.distributions._noise import floats_of


class PathSpace(ParticleSmoother):
    """Sums along the genealogy (Kitagawa 1996). For a particle with the parent a::

        τ' = τ[a] + s(x[a], x')

    It needs no transition density, but it degenerates. The arguments are those of `PaRIS`.

    Example:
        >>> paths = pj.sample_paths(key, model, ys, 10, smoother=pj.PathSpace(2000))
    """

    def substitute_for(self, model: StateSpaceModel, u: PyTree, scored: bool) -> Smoother:
        lacking = scored and lacks_density(model, u, scored)
        return Forgetful(memory=math.inf, **self.filter_options()) if lacking else self

    def packed(self, deviations: PyTree) -> PyTree:
        return deviations if isinstance(deviations, SumsWithTangents) else as_table(deviations)

    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, functional: AdditiveFunctional
    ) -> tuple[PyTree, BackwardCounts]:
        if isinstance(carried, Columns):
            parents = Predecessors([law.ancestors])
            return mean_as_table(parents, law, carried, functional), BackwardCounts.none()
        taus, parents = trees.take((carried, law.previous.values), law.ancestors)
        return jax.vmap(functional.extend)(taus, parents, law.targets), BackwardCounts.none()

    def predecessors(self, seed: Seed, law: BackwardLaw) -> tuple[Int[Array, " M"], BackwardCounts]:
        return law.ancestors, BackwardCounts.none()


def as_memory(memory: Any) -> Any:
    """An array, so that another memory needs no other program."""
    if trees.is_traced(memory):
        return memory
    if np.shape(memory) or np.asarray(memory).dtype.kind not in "iuf" or not memory >= 1:
        raise ValueError(f"`memory` is {memory!r}. Give a number of steps, at least 1.")
    return np.asarray(memory, np.float32)


class Forgetful(PathSpace):
    """Sums along the genealogy that forget (Nemeth, Fearnhead and Mihaylova 2016).

    The sum of a particle with the parent a shrinks toward the mean of all::

        τ' = λ τ[a] + (1 - λ) Σ w[j] τ[j] + s(x[a], x')    λ = 1 - 1 / memory

    The variance of a step is then bounded, and the bias falls like 1 / memory. It needs no
    transition density, and its paths are those that `PathSpace` draws. The other arguments are
    those of `PaRIS`.

    Args:
        memory: About the number of steps over which an observation revises earlier terms.

    Example:
        >>> result = pj.recursive_ml(model, pj.Forgetful(memory=40)).run(key, ys)
    """

    memory: Any = eqx.field(default=20, converter=as_memory)

    def substitute_for(self, model: StateSpaceModel, u: PyTree, scored: bool) -> Smoother:
        return self

    def describe(self) -> str:
        return f"{super().describe()}, memory {self.memory:g}"

    def zero_sums(self, functional: AdditiveFunctional, belief: Belief) -> PyTree:
        sums = super().zero_sums(functional, belief)
        if functional.score is None:
            return sums
        point = ravel_pytree(functional.score.point)[0]
        size = len(floats_of(belief.example(), point.dtype))
        simulated, zeros = (
            functional.score.is_simulated,
            functools.partial(jnp.zeros, dtype=point.dtype),
        )
        tangents = zeros((belief.num_rows, size, len(point) + simulated))
        return SumsWithTangents(
            sums, tangents, None if simulated else zeros((size, size + len(point)))
        )

    def add_up(self, step: Step, carried: PyTree, functional: AdditiveFunctional) -> Sums:
        if (score := functional.score) is None:
            return Smoother.add_up(self, step, self._faded(carried), functional)
        filtered, cost = step.filtered, None
        if score.is_simulated:
            terms, tangents, wrong = through_draws(step, self._faded(carried.tangents), score)
        else:
            terms, tangents, cost, has_tangents = propagate_tangents(step, carried, score)
            # A derivative along the path misses what crosses a threshold.
            wrong = has_tangents & jumps_with_state(
                step.model, filtered.particles.example(), step.u
            )
        as_point = ravel_pytree(score.point)[1]
        new = jax.vmap(lambda term: score.as_sum(as_point(term)))(terms)
        earlier = trees.take(self._faded(carried.sums.total), filtered.ancestors)
        new = new._replace(total=jax.tree.map(jnp.add, new.total, earlier))
        sums = mean_and_deviations(
            new, filtered.particles, BackwardCounts.none()._replace(no_density=wrong)
        )
        why = causes(chaos=wrong) if score.is_simulated else causes(jump=wrong)
        return sums._replace(
            deviations=SumsWithTangents(sums.deviations, tangents, cost), causes=why
        )

    def _faded(self, deviations: PyTree) -> PyTree:
        kept = 1 - 1 / jnp.asarray(self.memory)
        return jax.tree.map(lambda leaf: kept.astype(leaf.dtype) * leaf, deviations)
