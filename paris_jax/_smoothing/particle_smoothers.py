"""Forward-only smoothers of additive functionals.

Each particle carries the expected sum along its past. A step averages, over the particle's
possible predecessors j, what j carried and the new term s(x_j, x). The smoothers differ only in
that average: over all N (FFBSm), a few draws (PaRIS), or the ancestor alone (path space).
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.arguments import check_count, warn
from paris_jax._core.keys import Seed
from paris_jax._filtering.particle_filter import (
    MAX_PARTICLES,
    Filtered,
    ParticleFilter,
    advance_filter,
    start_filter,
)
from paris_jax._filtering.particles import Belief, Particles
from paris_jax._filtering.proposals import check_offered
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.accept_reject import AcceptReject
from paris_jax._smoothing.backward_law import BackwardLaw, backward_masses, lacks_density
from paris_jax._smoothing.kernel import BackwardCounts, BackwardKernel, check_kernel, draw_backward
from paris_jax._smoothing.metropolis import Metropolis
from paris_jax._smoothing.smoother import History, Recursion, Smoother
from paris_jax._smoothing.sums import Extend
from paris_jax._smoothing.weighted import WeightedRecursion, mean_over_all

MAX_BACKWARD_DRAWS = 2**25
# A rival has a quarter of the particles, so that the audit's two cost half a filter.
_RIVAL_SHARE = 4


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
        return draws[0], counts

    def kernel(self, law: BackwardLaw) -> BackwardKernel:
        return Metropolis() if jax.eval_shape(law.log_bound) is None else AcceptReject()

    def marginals(self, seeds: Seed, history: History) -> tuple[Belief, BackwardCounts]:
        paths, counts = self.paths(seeds, history, self.num_particles)
        even = jnp.full_like(history.beliefs.log_weights, -math.log(self.num_particles))
        return Particles(paths, even), counts


class PaRIS(ParticleSmoother):
    """The particle-based, rapid incremental smoother (Olsson and Westerborn 2017).

    Args:
        num_particles: N. The cost is linear in it.
        num_backward: Predecessors drawn for each particle. Two keep the smoother stable.
        backward: `AcceptReject()`, `Metropolis()` or your own `BackwardKernel`. None takes the
            first wherever the transition density has a bound, and otherwise the second.
        reuse_ancestor: Count the ancestor as one of the draws, which saves one. False makes
            them all fresh, as in the paper.
        resampling: "systematic", "stratified", "multinomial", "residual", or a function
            `(key, weights) -> ancestors` that expects N·weights[j] copies of each index j.
        ess_threshold: Resample when the effective sample size is below this fraction of N.
        proposal: "bootstrap"; "automatic" for a Gaussian transition and sharp observations; or
            "guided" or "auxiliary" for a model that offers them.
    """

    num_backward: int = eqx.field(static=True, default=2)
    backward: BackwardKernel | None = eqx.field(default=None, kw_only=True)
    reuse_ancestor: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        size = check_count("num_particles", self.num_particles, 2, MAX_PARTICLES)
        check_count("num_backward", self.num_backward, 1, MAX_BACKWARD_DRAWS // size)
        check_kernel(self.backward)
        if self.num_backward == 1:
            warn(
                "`num_backward`=1 degenerates: the variance of a smoothed sum grows quadratically "
                "with time. Use 2 or more."
            )

    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, extend: Extend
    ) -> tuple[PyTree, BackwardCounts]:
        reused = [law.ancestors] if self.reuse_ancestor else []
        fresh: Any = []
        counts = BackwardCounts.none()
        if self.num_backward > len(reused):
            kernel = self.kernel(law)
            fresh, counts = draw_backward(kernel, seed, law, self.num_backward - len(reused))
        return _mean_over([*reused, *fresh], law, carried, extend), counts

    def kernel(self, law: BackwardLaw) -> BackwardKernel:
        return super().kernel(law) if self.backward is None else self.backward


class FFBSm(ParticleSmoother):
    """Forward-only FFBSm (Del Moral, Doucet and Singh 2010): time N², memory N.

    It takes `num_particles`, `resampling`, `ess_threshold` and `proposal`, as `PaRIS` does.
    """

    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, extend: Extend
    ) -> tuple[PyTree, BackwardCounts]:
        no_density = lacks_density(law.log_densities(law.ancestors))
        averages = mean_over_all(law, carried, extend, lambda x, index: backward_masses(law, x))
        return averages, BackwardCounts.none()._replace(no_density=no_density)


class PathSpace(ParticleSmoother):
    """Sums along the genealogy. It needs no transition density, but it degenerates.

    It takes `num_particles`, `resampling`, `ess_threshold` and `proposal`, as `PaRIS` does.
    """

    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, extend: Extend
    ) -> tuple[PyTree, BackwardCounts]:
        return _mean_over([law.ancestors], law, carried, extend), BackwardCounts.none()

    def predecessors(self, seed: Seed, law: BackwardLaw) -> tuple[Int[Array, " M"], BackwardCounts]:
        return law.ancestors, BackwardCounts.none()


def _mean_over(
    draws: list[Int[Array, " N"]], law: BackwardLaw, carried: PyTree, extend: Extend
) -> PyTree:
    def extended(indices: Array) -> PyTree:
        sums, predecessors = trees.take((carried, law.previous.values), indices)
        return jax.vmap(extend)(sums, predecessors, law.targets)

    # A spelt-out sum fuses with the gathers; a reduction keeps the program short for many draws.
    if len(draws) > 8:
        return jax.tree.map(lambda leaf: leaf.mean(0), jax.vmap(extended)(jnp.stack(draws)))
    return jax.tree.map(lambda *terms: sum(terms[1:], terms[0]) / len(draws), *map(extended, draws))
