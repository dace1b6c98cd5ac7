"""What all smoothers on the particle filter share."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from paris_jax._filtering.particle_filter import ParticleFilter
from paris_jax._filtering.particles import Belief, Particles
from paris_jax._filtering.proposals import check_offered
from paris_jax._filtering.step import Step
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.keys import Seed
from paris_jax._smoothing.accept_reject import AcceptReject
from paris_jax._smoothing.backward_law import BackwardLaw, lacks_density, law_of, stands_still
from paris_jax._smoothing.kernel import BackwardCounts, BackwardKernel, draw_backward
from paris_jax._smoothing.metropolis import Metropolis
from paris_jax._smoothing.smoother import History, Smoother
from paris_jax._smoothing.sums import AdditiveFunctional, Sums

# A replicate filter has a quarter of the particles, so that two cost half a filter.
REPLICA_SHARE = 4
# Acceptance falls geometrically with the dimension. Past this, most of the time goes to fallbacks.
_MOST_REJECTED_DIMENSIONS = 2


class ParticleSmoother(ParticleFilter, Smoother):
    """Its `filter` is that of `ParticleFilter`."""

    def check_suits(self, model: StateSpaceModel) -> None:
        check_offered(model, self.proposal)

    def describe(self) -> str:
        kind = "quasi-random particles" if self.quasi_random else "particles"
        return f"{self.num_particles:,} {kind}, {self.proposal} proposal"

    def filter_options(self) -> dict[str, Any]:
        return {a.name: getattr(self, a.name) for a in dataclasses.fields(ParticleFilter)}

    def replica(self) -> ParticleFilter:
        # A user's scheme may be written for one number of particles.
        resampling = self.resampling if isinstance(self.resampling, str) else "systematic"
        # The variance of a quasi-random filter falls at no known rate, so its replicas are whole.
        size = max(self.num_particles // (1 if self.quasi_random else REPLICA_SHARE), 2)
        plain = ParticleFilter(**self.filter_options())
        return dataclasses.replace(plain, num_particles=size, resampling=resampling)

    def kernel(self, law: BackwardLaw) -> BackwardKernel:
        floats = [a for a in jax.tree.leaves(law.previous.example()) if trees.is_float(a)]
        if trees.num_elements(floats) > _MOST_REJECTED_DIMENSIONS:
            return Metropolis()
        return Metropolis() if jax.eval_shape(law.log_bound) is None else AcceptReject()

    def add_up(self, step: Step, carried: PyTree, functional: AdditiveFunctional) -> Sums:
        """An input may stop time, and a step in which nothing moves needs no density."""
        sums = super().add_up(step, carried, functional)
        if step.previous is None or step.u is None:
            return sums
        law, lacking = law_of(step), sums.counts.no_density
        if functional.score is not None:  # its term leaves out a density that is not there
            lacking = lacks_density(law.log_densities(law.ancestors))
        return sums._replace(counts=sums.counts._replace(no_density=lacking & ~stands_still(law)))

    def predecessors(self, seed: Seed, law: BackwardLaw) -> tuple[Int[Array, " M"], BackwardCounts]:
        draws, counts = draw_backward(self.kernel(law), seed, law, 1)
        return draws[0], counts._replace(no_density=counts.no_density & ~stands_still(law))

    def marginals(self, history: History) -> tuple[Belief, BackwardCounts]:
        """From N paths, at a cost linear in N."""
        paths, counts = self.paths(history, self.num_particles)
        even = jnp.full_like(history.beliefs.log_weights, -math.log(self.num_particles))
        return Particles(paths, even), counts
