"""Refusing a derivative that would be wrong."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from paris_jax._core import trees


def held_constant(tree: PyTree) -> PyTree:
    return trees.map_floats(jax.lax.stop_gradient, tree)


def without_derivative(results: PyTree, sources: PyTree, message: str) -> PyTree:
    """The same results, but `jax.grad` raises if it passes from them to `sources`.

    Results that are only returned beside the loss, or under `stop_gradient`, raise nothing.
    """
    traced = [a for a in jax.tree.leaves(sources) if trees.is_float(a) and trees.is_traced(a)]
    if not traced:
        return results
    zero = _zero(message, traced)
    return trees.map_floats(lambda leaf: leaf - zero.astype(leaf.dtype), results)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _zero(message: str, sources: list[Array]) -> Float[Array, ""]:
    return jnp.zeros((), jnp.float32)


def _forward(message: str, sources: list) -> tuple[Float[Array, ""], None]:
    return jnp.zeros((), jnp.float32), None


def _backward(message: str, residuals: None, cotangent: Any) -> tuple[None]:
    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return (None,)
    raise TypeError(message)


_zero.defvjp(_forward, _backward, symbolic_zeros=True)
