"""A gather that keeps one-part indices under `vmap`.

JAX's own rule pairs every index with the number of its run, which slows a step by a tenth or more.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.custom_jvp
def gather(table: Shaped[Array, "n ..."], indices: Int[Array, "..."]) -> Array:
    """`table[indices]`, for indices that are known to be in range."""
    return _flat_under_vmap(table, indices)


@gather.defjvp
def _gather_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    # Reverse mode cannot transpose a custom_vmap.
    return gather(*primals), _plain(tangents[0], primals[1])


def _plain(table: Array, indices: Array) -> Array:
    return table.at[indices].get(**IN_BOUNDS)


_flat_under_vmap = jax.custom_batching.custom_vmap(_plain)


@_flat_under_vmap.def_vmap
def _tables_end_to_end(
    num_runs: int, batched: list[bool], tables: Array, indices: Array
) -> tuple[Array, bool]:
    if not batched[0]:
        return _flat_under_vmap(tables, indices), True
    length = tables.shape[1]
    if not batched[1] or num_runs * length > jnp.iinfo(jnp.int32).max:
        return jax.vmap(_plain, in_axes=(0, 0 if batched[1] else None))(tables, indices), True
    starts = length * jnp.arange(num_runs, dtype=jnp.int32).reshape(-1, *(1,) * (indices.ndim - 1))
    return _flat_under_vmap(jax.lax.collapse(tables, 0, 2), starts + indices), True
