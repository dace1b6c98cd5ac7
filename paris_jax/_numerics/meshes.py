"""Runs under `vmap` on a mesh, each device with its own share.

Left to the compiler, devices would wait for each other at every turn of a loop of unknown length,
and would exchange the tables that `gather` lays end to end.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from paris_jax._numerics import trees


@contextlib.contextmanager
def eagerly(context: Callable[[], Any] = jax.ensure_compile_time_eval) -> Iterator[None]:
    """That context, which alone fails inside `shard_map`."""
    with context(), contextlib.ExitStack() as stack:
        if jax.sharding.get_abstract_mesh().manual_axes:
            stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
            # A new array lands on the mesh outside. Traces cached under another would keep it.
            outside = jax.typeof(jnp.zeros(()) + 1).sharding.mesh
            stack.enter_context(jax.sharding.use_abstract_mesh(outside))
        yield


def call_apart(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, which `vmap` on a mesh makes into a `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty or mesh.manual_axes:
        return function(*arguments)
    arrays, others = eqx.partition(arguments, eqx.is_array)

    def of_arrays(arrays: PyTree) -> trees.Packed:
        return trees.Packed(function(*eqx.combine(arrays, others)))

    # `shard_map` cannot deal out a closure's tracers, nor take its arrays on explicit axes.
    closure = jax.make_jaxpr(of_arrays)(arrays).consts
    if trees.is_traced(closure) or any(jax.typeof(a).sharding.mesh.explicit_axes for a in closure):
        return function(*arguments)
    results = _dealt_under_vmap(of_arrays)(arrays)
    # A constant belongs to no mesh until it is told so.
    return laid_out(results, PartitionSpec()).unpack()


def _dealt_under_vmap(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def _(num_runs: int, batched: list[PyTree], arrays: PyTree) -> tuple[PyTree, PyTree]:
        (flags,) = batched
        mapped = jax.vmap(function, (jax.tree.map(lambda flag: 0 if flag else None, flags),))
        if axes := _axes_of_runs(num_runs, jax.tree.leaves(eqx.filter(arrays, flags))):
            runs = PartitionSpec(axes)
            layouts = jax.tree.map(lambda flag: runs if flag else PartitionSpec(), flags)
            shared = jax.shard_map(mapped, in_specs=(layouts,), out_specs=runs, check_vma=False)
            results = shared(jax.tree.map(laid_out, arrays, layouts))
        else:  # an outer vmap may yet be sharded
            results = _dealt_under_vmap(mapped)(arrays)
        return results, jax.tree.map(lambda leaf: True, results)

    return wrapped


def _axes_of_runs(num_runs: int, arrays: list[Array]) -> Any:
    """The explicit axes that the runs are sharded on, or else the automatic ones that they fill."""
    for array in arrays:
        if (axes := jax.typeof(array).sharding.spec[0]) is not None:
            return axes
    mesh, filled = jax.sharding.get_abstract_mesh(), []
    for axis in mesh.auto_axes:
        if num_runs % mesh.shape[axis] == 0:
            filled.append(axis)
            num_runs //= mesh.shape[axis]
    return tuple(filled)


def laid_out(arrays: PyTree, layout: PartitionSpec) -> PyTree:
    is_explicit = jax.sharding.get_abstract_mesh().are_all_axes_explicit
    return jax.sharding.reshard(arrays, layout) if is_explicit else arrays
