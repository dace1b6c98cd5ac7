"""PaRIS (Olsson and Westerborn 2017): equation (3) of the paper, and lines 5 to 9 of Algorithm 2.

Each particle carries τ, the expected sum along its past. For each new particle x':

    line 7    draw K predecessors J, each with probability ∝ w[J] q(x[J], x')
    line 9    set τ' = the mean over them of  decay · τ[J] + term(x[J], x')

The update rule says what `decay` and `term` are: 1 and s in equation (3). `accept_reject.py` makes
the draws. `sums.py` then takes S' = Σ w' τ' for line 10, and subtracts it from every τ'. So the
particles hold deviations τ - S, and online EM's term is γ (s - S) where the paper has γ s.
"""

import equinox as eqx
import jax
from jaxtyping import Array, Int, PyTree

from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._lowering.columns import Columns
from paris_jax._modelling.densities import lacks_density
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_count, warn
from paris_jax._numerics.keys import Seed
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.draw_means import Predecessors, as_table, mean_as_table
from paris_jax._smoothing.genealogy import Forgetful
from paris_jax._smoothing.kernel import BackwardCounts, BackwardKernel, check_kernel, draw_backward
from paris_jax._smoothing.neighbours import neighbours
from paris_jax._smoothing.on_particles import ParticleSmoother
from paris_jax._smoothing.smoother import Smoother
from paris_jax._smoothing.sums import AdditiveFunctional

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
            them all fresh, as in the paper's Algorithm 2.
        resampling: "systematic", "stratified", "multinomial", "residual", or a function
            `(key, weights) -> ancestors` that expects N·weights[j] copies of each index j.
        ess_threshold: Resample when the effective sample size is below this fraction of N: from 0
            (never) to 1 (always).
        proposal: "bootstrap"; "automatic" for a Gaussian transition and sharp observations;
            "adaptive" for that wherever a linear Gaussian emission is sharp, and else the first; or
            "guided" or "auxiliary" for a model that offers them.
        quasi_random: Sort the particles and move them by a randomised lattice (Gerber and Chopin
            2015). The errors are smaller, and for a scalar state many times so. The
            transition needs an inverse distribution function. Unless `backward` is given, τ' is
            then a weighted mean over 2 K nearby parents.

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

    def substitute_for(self, model: StateSpaceModel, u: PyTree, scored: bool) -> Smoother:
        lacking = lacks_density(model, u, scored)
        return Forgetful(**self.filter_options()) if lacking else self

    def average(
        self, seed: Seed, law: BackwardLaw, deviations: PyTree, functional: AdditiveFunctional
    ) -> tuple[PyTree, BackwardCounts]:
        """`law` holds the particles before the step, and the new `targets`."""
        draws, counts = self._draw(seed, law)  # line 7

        def tau_via(indices: Int[Array, " N"]) -> PyTree:  # line 9
            taus, predecessors = trees.take((deviations, law.previous.values), indices)
            return jax.vmap(functional.extend)(taus, predecessors, law.targets)

        if isinstance(deviations, Columns):  # the same mean, but faster
            return mean_as_table(draws, law, deviations, functional), counts
        return draws.mean(tau_via), counts

    def _draw(self, seed: Seed, law: BackwardLaw) -> tuple[Predecessors, BackwardCounts]:
        if self.quasi_random and self.backward is None:
            return neighbours(law, 2 * self.num_backward)
        # A particle's parent is itself such a draw.
        draws, counts = [law.ancestors] if self.reuse_ancestor else [], BackwardCounts.none()
        if num_fresh := self.num_backward - len(draws):
            fresh, counts = draw_backward(self.kernel(law), seed, law, num_fresh)
            draws += list(fresh)
        return Predecessors(draws), counts

    def packed(self, deviations: PyTree) -> PyTree:
        return as_table(deviations)

    def kernel(self, law: BackwardLaw) -> BackwardKernel:
        return super().kernel(law) if self.backward is None else self.backward
