"""A series, once it has been read and checked."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree


class Series(NamedTuple):
    """Observations and inputs with a leading time axis. Entries past `num_valid` are padding.

    A panel's series lie end to end, and `firsts` marks where each begins.
    """

    ys: PyTree
    us: PyTree
    num_valid: Int[Array | np.ndarray, ""] | None = None
    firsts: Bool[Array | np.ndarray, " T"] | None = None

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.ys)[0])

    def at(self, t: Array | int | slice) -> tuple[PyTree, PyTree]:
        return jax.tree.map(lambda leaf: leaf[t], (self.ys, self.us))

    def padded_to(self, length: int) -> "Series":
        """A longer copy, on the host, so that series of any length share one compiled loop."""

        def pad(leaf: np.ndarray) -> np.ndarray:
            return np.pad(leaf, [(0, length - len(leaf))] + [(0, 0)] * (leaf.ndim - 1))

        ys, us = jax.tree.map(pad, (self.ys, self.us))
        return Series(ys, us, np.asarray(self.length, np.int32))
