"""Refusing a derivative that would be wrong, and mending one that would be NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, Float, PyTree

from paris_jax._core import trees
from paris_jax._core.custom_rules import TRUE_DERIVATIVES
from paris_jax._core.rewriting import Rewrite, rewritten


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


def with_safe_roots(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`with_true_derivatives`, and a square root of zero has a derivative of zero.

    A scale such as sqrt(q · dt) is about to be squared again, and at dt = 0 JAX would make NaN of
    that derivative.
    """

    def replace(equation: Any) -> Callable[..., Array] | None:
        name, last = equation.primitive.name, equation.invars[-1:]
        is_half = name == "pow" and isinstance(last[0], Literal) and last[0].val == 0.5
        return _root_of_first if name == "sqrt" or is_half else None

    return lambda *given: rewritten(lambda: function(*given), TRUE_DERIVATIVES, Rewrite(replace))


def _root_of_first(x: Array, *exponent: Array) -> Array:
    return safe_root(x)


@jax.jit
def safe_root(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
