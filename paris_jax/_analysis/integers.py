"""Showing where JAX silently wraps an integer round, or moves an index into range.

Each rewrite replaces such a result by one value if it is `marked`, and by another if not. So the
fault matters just where a function's two versions differ, and not where `jnp.where` sets it aside.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from paris_jax._lowering.rewriting import ALL_NESTED, Rewrite, as_function

# The operands that are indices.
INDICES = {"gather": slice(1, 2), "dynamic_slice": slice(1, None)}
INDICES |= dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), slice(1, 2))
_ARITHMETIC = {"add", "sub", "mul", "neg", "integer_pow", "square", "reduce_sum", "reduce_prod"}


def may_overflow(equation: Any) -> bool:
    """Random generators wrap round on purpose, in words of 32 bits or more without a sign."""
    if equation.primitive.name not in _ARITHMETIC:
        return False
    dtype = equation.outvars[0].aval.dtype
    return dtype.kind == "i" or (dtype.kind == "u" and dtype.itemsize < 4)


def showing_overflow(marked: bool) -> Rewrite:
    def replace(equation: Any) -> Callable[..., list] | None:
        def overflows(*operands: Array) -> Array:
            floats = (a.astype(float) for a in operands)
            (exact,), limits = as_function(equation)(*floats), jnp.iinfo(operands[0].dtype)
            return (exact > float(limits.max)) | (exact < float(limits.min))

        return _where(overflows, equation, marked) if may_overflow(equation) else None

    return Rewrite(replace, ALL_NESTED)


def showing_bad_indices(marked: bool) -> Rewrite:
    def replace(equation: Any) -> Callable[..., list] | None:
        params = equation.params
        fills = params.get("fill_value") is not None and not np.isnan(params["fill_value"])
        if fills or params.get("mode") == jax.lax.GatherScatterMode.CLIP:  # as the user asked
            return None
        is_outside = functools.partial(_is_outside, equation)
        return _where(is_outside, equation, marked) if equation.primitive.name in INDICES else None

    return Rewrite(replace, ALL_NESTED)


def _is_outside(equation: Any, array: Array, *operands: Array) -> Array:
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        starts, lasts = jnp.array(operands), np.subtract(array.shape, params["slice_sizes"])
        return jnp.any((starts < 0) | (starts > lasts))
    if name == "gather":
        options = params | {"mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        return equation.primitive.bind(jnp.zeros(array.shape, bool), operands[0], **options)
    axes = list(params["dimension_numbers"].scatter_dims_to_operand_dims)
    return jnp.any((operands[0] < 0) | (operands[0] >= np.array(array.shape)[axes]))


def _where(
    is_wrong: Callable[..., Array], equation: Any, marked: bool
) -> Callable[..., list] | None:
    if jax.dtypes.issubdtype(dtype := equation.outvars[0].aval.dtype, jax.dtypes.extended):
        return None
    mark = jnp.iinfo(dtype).max // 2 if dtype.kind in "iu" else np.nan
    value = np.asarray(mark if marked else 0).astype(dtype)
    return lambda *a: [jnp.where(is_wrong(*a), value, as_function(equation)(*a)[0])]
