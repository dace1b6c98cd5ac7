"""A function that is arranged for its device only when JAX lowers it. That changes no result.

By then `vmap` has been applied, and what nobody reads has been dropped. A CPU makes the runs of a
`vmap` one after another, each in a few kernels. Any other device makes them side by side.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from paris_jax._lowering.kernels import in_kernels
from paris_jax._lowering.rewriting import (
    ALL_NESTED,
    Rewrite,
    part_of,
    with_equations,
    with_programs,
)
from paris_jax._lowering.scatter import WITHOUT_SCATTERS
from paris_jax._lowering.settings import IS_ON, MAKES_KERNELS
from paris_jax._lowering.tiny import WITHOUT_LIBRARY_CALLS


class _Batch(NamedTuple):
    """One `vmap`: its number of runs, and which arguments have them on their first axis."""

    size: int
    mapped: tuple[bool, ...]


def for_the_device(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`. A derivative passes through it as through the plain function."""
    mesh = jax.sharding.get_abstract_mesh()
    if not (IS_ON and (mesh.empty or mesh.are_all_axes_manual)):
        return function(*arguments)
    closed, shapes, others = eqx.filter_make_jaxpr(lambda: function(*arguments))()
    if closed.effects:
        results = jaxpr_as_fun(closed)()
    else:
        jaxpr = part_of(closed.jaxpr, closed.jaxpr.constvars, closed.eqns, closed.jaxpr.outvars)
        results = _call_p.bind(*closed.consts, jaxpr=jaxpr, batches=())
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), others)


def compiled(function: Callable[..., PyTree], **options: Any) -> Callable[..., PyTree]:
    """`eqx.filter_jit`, arranged for the device."""
    arranged = functools.wraps(function)(lambda *a: for_the_device(function, *a))
    return eqx.filter_jit(arranged, **options)


def compiled_quickly(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a program that would take longer to optimise than to run. Inside `jit` it is as usual."""
    usual = compiled(function)
    quick = compiled(function, compiler_options={"xla_backend_optimization_level": 0})
    return lambda *a: (quick if is_eager(a) else usual)(*a)


def is_eager(arguments: PyTree = ()) -> bool:
    """Inside `jit` even a constant is traced. A mesh's arrays may not all be on this host."""
    leaves = jax.tree.leaves((arguments, jax.numpy.negative(0)))
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return jax.sharding.get_abstract_mesh().empty and not is_traced


def _side_by_side(*operands: Array, jaxpr: Any, batches: tuple[_Batch, ...]) -> list[Array]:
    function = jaxpr_as_fun(ClosedJaxpr(WITHOUT_LIBRARY_CALLS.of(jaxpr), []))
    for size, mapped in batches:
        function = jax.vmap(function, tuple(0 if flag else None for flag in mapped), axis_size=size)
    return function(*operands)


def _in_turn(function: Callable[..., list], batch: _Batch, *operands: Array) -> list[Array]:
    own, shared = eqx.partition(operands, batch.mapped)

    def one(_: None, own: tuple) -> tuple[None, list]:
        return None, function(*eqx.combine(own, shared))

    return jax.lax.scan(one, None, own, batch.size)[1]


def _without_other_devices(program: Any) -> Any:
    """With the CPU's branch of each `platform_dependent` in place of all."""

    def changed(equation: Any) -> Any:
        if platforms := equation.params.get("branches_platforms"):
            own = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
            only = {"branches": (equation.params["branches"][own],), "branches_platforms": (None,)}
            equation = equation.replace(params=equation.params | only)
        return with_programs(equation, _without_other_devices)

    return with_equations(program, list(map(changed, program.eqns)))


def _merged(equation: Any) -> Callable[..., list] | None:
    """A single run of another such function may share the kernels of this one."""
    if equation.primitive is not _call_p or equation.params["batches"]:
        return None
    return jaxpr_as_fun(ClosedJaxpr(equation.params["jaxpr"], []))


def _on_a_cpu(*operands: Array, jaxpr: Any, batches: tuple[_Batch, ...]) -> list[Array]:
    jaxpr = _without_other_devices(Rewrite(_merged, ALL_NESTED).of(jaxpr))
    jaxpr = WITHOUT_SCATTERS.of(WITHOUT_LIBRARY_CALLS.of(jaxpr))
    function = jaxpr_as_fun(ClosedJaxpr(in_kernels(jaxpr) if MAKES_KERNELS else jaxpr, []))
    for batch in batches:
        function = functools.partial(_in_turn, function, batch)
    return function(*operands)


def _lower_on_a_cpu(context: Any, *operands: Any, **params: Any) -> Any:
    # Devices that share arrays may have to exchange them, which a kernel cannot do.
    is_alone = getattr(context.module_context.axis_context, "num_devices", 1) == 1
    return mlir.lower_fun(_on_a_cpu if is_alone else _side_by_side)(context, *operands, **params)


def _types(*operands: Any, jaxpr: Any, batches: tuple[_Batch, ...]) -> list:
    def with_runs(aval: Any) -> Any:
        spec = PartitionSpec(*[None] * len(batches), *aval.sharding.spec)
        shape = *(batch.size for batch in reversed(batches)), *aval.shape
        return aval.update(shape=shape, sharding=aval.sharding.update(spec=spec))

    return [with_runs(a.aval) for a in jaxpr.outvars]


def _batched(operands: tuple, axes: tuple, *, jaxpr: Any, batches: tuple) -> tuple[list, list]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    operands = tuple(a if axis is None else jax.numpy.moveaxis(a, axis, 0) for a, axis in pairs)
    batches = *batches, _Batch(size, tuple(axis is not None for axis in axes))
    is_sharded = any(jax.typeof(a).sharding.mesh.explicit_axes for a in operands)
    call = _side_by_side if is_sharded else _call_p.bind
    results = call(*operands, jaxpr=jaxpr, batches=batches)
    return results, [0] * len(results)


def _tangents(operands: tuple, tangents: tuple, **params: Any) -> tuple[list, list]:
    moves = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    moving, fixed = eqx.partition(tuple(operands), moves)
    changes = tuple(a if flag else None for a, flag in zip(tangents, moves, strict=True))
    return jax.jvp(lambda a: _side_by_side(*eqx.combine(a, fixed), **params), (moving,), (changes,))


def _pruned(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = others[-1]  # what comes before it varies with JAX's version
    if not any(used):
        return [False] * len(equation.invars), None
    jaxpr, read = partial_eval.dce_jaxpr(equation.params["jaxpr"], used)

    def kept(items: Any, flags: list[bool] = read) -> list:
        return [item for item, flag in zip(items, flags, strict=True) if flag]

    batches = tuple(
        _Batch(size, tuple(kept(mapped))) for size, mapped in equation.params["batches"]
    )
    params = {"jaxpr": jaxpr, "batches": batches}
    invars, outvars = kept(equation.invars), kept(equation.outvars, used)
    return read, equation.replace(invars=invars, outvars=outvars, params=params)


# A primitive, because only a lowering rule knows the device, and runs after every transformation.
_call_p = Primitive("for_the_device")
_call_p.multiple_results = True
_call_p.def_impl(_side_by_side)
_call_p.def_abstract_eval(_types)
batching.primitive_batchers[_call_p] = _batched
ad.primitive_jvps[_call_p] = _tangents
partial_eval.dce_rules[_call_p] = _pruned
mlir.register_lowering(_call_p, mlir.lower_fun(_side_by_side))
mlir.register_lowering(_call_p, _lower_on_a_cpu, platform="cpu")
