"""A scatter as a loop over its updates, which can be part of a CPU's kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from paris_jax._lowering.rewriting import ALL_NESTED, Rewrite

# Updates in a turn of the loop, whose own count costs as much as one of them.
_UNROLLED = 4
_COMBINATIONS: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}


def _replacement(equation: Any) -> Callable[..., Array] | None:
    if (combine := _COMBINATIONS.get(equation.primitive.name)) is None:
        return None
    if not all(a.aval.size for a in equation.invars):
        return None
    drops = equation.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
    return functools.partial(_in_turn, equation.params["dimension_numbers"], combine, drops)


def _in_turn(
    axes: Any, combine: Callable, drops: bool, table: Array, indices: Array, updates: Array
) -> Array:
    indices = indices if drops else _unsigned(indices)
    places, count = indices.shape[:-1], math.prod(indices.shape[:-1])
    # Where each update starts on an axis of the table: at its index, or at its place in a batch.
    starts = {axis: indices[..., k] for k, axis in enumerate(axes.scatter_dims_to_operand_dims)}
    for k, axis in enumerate(axes.operand_batching_dims):
        own = axes.scatter_indices_batching_dims[k]
        starts[axis] = jax.lax.broadcasted_iota(indices.dtype, places, own)
    # A row for each update, shaped like the part of the table that it changes.
    updates = jnp.moveaxis(updates, axes.update_window_dims, range(len(places), updates.ndim))
    updates = updates.reshape(count, *updates.shape[len(places) :])
    flat_axes = *axes.inserted_window_dims, *axes.operand_batching_dims
    updates = jnp.expand_dims(updates, [axis + 1 for axis in flat_axes])

    def one(table: Array, given: tuple[dict[int, Array], Array]) -> tuple[Array, None]:
        start, update = given
        corner = [start.get(axis, jnp.zeros((), indices.dtype)) for axis in range(table.ndim)]
        old = jax.lax.dynamic_slice(table, corner, update.shape, allow_negative_indices=False)
        new = combine(old, update)
        for axis, at in start.items() if drops else ():
            new = jnp.where((at >= 0) & (at <= table.shape[axis] - update.shape[axis]), new, old)
        return jax.lax.dynamic_update_slice(table, new, corner, allow_negative_indices=False), None

    given = jax.tree.map(jnp.ravel, starts), updates
    if count == 1:  # a loop would only lengthen compiling
        return one(table, jax.tree.map(lambda leaf: leaf[0], given))[0]
    return jax.lax.scan(one, table, given, unroll=_UNROLLED)[0]


def _unsigned(indices: Array) -> Array:
    """Such an index is clamped in one comparison."""
    return jnp.maximum(indices, 0).astype(jnp.uint32)


WITHOUT_SCATTERS = Rewrite(_replacement, ALL_NESTED)
