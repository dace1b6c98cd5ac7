"""The mean over a few backward draws, arranged for speed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.columns import Columns
from paris_jax._core.fusion import materialize
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.sums import AdditiveFunctional

# A sum over so few draws is written out, and fuses with the gathers. More make a reduction.
_MOST_SPELT_OUT = 8
# A sum with more entries fills a CPU's vector registers, and is faster as one table.
_MOST_APART = 8


def mean_over(draws: list[Int[Array, " N"]], function: Callable[[Array], PyTree]) -> PyTree:
    if len(draws) > _MOST_SPELT_OUT:
        return jax.tree.map(lambda leaf: leaf.mean(0), jax.vmap(function)(jnp.stack(draws)))
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]) / len(draws), *map(function, draws))


def has_many_entries(sums: PyTree) -> bool:
    return sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(sums)) > _MOST_APART


def mean_as_table(
    draws: list[Int[Array, " N"]], law: BackwardLaw, carried: PyTree, functional: AdditiveFunctional
) -> Columns:
    """The mean of `functional.extend`, for a sum with many entries.

    A CPU gathers whole rows fastest, but makes terms fastest with the particles on the last axis.
    """
    earlier, targets = Columns.of(carried), _particles_last(law.targets)
    ones = earlier.holding(jnp.ones_like(earlier.table[0])).unpack()
    decay = Columns.of(functional.decayed(ones), leading_axes=0).table

    def new_terms(indices: Array) -> PyTree:
        predecessors = _particles_last(trees.take(law.previous.values, indices))
        return jax.vmap(functional.term, -1, -1)(predecessors, targets)

    leaves = jax.tree.leaves(materialize(mean_over(draws, new_terms)))
    terms = [leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]
    inherited = mean_over(draws, lambda indices: trees.take(earlier.table, indices))
    return earlier.holding(decay * inherited + jnp.concatenate(terms).T)


def _particles_last(values: PyTree) -> PyTree:
    return jax.tree.map(lambda a: materialize(jnp.moveaxis(a, 0, -1)) if a.ndim > 1 else a, values)
