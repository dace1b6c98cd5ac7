"""A series, once it has been read and checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from paris_jax._numerics import trees
from paris_jax._numerics.padding import padded

Names = tuple[str, ...]


@jax.tree_util.register_static
class ColumnNames(tuple[tuple[str, Names], ...]):
    """For each table of a run, its place, such as "inputs", and its names. They are no arrays."""


class Series(NamedTuple):
    """Observations and inputs with a leading time axis. Entries past `num_valid` are padding.

    A panel's series lie end to end, and `firsts` marks where each begins. `flaws` are the
    findings of a `Trial` that could not be raised.
    """

    ys: PyTree
    us: PyTree
    num_valid: Int[Array | np.ndarray, ""] | None = None
    firsts: Bool[Array | np.ndarray, " T"] | None = None
    columns: ColumnNames = ColumnNames()
    flaws: Int[Array | np.ndarray, " T"] | None = None

    @classmethod
    def joined(cls, each: list["Series"]) -> "Series":
        if len(each) == 1:
            return each[0]
        join = trees.library_of(each).concatenate
        ys, us = jax.tree.map(lambda *parts: join(parts), *(series[:2] for series in each))
        firsts = np.concatenate([np.arange(a.length) == 0 for a in each])
        flaws = [np.zeros(a.length, np.int32) if a.flaws is None else a.flaws for a in each]
        has_flaws = any(a.flaws is not None for a in each)
        return cls(ys, us, None, firsts, each[-1].columns, join(flaws) if has_flaws else None)

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.ys)[0])

    @property
    def num_steps(self) -> Any:
        """Without the padding."""
        return self.length if self.num_valid is None else self.num_valid

    def cut_at(self, num_steps: int | None) -> "Series":
        """With any later steps as padding. None leaves it as it is."""
        return self._replace(num_valid=np.minimum(self.num_steps, num_steps or self.num_steps))

    def at(self, t: Any) -> tuple[PyTree, PyTree]:
        return jax.tree.map(lambda leaf: leaf[t], (self.ys, self.us))

    def part(self, t: slice) -> "Series":
        """Of one without padding."""
        return jax.tree.map(lambda leaf: leaf[t], self)

    def padded_to(self, length: int | None) -> "Series":
        """It goes on with its last input and no observations. None leaves it as it is."""
        if length is None:
            return self
        ys, (us, firsts) = padded(self.ys, length, jnp.nan), padded((self.us, self.firsts), length)
        num_valid, flaws = np.asarray(self.length, np.int32), padded(self.flaws, length, 0)
        return Series(ys, us, num_valid, firsts, self.columns, flaws)
