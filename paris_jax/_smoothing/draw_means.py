"""The mean over a few backward draws, arranged for speed."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._lowering.columns import Columns
from paris_jax._lowering.fusion import materialize_on_cpu
from paris_jax._numerics import trees
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.sums import AdditiveFunctional

# A sum over so few draws is written out, and fuses with the gathers. More make a reduction.
_MOST_SPELT_OUT = 8
# A sum with more entries fills a CPU's vector registers, and is faster as one table.
_MOST_APART = 8
# The compiler unrolls a loop over a shorter row, and then leaves those registers unused.
_ROW = 32


class Predecessors(NamedTuple):
    """A few for each particle. Without `shares`, they count alike."""

    indices: list[Int[Array, " N"]]
    shares: Sequence[Float[Array, " N"]] = ()

    def mean(self, function: Callable[[Array], PyTree], axis: int = 0) -> PyTree:
        """`axis` is that of the particles, in what the function returns."""

        def weighted(indices: Array, share: Array | None) -> PyTree:
            if share is None:
                return function(indices)
            # A predecessor without a share may have a term that is not finite.
            times = jax.vmap(lambda a, share: jnp.where(share > 0, share * a, 0), (axis, 0), axis)
            return jax.tree.map(lambda leaf: times(leaf, share), function(indices))

        count = len(self.indices)
        if count > _MOST_SPELT_OUT:
            stacked = jnp.stack(self.indices), jnp.stack(self.shares) if self.shares else None
            total = jax.tree.map(lambda leaf: leaf.sum(0), jax.vmap(weighted)(*stacked))
        else:
            parts = itertools.starmap(weighted, itertools.zip_longest(self.indices, self.shares))
            total = jax.tree.map(lambda first, *rest: sum(rest, first), *parts)
        return total if self.shares else jax.tree.map(lambda leaf: leaf / count, total)


def as_table(sums: PyTree) -> PyTree:
    """The particles' sums as `Columns`, if they have many entries."""
    entries = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(sums))
    return sums if entries <= _MOST_APART else Columns.of(sums, multiple=_ROW)


def mean_as_table(
    draws: Predecessors, law: BackwardLaw, earlier: Columns, functional: AdditiveFunctional
) -> Columns:
    """The mean of `functional.extend`, for a sum with many entries.

    A CPU gathers whole rows fastest, but makes terms fastest with the particles on the last axis.
    """
    targets, ones = _particles_last(law.targets), earlier.holding(jnp.ones_like(earlier.table[0]))
    decay = ones.like(functional.decayed(ones.unpack()), leading_axes=0).table

    def new_terms(indices: Array) -> PyTree:
        predecessors = _particles_last(trees.take(law.previous.values, indices))
        return jax.vmap(functional.term, -1, -1)(predecessors, targets)

    leaves = jax.tree.leaves(materialize_on_cpu(draws.mean(new_terms, axis=-1)))
    terms = [leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]
    terms.append(jnp.zeros((len(decay) - sum(map(len, terms)), len(earlier.table)), decay.dtype))
    inherited = draws.mean(lambda indices: trees.take(earlier.table, indices))
    return earlier.holding(decay * inherited + materialize_on_cpu(jnp.concatenate(terms)).T)


def _particles_last(values: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: materialize_on_cpu(jnp.moveaxis(a, 0, -1)) if a.ndim > 1 else a, values
    )
