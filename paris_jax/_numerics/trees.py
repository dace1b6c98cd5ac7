"""Arithmetic on pytrees of arrays."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from paris_jax._lowering.gather import gather
from paris_jax._numerics.keys import as_key, key_kind, raw_words

# What a draw of integers holds where one of floats would hold NaN.
NO_INTEGER = -(2**31)
# A simulator may add counts to that mark, so all below this are taken for it.
LOWEST_INTEGER = NO_INTEGER + 2**28


def is_float(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def map_floats(function: Callable[..., Array], tree: PyTree, *others: PyTree) -> PyTree:
    """`jax.tree.map` on the floating leaves of `tree`. The rest stay as they are."""
    return jax.tree.map(lambda a, *rest: function(a, *rest) if is_float(a) else a, tree, *others)


def take(tree: PyTree, indices: Int[Array, "..."]) -> PyTree:
    """Gather along the leading axis. The caller guarantees that the indices are in range."""
    return jax.tree.map(lambda leaf: gather(leaf, indices), tree)


def select(condition: Bool[ArrayLike, "..."], yes: PyTree, no: PyTree) -> PyTree:
    """`jnp.where` on every leaf, with the condition matched to the leading axes."""
    return jax.tree.map(lambda a, b: jnp.where(_against_leading_axes(condition, a), a, b), yes, no)


def weighted_sum(weights: Float[Array, " n"], tree: PyTree) -> PyTree:
    """Sum over the leading axis. Not a matrix product, which accelerators round to fewer bits."""
    return jax.tree.map(lambda leaf: jnp.sum(_against_leading_axes(weights, leaf) * leaf, 0), tree)


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def everywhere(test: Callable[..., Array], *trees: PyTree) -> Bool[Array, ""]:
    """Whether an elementwise test holds for every element of every leaf."""
    verdicts = (jnp.all(leaf) for leaf in jax.tree.leaves(jax.tree.map(test, *trees)))
    return functools.reduce(jnp.logical_and, verdicts, jnp.array(True))


def is_finite(leaf: Array) -> Bool[Array, "..."]:
    return leaf > LOWEST_INTEGER if leaf.dtype == jnp.int32 else jnp.isfinite(raw_words(leaf))


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    return everywhere(is_finite, tree)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def cast_floats(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Give the floating leaves one type, and leave integers and booleans as they are."""

    def convert(leaf: ArrayLike) -> Array:
        own = jnp.result_type(leaf)
        return jnp.asarray(leaf, dtype if jnp.issubdtype(own, jnp.floating) else own)

    return jax.tree.map(convert, tree)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf, other: jnp.asarray(leaf, other.dtype), tree, like)


def shapes(tree: PyTree) -> PyTree:
    """The shapes, for comparisons and messages."""
    return jax.tree.map(jnp.shape, tree)


def layout(tree: PyTree) -> dict[str, tuple[int, ...]]:
    """The place and the shape of each leaf."""
    return {jax.tree_util.keystr(path): jnp.shape(a) for path, a in jax.tree.leaves_with_path(tree)}


def num_elements(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def library_of(*arrays: PyTree) -> Any:
    """NumPy, or `jax.numpy` if any is traced: data stay on the host until then."""
    return jnp if is_traced(arrays) else np


class Packed(eqx.Module):
    """A pytree whose other leaves (a network's activation, say) are hidden from JAX.

    It can be carried through a loop and returned from plain `jax.jit`.
    """

    arrays: PyTree  # with the raw words of any random keys
    others: tuple[Any, ...] = eqx.field(static=True)
    layout: Any = eqx.field(static=True)
    key_kinds: tuple[Any, ...] = eqx.field(static=True)

    def __init__(self, tree: PyTree):
        arrays, rest = eqx.partition(tree, eqx.is_array)
        others, self.layout = jax.tree.flatten(rest)
        self.arrays, self.others = jax.tree.map(raw_words, arrays), tuple(others)
        self.key_kinds = tuple(map(key_kind, jax.tree.leaves(arrays)))

    def unpack(self) -> PyTree:
        leaves, layout = jax.tree.flatten(self.arrays)
        arrays = jax.tree.unflatten(layout, map(as_key, leaves, self.key_kinds))
        return eqx.combine(arrays, jax.tree.unflatten(self.layout, self.others))

    def __reduce__(self) -> tuple:
        # A copied layout is broken: Equinox knows a marker in it by identity.
        return Packed, (self.unpack(),)


def _against_leading_axes(array: ArrayLike, leaf: ArrayLike) -> Array:
    return jnp.reshape(array, jnp.shape(array) + (1,) * (jnp.ndim(leaf) - jnp.ndim(array)))
