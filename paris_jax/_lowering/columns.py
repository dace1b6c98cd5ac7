"""Many small arrays as the columns of one, so that one kernel does the work of many."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Shaped


class Columns(eqx.Module):
    """The entries of a pytree's leaves, which are of one type, side by side on a last axis."""

    table: Shaped[Array, "... K"]
    layout: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tree: PyTree, leading_axes: int = 1, multiple: int = 1) -> "Columns":
        """Columns of zeros fill the table up to a `multiple`."""
        leaves, layout = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape[leading_axes:] for leaf in leaves)
        flat = [jax.lax.collapse(leaf, leading_axes) for leaf in leaves]
        if spare := -sum(a.shape[-1] for a in flat) % multiple:
            flat.append(jnp.zeros((*flat[0].shape[:-1], spare), flat[0].dtype))
        return cls(jnp.concatenate(flat, axis=-1), layout, shapes)

    def holding(self, table: Shaped[Array, "... K"]) -> "Columns":
        return Columns(table, self.layout, self.shapes)

    def like(self, tree: PyTree, leading_axes: int = 1) -> "Columns":
        """Another such pytree, in a table as wide."""
        return Columns.of(tree, leading_axes, self.table.shape[-1])

    def unpack(self) -> PyTree:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        parts = zip(jnp.split(self.table, ends, axis=-1)[:-1], self.shapes, strict=True)
        return self.layout.unflatten([a.reshape(a.shape[:-1] + shape) for a, shape in parts])


def unpacked(tree: PyTree) -> PyTree:
    """With any `Columns` in it replaced by their pytrees."""

    def is_packed(node: Any) -> bool:
        return isinstance(node, Columns)

    return jax.tree.map(lambda a: a.unpack() if is_packed(a) else a, tree, is_leaf=is_packed)
