"""A series, once it has been read and checked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from paris_jax._core.padding import padded
from paris_jax._tables.columns import ColumnNames


class Series(NamedTuple):
    """Observations and inputs with a leading time axis. Entries past `num_valid` are padding.

    A panel's series lie end to end, and `firsts` marks where each begins.
    """

    ys: PyTree
    us: PyTree
    num_valid: Int[Array | np.ndarray, ""] | None = None
    firsts: Bool[Array | np.ndarray, " T"] | None = None
    columns: ColumnNames = ColumnNames()

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.ys)[0])

    def at(self, t: Any) -> tuple[PyTree, PyTree]:
        return jax.tree.map(lambda leaf: leaf[t], (self.ys, self.us))

    def padded_to(self, length: int | None) -> "Series":
        """It goes on with its last input and no observations. None leaves it as it is."""
        if length is None:
            return self
        ys, (us, firsts) = padded(self.ys, length, jnp.nan), padded((self.us, self.firsts), length)
        return Series(ys, us, np.asarray(self.length, np.int32), firsts, self.columns)
