"""Derivatives of a model's values, whatever rules it gives with `custom_jvp` or `custom_vjp`.

A straight-through or a clipping rule is not the derivative, and forward mode cannot use a
`custom_vjp` at all. So each rule is held against differences of the function's own values.
"""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from paris_jax._core import trees
from paris_jax._core.rewriting import ALL_NESTED, Rewrite, rewritten
from paris_jax._core.spot_checks import SCALES, agree, at_scales, ordinary, spot_check

# The libraries whose rules are known to be derivatives.
_TRUSTED = "/jax/_src/", "/numpyro/", "/paris_jax/_", "/paris_jax/distributions/"
# The half-width of a difference, and the share by which float32 may then miss a derivative.
_STEP, _TOLERANCE = 0.01, 0.03


def with_true_derivatives(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, for any mode of differentiation."""
    return lambda *arguments: rewritten(lambda: function(*arguments), TRUE_DERIVATIVES)


def _replacement(equation: Any) -> Callable[..., PyTree] | None:
    name, params = equation.primitive.name, equation.params
    if name not in ("custom_jvp_call", "custom_vjp_call"):
        return None
    body, rule = params["call_jaxpr"], params.get("jvp_jaxpr_fun") or params["bwd"]
    places = (part.debug_info.func_src_info.replace(os.sep, "/") for part in (body.jaxpr, rule))
    if all(any(library in place for library in _TRUSTED) for place in places):
        return None

    def call(*operands: Array) -> list[Array]:
        return equation.primitive.bind(*operands, **equation.primitive.get_bind_params(params))

    def plain(*operands: Array) -> list[Array]:
        return jaxpr_as_fun(TRUE_DERIVATIVES.of(body))(*operands)

    # A loop that runs until it converges has no derivative in reverse, so its rule must stay.
    can_go_without = " while[" not in str(body) and _holds(plain, equation)
    if name == "custom_vjp_call":
        return plain if can_go_without else _in_both_modes(call, plain)
    return plain if can_go_without and not _holds(call, equation) else None


def _holds(function: Callable[..., list[Array]], equation: Any) -> bool:
    """Whether its derivative in reverse is that of its values. False if that cannot be tried."""
    fixed, likes = equation.params["num_consts"], [a.aval for a in equation.invars]
    if "callback" in str(equation.params["call_jaxpr"]):
        return False

    def projected(operands: list[Array]) -> Array:
        results = filter(trees.is_float, function(*operands))
        return sum((jnp.sum(ordinary(a) * a) for a in results), jnp.zeros(()))

    def slopes(*operands: Array) -> tuple[Array, Array]:
        moving, rest = eqx.partition(list(operands[fixed:]), trees.is_float)

        def along(t: Array) -> Array:
            moved = jax.tree.map(lambda a: a + t.astype(a.dtype) * ordinary(a, 1), moving)
            return projected([*operands[:fixed], *eqx.combine(moved, rest)])

        zero = jnp.zeros(())
        return jax.grad(along)(zero), (along(zero + _STEP) - along(zero - _STEP)) / (2 * _STEP)

    return bool(spot_check(_slopes_agree, jax.make_jaxpr(slopes)(*likes), keep_constants=True))


def _slopes_agree(slopes: Callable[..., list[Array]], operands: list[Array]) -> Array:
    scales = np.append(SCALES[:-1], np.float32(0))
    found, expected = at_scales(lambda operands: slopes(*operands), operands, scales)
    return agree(found, expected, _TOLERANCE)


def _in_both_modes(call: Callable[..., list], plain: Callable[..., list]) -> Callable[..., list]:
    """A rule for reverse mode is linear in the cotangent, so its transpose is one for forward."""
    function = jax.custom_jvp(plain)

    @function.defjvp
    @with_true_derivatives  # the rule may call the function again
    def _(operands: tuple, tangents: tuple) -> tuple[list, list]:
        are_floats = tuple(map(trees.is_float, operands))
        floats, rest = eqx.partition(operands, are_floats)
        results, pull = jax.vjp(lambda floats: call(*eqx.combine(floats, rest)), floats)
        push = jax.vjp(pull, list(map(_no_change, results)))[1]
        return results, push((eqx.filter(tangents, are_floats),))[0]

    return lambda *operands: function(*operands)


def _no_change(like: Array) -> Any:
    return jnp.zeros_like(like) if trees.is_float(like) else np.zeros(like.shape, jax.dtypes.float0)


TRUE_DERIVATIVES = Rewrite(_replacement, ALL_NESTED)
