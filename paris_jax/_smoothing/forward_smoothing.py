"""Forward-only smoothing on weighted states (Del Moral, Doucet and Singh 2010).

Each state x' carries τ', the expected sum along its past. Equation (2) of the paper is

    τ' = Σ B(j) (τ[j] + s(x[j], x')),    B(j) ∝ w[j] q(x[j], x'),

and the smoothed sum is Σ w' τ'.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._numerics import trees
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.sums import AdditiveFunctional

# Pairs of a state and a predecessor that are held at once.
_BLOCK_PAIRS = 2**16


def mean_over_all(
    law: BackwardLaw,
    carried: PyTree,
    functional: AdditiveFunctional,
    masses_of: Callable[[PyTree, Int[Array, ""]], Float[Array, " N"]],
) -> PyTree:
    """τ' for every new state. `masses_of` takes one and its index to B, up to a factor."""

    def row(target: tuple[PyTree, Array]) -> PyTree:
        masses = masses_of(*target)
        taus = jax.vmap(functional.extend, (0, 0, None))(carried, law.previous.values, target[0])
        # A pair without mass may have a term that is not finite.
        taus = trees.select(masses > 0, taus, trees.zeros_like(taus))
        return trees.weighted_sum(masses / jnp.sum(masses), taus)

    size = len(law.ancestors)
    targets = law.targets, jnp.arange(size)
    return jax.lax.map(row, targets, batch_size=max(1, _BLOCK_PAIRS // size))
