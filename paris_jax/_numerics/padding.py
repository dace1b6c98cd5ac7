"""A few fixed lengths, so that a call outside `jit` does not compile anew for every series.

JAX keeps each compiled program, with up to some thousand memory maps, and Linux allows a process
65,530. So data are padded to one of these lengths, and results are cut back on the host.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._lowering.device import is_eager
from paris_jax._numerics import trees

# Where padding costs memory alone: the least length, the ratio of each to the last, and the steps
# from which that memory counts.
_SHORTEST, _RATIO, _LONG = 256, 4, 2**18
# Where it costs time too: the lengths in a doubling, and the least difference between two.
_PER_DOUBLING, _LEAST_STEP = 8, 32


def coarse_length(length: int, passes: int = 1) -> int | None:
    """For a loop that stops at the end of the data. None means that no padding is wanted."""
    if passes * length > _LONG or not is_eager():
        return fine_length(length)
    size = _SHORTEST
    while size < length:
        size *= _RATIO
    return size


def fine_length(length: int, least_step: int = _LEAST_STEP) -> int | None:
    """At most an eighth longer, unless the series is short."""
    step = max(2 ** (length.bit_length() - 1) // _PER_DOUBLING, least_step)
    return length + -length % step if is_eager() else None


def padded(rows: PyTree, length: int, value: Any = None) -> PyTree:
    """With further rows that hold `value`, or else repeat the last."""
    options: dict = {"mode": "edge"} if value is None else {"constant_values": value}

    def pad(leaf: Any) -> Any:
        widths = [(0, length - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return trees.library_of(leaf).pad(leaf, widths, **options)

    return jax.tree.map(pad, rows)


def first_rows(rows: PyTree, count: int, axis: int = 0) -> PyTree:
    """JAX would compile each new slice, so NumPy takes those that it can."""

    def cut(leaf: Any) -> Any:
        if leaf.shape[axis] == count:
            return leaf
        index = (slice(None),) * axis + (slice(count),)
        return leaf[index] if trees.is_traced(leaf) else jax.device_put(np.asarray(leaf)[index])

    return jax.tree.map(cut, rows)
