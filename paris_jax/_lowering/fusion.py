"""Telling the compiler what to compute once, and what to compute together."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from paris_jax._lowering.kernels import lower_call
from paris_jax._lowering.settings import IS_ON


def materialize(tree: PyTree) -> PyTree:
    """The identity, but stored in memory instead of being recomputed wherever it is used.

    XLA counts a random generator as cheap and copies it into every consumer, which triples the
    cost of a step. Copies may also round differently, so that `x - max(x)` misses zero.
    """
    return _stored(tree, everywhere=True)


def materialize_on_cpu(tree: PyTree) -> PyTree:
    """Where copies need not round alike. A GPU recomputes them in less time than a launch takes."""
    return _stored(tree, everywhere=False)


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
