"""Derivatives of a model's code, in either mode and without NaN; and refusing a wrong one.

A custom rule is obeyed, as JAX obeys it. But JAX has no forward mode for a `custom_vjp`, as around
the solvers of diffrax, and no reverse mode for a `while_loop`. Each of those is given the other
mode through its Jacobian, which is taken in the mode that it has.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal, Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.walking import is_solver, name_of
from paris_jax._lowering.rewriting import ALL_NESTED, Rewrite, as_function, rewritten
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import matmul, safe_root

Flat = Callable[..., list]

# The rules around this solver's loops are the chain rule through its steps, arranged to save
# memory. Forward mode gives the same numbers without them, and compiles many times faster.
_DIFFRAX = "diffeqsolve"


def in_forward_mode(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return lambda *arguments: rewritten(lambda: function(*arguments), _FORWARD_MODE)


def in_either_mode(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return lambda *arguments: rewritten(lambda: function(*arguments), EITHER_MODE)


def with_safe_roots(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`in_forward_mode`, and a square root of zero has a derivative of zero.

    A scale such as sqrt(q · dt) is about to be squared again, and at dt = 0 JAX would make NaN of
    that derivative.
    """

    def replace(equation: Any) -> Callable[..., Array] | None:
        name, last = equation.primitive.name, equation.invars[-1:]
        is_half = name == "pow" and isinstance(last[0], Literal) and last[0].val == 0.5
        return _root_of_first if name == "sqrt" or is_half else None

    return lambda *given: rewritten(lambda: function(*given), _FORWARD_MODE, Rewrite(replace))


def _root_of_first(x: Array, *exponent: Array) -> Array:
    return safe_root(x)


def _with_forward_mode(equation: Any) -> Flat | None:
    if name_of(equation) == _DIFFRAX:
        return in_forward_mode(jaxpr_as_fun(_PLAIN_LOOPS.of(equation.params["jaxpr"])))
    is_reverse = equation.primitive.name == "custom_vjp_call"
    return _by_jacobian(as_function(equation), _in_reverse) if is_reverse else None


def _with_either_mode(equation: Any) -> Flat | None:
    if name_of(equation) not in ("while", _DIFFRAX):
        return _with_forward_mode(equation)
    return _by_jacobian(in_forward_mode(as_function(equation)), _forward)


def _plain_loop(equation: Any) -> Flat | None:
    is_loop = equation.primitive.name == "custom_vjp_call" and is_solver(equation)
    return jaxpr_as_fun(_PLAIN_LOOPS.of(equation.params["call_jaxpr"])) if is_loop else None


_PLAIN_LOOPS = Rewrite(_plain_loop, ALL_NESTED)
_FORWARD_MODE = Rewrite(_with_forward_mode, ALL_NESTED)
EITHER_MODE = Rewrite(_with_either_mode, ALL_NESTED)


def _by_jacobian(call: Flat, jacobian_of: Callable[[Flat, Array], list]) -> Flat:
    """The same function, whose tangent is a matrix product, which either mode can take."""

    @jax.custom_jvp
    def function(*operands: Array) -> list:
        # Under `vmap`, JAX needs a result to be mapped whenever its tangent is. So each is made to
        # depend on every operand, in a way that the compiler removes.
        tie = jnp.array([jnp.any(a == 0) for a in operands if trees.is_float(a)]).any()
        return trees.map_floats(lambda a: jnp.where(tie, a, a), call(*operands))

    def rule(operands: tuple, tangents: tuple) -> tuple[list, list]:
        moves = tuple(trees.is_float(a) and not isinstance(a, SymbolicZero) for a in tangents)
        moving, fixed = eqx.partition(operands, moves)
        point, unravel = ravel_pytree(moving)
        change = ravel_pytree(tuple(a for a, flag in zip(tangents, moves, strict=True) if flag))[0]

        def jacobians(point: Array, *fixed: Array | None) -> list:
            return jacobian_of(lambda at: call(*eqx.combine(unravel(at), fixed)), point)

        # The Jacobian has loops of its own, so its derivative is taken in the same way.
        slopes = _by_jacobian(in_forward_mode(jacobians), _forward)(point, *fixed)
        results = function(*operands)
        return results, [
            _no_change(a) if b is None else matmul(b, change.astype(b.dtype)).astype(a.dtype)
            for a, b in zip(results, slopes, strict=True)
        ]

    function.defjvp(rule, symbolic_zeros=True)
    return lambda *operands: function(*operands)


def _in_reverse(function: Flat, point: Array) -> list:
    return jax.jacrev(lambda at: eqx.filter(function(at), trees.is_float))(point)


def _forward(function: Flat, point: Array) -> list:
    """It is None for a result that does not move, which a solver may insist on."""
    identity = jnp.eye(len(point), dtype=point.dtype)
    return jax.vmap(lambda way: eqx.filter_jvp(function, (point,), (way,))[1], out_axes=-1)(
        identity
    )


def _no_change(like: Array | None) -> Any:
    return None if like is None else SymbolicZero(jax.typeof(like).to_tangent_aval())


def held_constant(tree: PyTree) -> PyTree:
    return trees.map_floats(jax.lax.stop_gradient, tree)


def without_derivative(results: PyTree, sources: PyTree, message: str) -> PyTree:
    """The same results, but a derivative raises if it passes from `sources` to them.

    Results that are only returned beside the loss, or under `stop_gradient`, raise nothing.
    """
    traced = [a for a in jax.tree.leaves(sources) if trees.is_float(a) and trees.is_traced(a)]
    if not traced:
        return results
    zero = _zero(message, traced)
    return trees.map_floats(lambda leaf: leaf - zero.astype(leaf.dtype), results)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero(message: str, sources: list[Array]) -> Float[Array, ""]:
    return jnp.zeros((), jnp.float32)


@_zero.defjvp
def _(message: str, sources: tuple, tangents: tuple) -> tuple[Array, Array]:
    total = sum(jnp.sum(leaf).astype(np.float32) for leaf in tangents[0])
    return _zero(message, *sources), _refusal_p.bind(total, message=message)


def _refuse(*arguments: Any, message: str) -> NoReturn:
    raise TypeError(message)


# A tangent that raises only if something goes on to use it.
_refusal_p = Primitive("refused_derivative")
_refusal_p.def_impl(_refuse)
_refusal_p.def_abstract_eval(lambda tangent, message: tangent)
batching.defvectorized(_refusal_p)
ad.deflinear2(_refusal_p, _refuse)
mlir.register_lowering(_refusal_p, _refuse)
