"""A loop over the steps of a series, which a GPU takes in blocks.

A GPU waits for the host at each test of a bound or a branch that depends on the data. A block has
a known number of steps and no branch, and what it keeps of them is written at once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from paris_jax._lowering.fusion import materialize
from paris_jax._lowering.settings import IS_ON

# A block waits twice. The steps after the last whole one wait as ever, so it should not be long.
_BLOCK = 32
# Unrolled steps share launches. A shorter loop is not worth the longer compilation.
_UNROLLED, _LONG = 4, 2500


def over_steps(
    first: Any,
    end: Any,
    step: Callable[[Array, PyTree, bool], tuple[PyTree, PyTree]],
    write: Callable[[PyTree, Array, PyTree], PyTree],
    carry: tuple[PyTree, PyTree],
    restarts: Bool[Array, " T"] | None,
    most: int,
) -> tuple[PyTree, PyTree]:
    """For each t from `first` to before `end`, which is at `most`, and the carry (state, rows)::

        state, entry = step(t, state, restarts[t])    rows = write(rows, t, entry)

    The step is given a plain True or False, and `write` must also take several steps at once.
    The loop is a `lax.scan` if its bounds are known.
    """
    usual = jax.jit(lambda state, t: step(t, state, False))  # traced once for all that follows
    restart = jax.jit(lambda state, t: step(t, state, True))
    is_known = not (isinstance(first, jax.Array) or isinstance(end, jax.Array))

    def one(t: Array, carry: tuple) -> tuple:
        t = jnp.asarray(t, jnp.int32)
        if restarts is None:
            state, entry = usual(carry[0], t)
        else:
            state, entry = jax.lax.cond(restarts[t], restart, usual, carry[0], t)
        return state, write(carry[1], t, entry)

    def stored(state: PyTree, t: Array) -> tuple[PyTree, PyTree]:
        """Otherwise XLA works the entry out again from the old state, which it must then copy."""
        state, entry = usual(state, t)
        return state, materialize(entry)

    def block(t: Any, carry: tuple) -> tuple:
        ts, unroll = t + np.arange(_BLOCK, dtype=np.int32), _UNROLLED if most >= _LONG else 1
        state, entries = jax.lax.scan(stored, carry[0], ts, unroll=unroll)
        return state, write(carry[1], ts, entries)

    def block_if_possible(number: Array, carry: tuple) -> tuple:
        t = first + number * _BLOCK
        is_irregular = t + _BLOCK > end
        if restarts is not None:
            is_irregular |= jax.lax.dynamic_slice_in_dim(restarts, t, _BLOCK).any()
        singly = functools.partial(jax.lax.fori_loop, t, jnp.minimum(t + _BLOCK, end), one)
        return jax.lax.cond(
            _in_any_run(is_irregular & (t < end)), singly, functools.partial(block, t), carry
        )

    def in_blocks(carry: tuple) -> tuple:
        if not is_known:
            count = -((first - end) // _BLOCK)
            return jax.lax.fori_loop(0 * count, count, block_if_possible, carry)
        starts = np.arange(first, end - _BLOCK + 1, _BLOCK, dtype=np.int32)
        carry = jax.lax.scan(lambda a, t: (block(t, a), None), carry, starts)[0]
        return jax.lax.fori_loop(starts[-1] + _BLOCK, end, one, carry)

    plain = functools.partial(jax.lax.fori_loop, first, end, one)
    if not IS_ON or most <= _BLOCK or (is_known and (most < _LONG or restarts is not None)):
        return plain(carry)
    return jax.lax.platform_dependent(carry, cpu=plain, default=in_blocks)


@jax.custom_batching.custom_vmap
def _in_any_run(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for all runs of a `vmap`, or a `cond` on it would take both branches."""
    return flag


_in_any_run.def_vmap(lambda _, __, flags: (_in_any_run(jnp.any(flags)), False))
