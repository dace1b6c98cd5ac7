"""Whether a function is a polynomial of low degree, read from its operations.

Trying it at some points could miss a clip or a threshold that lies beyond them. This errs the other
way alone: it does not see that exp(log(x)) is linear. An operation that is not listed here is no
polynomial.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from paris_jax._analysis.derivatives import in_forward_mode
from paris_jax._analysis.spot_checks import SCALES, agree, spot_check
from paris_jax._analysis.walking import CUSTOM_RULES, Reading, depends_on, read
from paris_jax._numerics import trees

# fmt: off
_LINEAR = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "conj", "copy", "copy_p", "cumsum", "fft",
    "complex", "imag", "name", "neg", "optimization_barrier", "pad", "real", "reduce_sum",
    "reduce_window_sum", "reshape", "rev", "sharding_constraint", "slice", "split", "squeeze",
    "stack", "sub", "tile", "transpose", "unstack", "device_put",
}
# fmt: on
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
# Linear once these operands are constant.
_LINEAR_BUT_FOR = {
    "div": slice(1, 2),
    "select_n": slice(0, 1),
    "gather": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "scatter-sub": slice(1, 2),
    "triangular_solve": slice(0, 1),
}
_IN_WORDS = {"max": "a clip or maximum", "min": "a clip or minimum", "clip": "a clip"}
_IN_WORDS |= dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), "a threshold")
_IN_WORDS |= dict.fromkeys(_PRODUCTS, "a product")
_IN_WORDS |= dict.fromkeys(("pow", "integer_pow", "square"), "a power")


def excess_degree(function: Callable[[PyTree], PyTree], like: PyTree, limit: int) -> str | None:
    """The operation that takes the function past degree 1 or 2, in words, or None if none does."""
    found = read(Reading(limit, _degree), function, like)
    if found.level <= limit:
        return None
    name = found.cause.primitive.name
    return _IN_WORDS.get(name, f"the operation `{name}`") + (found.place and f", at {found.place}")


def why_not_polynomial(
    function: Callable[[PyTree], PyTree], like: PyTree, limit: int
) -> str | None:
    """The same, for a function that is to be replaced by its Taylor polynomial."""
    if cause := excess_degree(function, like, limit):
        return cause
    if read(_PAST_A_RULE, function, like).cause and not matches_polynomial(function, like, limit):
        return "a custom derivative rule that could not be confirmed by its values"
    return None


def matches_polynomial(function: Callable[[PyTree], PyTree], like: PyTree, limit: int) -> bool:
    """Whether its derivatives predict its values, at those that are tried. False if none can be."""

    def check(x: PyTree) -> Array:
        @in_forward_mode
        def along(t: Array) -> list[Array]:
            results = function(trees.map_floats(lambda a: t.astype(a.dtype) * a, x))
            return list(filter(trees.is_float, jax.tree.leaves(results)))

        def predicted(t: Array) -> list[Array]:
            """A quadratic's slope halfway is its mean slope."""
            slopes = jax.jvp(along, ((limit - 1) * t / 2,), (jnp.ones_like(t),))[1]
            return [a + t.astype(a.dtype) * b for a, b in zip(along(0 * t), slopes, strict=True)]

        return agree(jax.vmap(predicted)(SCALES), jax.vmap(along)(SCALES))

    return bool(spot_check(check, like))


def if_constant(part_at: Callable[[PyTree], PyTree], u: PyTree, fixed: bool) -> PyTree | None:
    """A part of a `fixed` model, or None if anything leads to it from the input."""
    return part_at(u) if fixed and (u is None or not depends_on(part_at, u)) else None


def _has_rule(equation: Any) -> bool:
    return equation.primitive.name in CUSTOM_RULES


_PAST_A_RULE = Reading(1, lambda step, levels: 2 if _has_rule(step) else max(levels), _has_rule)


def _degree(equation: Any, powers: list[float]) -> float:
    name, operands = equation.primitive.name, equation.invars
    if name == "is_finite" or (name == "ne" and operands[0] is operands[1]):
        return 0 if powers[0] < math.inf else math.inf  # a test for NaN, which no polynomial is
    if name in _LINEAR or (name in _LINEAR_BUT_FOR and not any(powers[_LINEAR_BUT_FOR[name]])):
        return max(powers)
    if name in _PRODUCTS:
        return sum(powers)
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.inexact):
        return powers[0]
    if name == "custom_linear_solve" and not any(powers[: sum(equation.params["const_lengths"])]):
        return max(powers)
    exponent = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and isinstance(operands[1], Literal):
        exponent = float(operands[1].val)
    return exponent * powers[0] if exponent in (1, 2) else math.inf
