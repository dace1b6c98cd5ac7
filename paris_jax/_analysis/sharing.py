"""A gradient for each of many particles, with the chain rule that they share worked out once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import EITHER_MODE
from paris_jax._analysis.walking import DEPENDENCE, Fact, walk
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import matmul

# Entries of the shared Jacobian. With more, as for a network, its product outweighs the saving.
_LARGEST_JACOBIAN = 2**16


def value_and_shared_grad(
    function: Callable[[PyTree, PyTree], Float[Array, ""]], point: PyTree, x: PyTree
) -> tuple[Float[Array, ""], PyTree]:
    """`jax.value_and_grad(function)(point, x)`, for use under `vmap` over `x`.

    Reverse mode alone would go back through each factorisation of the parameters for every `x`.
    Here it stops at the arrays that do not depend on `x`, and their Jacobian does the rest.
    """
    vector, as_point = ravel_pytree(point)
    closed = jax.make_jaxpr(lambda vector, x: function(as_point(vector), x))(vector, x)
    closed = EITHER_MODE.of(closed)
    if _is_worth_sharing(closed):
        value, gradient = _shared_value_and_grad(closed, vector, jax.tree.leaves(x))
    else:
        plain = jax.value_and_grad(
            lambda vector: jaxpr_as_fun(closed)(vector, *jax.tree.leaves(x))[0]
        )
        value, gradient = plain(vector)
    return value, as_point(gradient)


def _is_worth_sharing(closed: ClosedJaxpr) -> bool:
    shared = _split(closed)[0]
    size = sum(aval.size for aval in shared.out_avals) * closed.in_avals[0].size
    has_matrices = any(a.aval.ndim > 1 for step in shared.eqns for a in step.outvars)
    is_real = not any(jnp.issubdtype(a.dtype, jnp.complexfloating) for a in shared.out_avals)
    return has_matrices and is_real and not closed.effects and 0 < size <= _LARGEST_JACOBIAN


def _shared_value_and_grad(closed: ClosedJaxpr, vector: Array, x: list) -> tuple[Array, Array]:
    shared, own = _split(closed)

    def floats_at(vector: Array) -> tuple[Array, list[Array]]:
        arrays = jaxpr_as_fun(shared)(vector)
        return ravel_pytree(list(filter(trees.is_float, arrays)))[0], arrays

    def finish(floats: list[Array]) -> Array:
        given = iter(floats)
        values = [next(given) if trees.is_float(array) else array for array in arrays]
        return jaxpr_as_fun(own)(*values, *x)[0]

    jacobian, arrays = jax.jacfwd(floats_at, has_aux=True)(vector)
    value, partials = jax.value_and_grad(finish)(list(filter(trees.is_float, arrays)))
    flat = ravel_pytree(partials)[0]
    # An array that `where` sets aside gets a derivative of 0, but its Jacobian may not be finite.
    usable = jnp.isfinite(jacobian)
    spoilt = jnp.any((flat != 0) & ~jnp.all(usable, axis=1))
    gradient = jnp.where(spoilt, jnp.nan, matmul(flat, jnp.where(usable, jacobian, 0)))
    return value, gradient.astype(vector.dtype)


def _split(closed: ClosedJaxpr) -> tuple[Any, Any]:
    """The steps that need the first argument alone; and the rest, which takes their results."""
    jaxpr = closed.jaxpr
    first, *others = jaxpr.invars
    whole = DEPENDENCE._replace(is_taken_whole=lambda step: True)
    fact_of = walk(jaxpr, [Fact(0), *[Fact(1)] * len(others)], whole)
    early: list[Any] = []
    late: list[Any] = []
    for step in jaxpr.eqns:
        (late if any(fact_of(a).level for a in step.invars) else early).append(step)
    read = [*(a for step in late for a in step.invars), *jaxpr.outvars]
    given = (a for a in read if not (isinstance(a, Literal) or fact_of(a).level))
    passed = [a for a in dict.fromkeys(given) if a not in jaxpr.constvars]
    info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    shared = jaxpr.replace(invars=[first], outvars=passed, eqns=early, debug_info=info)
    own = jaxpr.replace(invars=[*passed, *others], eqns=late, debug_info=info)
    return closed.replace(jaxpr=shared), closed.replace(jaxpr=own)
