"""Forward-only FFBSm on the particle filter: equation (2) of the paper."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from paris_jax._numerics.keys import Seed
from paris_jax._smoothing.backward_law import BackwardLaw, backward_masses, lacks_density
from paris_jax._smoothing.forward_smoothing import mean_over_all
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.on_particles import ParticleSmoother
from paris_jax._smoothing.sums import AdditiveFunctional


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
        self, seed: Seed, law: BackwardLaw, carried: PyTree, functional: AdditiveFunctional
    ) -> tuple[PyTree, BackwardCounts]:
        no_density = lacks_density(law.log_densities(law.ancestors))

        def masses_of(x: PyTree, index: Array) -> Array:
            is_parent = jnp.arange(self.num_particles) == law.ancestors[index]
            return jnp.where(no_density, is_parent, backward_masses(law, x))

        averages = mean_over_all(law, carried, functional, masses_of)
        return averages, BackwardCounts.none()._replace(no_density=no_density)
