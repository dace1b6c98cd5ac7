"""Telling the compiler what to compute once, and what to compute together."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from paris_jax._lowering.kernels import lower_call
from paris_jax._lowering.settings import IS_ON, is_for_a_cpu

# Steps in one turn of a loop on a GPU. They share launches, and copy the state between turns only.
_STEPS_A_TURN = 4
# A shorter loop is not worth the longer compilation.
_LONG_LOOP = 2500
# Steps between two waits for the host. A remainder of at most so many is short beside a long loop.
_CHUNK = 256


def materialize(tree: PyTree) -> PyTree:
    """The identity, but stored in memory instead of being recomputed wherever it is used.

    XLA counts a random generator as cheap and copies it into every consumer, which triples the
    cost of a step. Copies may also round differently, so that `x - max(x)` misses zero.
    """
    return _stored(tree, everywhere=True)


def materialize_on_cpu(tree: PyTree) -> PyTree:
    """Where copies need not round alike. A GPU recomputes them in less time than a launch takes."""
    return _stored(tree, everywhere=False)


def long_loop(
    first: Any, end: Any, body: Callable[[Array, PyTree], PyTree], carry: PyTree, most: int = 0
) -> PyTree:
    """`jax.lax.fori_loop`, which is a `lax.scan` if the bounds are known.

    A GPU waits for the host at each test of a bound that is not. So if there may be as many steps
    as `most`, it takes them in chunks of a known size, and only the remainder one by one.
    """

    def chunk(number: Array, carry: PyTree) -> PyTree:
        start = first + number * _CHUNK
        steps = np.int32(0), np.int32(_CHUNK)
        return jax.lax.fori_loop(
            *steps, lambda t, a: body(start + t, a), carry, unroll=_STEPS_A_TURN
        )

    if not IS_ON:
        return jax.lax.fori_loop(first, end, body, carry)
    if most >= _LONG_LOOP and not is_for_a_cpu():
        count = (end - first) // _CHUNK
        carry, first = jax.lax.fori_loop(0 * count, count, chunk, carry), first + count * _CHUNK
    if isinstance(first, jax.Array) or isinstance(end, jax.Array) or end - first < _LONG_LOOP:
        return jax.lax.fori_loop(first, end, body, carry)
    loop = functools.partial(jax.lax.fori_loop, first, end, body)
    unrolled = functools.partial(loop, unroll=_STEPS_A_TURN)
    return jax.lax.platform_dependent(carry, cpu=loop, default=unrolled)


def when(due: Array, change: Callable[[PyTree], PyTree], value: PyTree) -> PyTree:
    """`change(value)` if it is due. Unlike `cond`, it is skipped if no run of a `vmap` is."""
    return jax.lax.while_loop(
        lambda pair: pair[0], lambda pair: (jnp.array(False), change(pair[1])), (due, value)
    )[1]


def either(condition: Any, yes: PyTree, no: PyTree) -> PyTree:
    """`trees.select` for trees of many leaves, each of whose selects would be compiled apart."""
    return jax.lax.cond(condition, lambda: yes, lambda: no)


def _stored(tree: PyTree, everywhere: bool) -> PyTree:
    store = functools.partial(_materialize_p.bind, everywhere=everywhere)
    return jax.tree.map(store, tree) if IS_ON else tree


def _behind_a_barrier(array: Array, everywhere: bool) -> Array:
    return jax.lax.optimization_barrier(array) if everywhere else array


def _lower_as_a_call(context: Any, array: Any, everywhere: bool) -> Any:
    """On a CPU, XLA removes barriers before it fuses."""
    identity = jax.make_jaxpr(lambda array: array)(*context.avals_in)
    return lower_call(context, array, jaxpr=identity, is_kernel=False)


_materialize_p = Primitive("materialize")
_materialize_p.def_impl(lambda array, everywhere: array)
_materialize_p.def_abstract_eval(lambda array, everywhere: array)
batching.defvectorized(_materialize_p)
ad.deflinear2(_materialize_p, lambda cotangent, array, everywhere: [cotangent])
mlir.register_lowering(_materialize_p, mlir.lower_fun(_behind_a_barrier, multiple_results=False))
mlir.register_lowering(_materialize_p, _lower_as_a_call, platform="cpu")
