"""Whether the precision can hold the noise of the states and of the data."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from paris_jax._modelling.interface import StateSpaceModel
from paris_jax.distributions._any_law import is_unresolved


def noise_is_unresolved(
    model: StateSpaceModel,
    parents: PyTree | None,
    children: PyTree,
    y: PyTree,
    u: PyTree,
    observed: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Judged at two particles, which must agree: one alone may have strayed far in a heavy tail."""

    def at(parent: PyTree, x: PyTree) -> Bool[Array, ""]:
        verdict = observed & is_unresolved(model.emission(x, u), y)
        return (
            verdict if parent is None else verdict | is_unresolved(model.transition(parent, u), x)
        )

    def two_of(leaf: Array) -> Array:
        return leaf[len(leaf) // 3 :: (len(leaf) + 2) // 3][:2]

    return jnp.all(jax.vmap(at)(*jax.tree.map(two_of, (parents, children))))
