"""Integer building blocks for drawing indices.

Sums of integers are exact in any order. A weight of zero therefore owns an empty interval on
every device, which a parallel floating-point sum does not guarantee.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from paris_jax._lowering.gather import IN_BOUNDS
from paris_jax._numerics import trees

# Up to so many, a GPU adds or compares all pairs in less time than further launches would take.
_MOST_PAIRED = 1024


def running_sum(counts: Int[Array, " n"]) -> Int[Array, " n"]:
    parallel = _sum_over_pairs if len(counts) <= _MOST_PAIRED else jax.lax.cumsum
    return jax.lax.platform_dependent(
        counts.astype(jnp.int32), cpu=lambda c: _sequential_sum(c), default=parallel
    )


def _sum_over_pairs(counts: Int[Array, " n"]) -> Int[Array, " n"]:
    order = jnp.arange(len(counts), dtype=jnp.int32)
    return jnp.sum(jnp.where(order <= order[:, None], counts, 0), axis=1, dtype=jnp.int32)


@jax.custom_batching.custom_vmap
def _sequential_sum(counts: Int[Array, " n"]) -> Int[Array, " n"]:
    """On a CPU this loop compiles to one kernel, several times faster than the parallel sum."""
    return jax.lax.scan(lambda total, c: (total + c,) * 2, jnp.int32(0), counts, unroll=4)[1]


@_sequential_sum.def_vmap
def _sum_rows_end_to_end(
    num_rows: int, batched: list[bool], counts: Int[Array, "rows n"]
) -> tuple[Int[Array, "rows n"], bool]:
    # A loop over columns would not be one kernel. Overflow is harmless: the difference undoes it.
    sums = _sequential_sum(counts.ravel()).reshape(counts.shape)
    return sums - (sums[:, :1] - counts[:, :1]), batched[0]


def interval_ends(weights: Float[Array, " n"]) -> Int[Array, " n"]:
    """Cumulative normalised weights, in units of 2⁻³⁰."""
    return running_sum((weights * 2.0**30 + 0.5).astype(jnp.int32))


def owners(ends: Int[Array, " n"], size: int) -> Int[Array, " size"]:
    """For each position below `size`, the j with ends[j - 1] ≤ position < ends[j].

    Positions past the last end get n.
    """

    def by_scatter(ends: Array) -> Array:
        return running_sum(jnp.zeros(size + 1, jnp.int32).at[ends].add(1, **IN_BOUNDS)[:size])

    if len(ends) > _MOST_PAIRED:
        return by_scatter(ends)
    positions = jnp.arange(size, dtype=jnp.int32)
    return jax.lax.platform_dependent(
        ends, cpu=by_scatter, default=lambda ends: search_by_pairs(ends, positions)
    )


def search_by_pairs(ends: Int[Array, " n"], points: Int[Array, " m"]) -> Int[Array, " m"]:
    """The same map for arbitrary points, in one launch of a GPU."""
    return jnp.sum(ends <= points[:, None], axis=1, dtype=jnp.int32)


def search(ends: Int[Array, " n"], points: Int[Array, " m"]) -> Int[Array, " m"]:
    """The same map for arbitrary points below the last end, by bisection without branches."""
    last = len(ends) - 1
    found = jnp.zeros_like(points)
    for power in reversed(range(last.bit_length())):
        probe = jnp.minimum(found + (2**power - 1), last)
        found += jnp.where(trees.take(ends, probe) <= points, 2**power, 0)
    return found


def order_of(keys: Int[Array, " n"], bound: int) -> Int[Array, " n"]:
    """A stable `argsort` of keys from 0 to below the bound."""
    everyone = jnp.arange(len(keys), dtype=jnp.int32)

    def count(counts: Array, key: Array) -> tuple[Array, Array]:
        counts = counts.at[key].add(1, **IN_BOUNDS)
        return counts, counts.at[key].get(**IN_BOUNDS)

    def by_counting(keys: Array) -> Array:
        counts, so_far = jax.lax.scan(count, jnp.zeros(bound, jnp.int32), keys)
        ranks = trees.take(running_sum(counts) - counts, keys) + so_far - 1
        return everyone.at[ranks].set(everyone, **IN_BOUNDS)

    def by_pairs(keys: Array) -> Array:
        distinct = keys * len(keys) + everyone
        ranks = jnp.sum(distinct < distinct[:, None], axis=1, dtype=jnp.int32)
        return jnp.sum(jnp.where(ranks == everyone[:, None], everyone, 0), axis=1, dtype=jnp.int32)

    def by_comparing(keys: Array) -> Array:
        return jax.lax.sort_key_val(keys, everyone)[1]

    parallel = by_pairs if len(keys) <= _MOST_PAIRED else by_comparing
    return jax.lax.platform_dependent(keys, cpu=by_counting, default=parallel)


def check_indices(source: str, indices: Any, shape: tuple[int, ...]) -> None:
    """Raise unless the user's code returned integers of this shape."""
    dtype = getattr(indices, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jnp.integer) or indices.shape != shape:
        found = type(indices).__name__ if dtype is None else f"{dtype} of shape {indices.shape}"
        raise TypeError(f"{source} returned {found}. Return an integer array of shape {shape}.")


def have_weight(
    indices: Int[Array, "*shape"], weights: Float[Array, " n"]
) -> Bool[Array, "*shape"]:
    """Whether each index is that of a particle which could have been drawn."""
    chosen = weights.at[indices].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return chosen > 0
