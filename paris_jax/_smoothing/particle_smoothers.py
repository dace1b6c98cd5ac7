"""Forward-only smoothers of additive functionals.

Each particle carries the expected sum along its past. A step averages, over the particle's
possible predecessors j, what j carried and the new term s(x_j, x). The smoothers differ only in
that average: over all N (FFBSm), a few draws (PaRIS), or the ancestor alone (`genealogy.py`).
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from paris_jax._core.arguments import check_count, warn
from paris_jax._core.keys import Seed
from paris_jax._filtering.particle_filter import (
    MAX_PARTICLES,
)
from paris_jax._modelling import densities
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.backward_law import BackwardLaw, backward_masses, lacks_density
from paris_jax._smoothing.genealogy import Forgetful
from paris_jax._smoothing.kernel import BackwardCounts, BackwardKernel, check_kernel, draw_backward
from paris_jax._smoothing.on_particles import ParticleSmoother, mean_over
from paris_jax._smoothing.smoother import Smoother
from paris_jax._smoothing.sums import Extend
from paris_jax._smoothing.weighted import mean_over_all

MAX_BACKWARD_DRAWS = 2**25


class PaRIS(ParticleSmoother):
    """The particle-based, rapid incremental smoother (Olsson and Westerborn 2017).

    Each particle carries τ, the smoothed sum of a function s along its past. With weights w and the
    transition density q, a new particle x' draws K predecessors and averages over them::

        P(J = j) ∝ w[j] q(x[j], x')    τ' = mean of τ[J] + s(x[J], x')

    Where the transition has no density, its sums are those of `Forgetful`, on the same filter.

    Args:
        num_particles: Their number N, in which the cost is linear.
        num_backward: The number K of draws. Two keep the smoother stable.
        backward: `AcceptReject()`, `Metropolis()` or your own `BackwardKernel`. None takes the
            first if the transition density has a bound and the state has at most two floats.
        reuse_ancestor: Count the ancestor as one of the draws, which saves one. False makes
            them all fresh, as in the paper.
        resampling: "systematic", "stratified", "multinomial", "residual", or a function
            `(key, weights) -> ancestors` that expects N·weights[j] copies of each index j.
        ess_threshold: Resample when the effective sample size is below this fraction of N: from 0
            (never) to 1 (always).
        proposal: "bootstrap"; "automatic" for a Gaussian transition and sharp observations; or
            "guided" or "auxiliary" for a model that offers them.

    Example:
        >>> result = pj.online_em(model, pj.PaRIS(200, ess_threshold=0.5)).run(key, ys)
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

    def suited_to(self, model: StateSpaceModel, u: PyTree, scored: bool) -> Smoother:
        lacking = densities.lacks_density(model, u, scored)
        return Forgetful(**self.filter_options()) if lacking else self

    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, extend: Extend
    ) -> tuple[PyTree, BackwardCounts]:
        reused = [law.ancestors] if self.reuse_ancestor else []
        fresh: Any = []
        counts = BackwardCounts.none()
        if self.num_backward > len(reused):
            kernel = self.kernel(law)
            fresh, counts = draw_backward(kernel, seed, law, self.num_backward - len(reused))
        return mean_over([*reused, *fresh], law, carried, extend), counts

    def kernel(self, law: BackwardLaw) -> BackwardKernel:
        return super().kernel(law) if self.backward is None else self.backward


class FFBSm(ParticleSmoother):
    """Forward-only FFBSm (Del Moral, Doucet and Singh 2010): time N², memory N.

    Where `PaRIS` draws predecessors, it averages over all of them::

        τ' = Σ w[j] q(x[j], x') (τ[j] + s(x[j], x')) / Σ w[j] q(x[j], x')

    The other arguments are those of `PaRIS`.

    Args:
        num_particles: Their number N.

    Example:
        >>> result = pj.online_em(model, pj.FFBSm(100)).run(key, ys)
    """

    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, extend: Extend
    ) -> tuple[PyTree, BackwardCounts]:
        no_density = lacks_density(law.log_densities(law.ancestors))

        def masses_of(x: PyTree, index: Array) -> Array:
            is_parent = jnp.arange(self.num_particles) == law.ancestors[index]
            return jnp.where(no_density, is_parent, backward_masses(law, x))

        averages = mean_over_all(law, carried, extend, masses_of)
        return averages, BackwardCounts.none()._replace(no_density=no_density)
