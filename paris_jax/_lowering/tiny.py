"""Linear algebra on tiny matrices as plain arithmetic, in the user's code as in ours.

A call of BLAS or cuBLAS costs more than such work, and nothing fuses across it. A CPU stores each
stage, or it would work the earlier ones out again for every entry.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from paris_jax._lowering.fusion import materialize_on_cpu
from paris_jax._lowering.rewriting import ALL_NESTED, Rewrite

# Each row adds to the program, and so to the time to compile.
_MOST_ROWS = 8


def _replacement(equation: Any) -> Callable[..., Array] | None:
    name, options = equation.primitive.name, equation.params
    if name not in ("dot_general", "cholesky", "triangular_solve"):
        return None
    first, result = equation.invars[0].aval, equation.outvars[0].aval
    if not result.size or not jnp.issubdtype(result.dtype, jnp.floating):
        return None
    spelt: Callable[..., Array]
    if name == "dot_general":
        size = math.prod(first.shape[axis] for axis in options["dimension_numbers"][0][0])
        spelt = _given(_product, options["dimension_numbers"], result.dtype)
    elif name == "cholesky":
        size, spelt = first.shape[-1], _cholesky
    else:
        size, spelt = first.shape[-1], functools.partial(_solve, options)
    return spelt if 0 < size <= _MOST_ROWS else None


_given = functools.cache(functools.partial)


def _product(dimensions: Any, dtype: Any, *operands: Array) -> Array:
    def ordered(array: Array, summed: tuple[int, ...], batch: tuple[int, ...]) -> Array:
        own = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        array = jnp.transpose(array.astype(dtype), (*batch, *own, *summed))
        return jax.lax.collapse(array, array.ndim - len(summed))

    left, right = map(ordered, operands, *dimensions)
    shared = len(dimensions[1][0])
    num_left, num_right = left.ndim - 1 - shared, right.ndim - 1 - shared
    left = jnp.expand_dims(left, range(shared + num_left, shared + num_left + num_right))
    right = jnp.expand_dims(right, range(shared, shared + num_left))
    first, *rest = jnp.unstack(left * right, axis=-1)
    return materialize_on_cpu(sum(rest, first))


def _cholesky(matrix: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    order, factor = jnp.arange(matrix.shape[-1]), jnp.zeros_like(matrix)
    for j in range(len(order)):
        pivot = matrix[..., j : j + 1, j]
        column = jnp.where(order >= j, matrix[..., j], 0) / jnp.sqrt(pivot)
        factor = jnp.where(order == j, column[..., None], factor)
        matrix = materialize_on_cpu(matrix - column[..., None] * column[..., None, :])
    # A pivot that is not positive leaves NaN in every later one.
    return materialize_on_cpu(jnp.where(factor[..., -1:, -1:] > 0, factor, jnp.nan))


def _solve(options: dict[str, Any], triangle: Float[Array, "... n n"], sides: Array) -> Array:
    lower, on_left = options["lower"], options["left_side"]
    if options["transpose_a"] == on_left:
        triangle, lower = triangle.mT, not lower
    sides = sides if on_left else sides.mT
    order = jnp.arange(triangle.shape[-1])[:, None]
    for j in range(len(order))[:: 1 if lower else -1]:
        row = sides[..., j : j + 1, :]
        row = row if options["unit_diagonal"] else row / triangle[..., j : j + 1, j : j + 1]
        reduced = sides - triangle[..., j : j + 1] * row
        later = order > j if lower else order < j
        sides = materialize_on_cpu(jnp.where(order == j, row, jnp.where(later, reduced, sides)))
    return sides if on_left else sides.mT


# Tiny products, factors and solves are spelt out.
WITHOUT_LIBRARY_CALLS = Rewrite(_replacement, ALL_NESTED)
