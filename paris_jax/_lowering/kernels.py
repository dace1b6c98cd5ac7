"""Many small operations as one kernel of a CPU.

XLA compiles each fused group of operations apart, and calls it at every step. For a few hundred
particles, or a small matrix, those calls take longer than the arithmetic. A function that bears
the attribute `xla_cpu_small_call` is compiled as one kernel instead, loops and all. XLA cannot put
every operation in such a kernel, so those that are not known to fit stay between the kernels.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from paris_jax._lowering.rewriting import (
    ALL_NESTED,
    part_of,
    programs_in,
    with_equations,
    with_programs,
)

_ELEMENTWISE = """
    abs add add_any and asinh atan atan2 atanh bitcast_convert_type ceil clamp convert_element_type
    cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt high_product integer_pow
    is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or pow rem round
    rsqrt shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan
    tanh xor
""".split()
_REDUCING = """
    argmax argmin cumsum reduce_and reduce_max reduce_min reduce_or reduce_sum
""".split()
_FITTING = """
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice empty gather iota
    materialize optimization_barrier pad platform_index reshape rev select_n slice split squeeze
    stack stop_gradient tile transpose unstack random_bits random_fold_in random_seed random_split
    random_unwrap random_wrap closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call jit
    scan while
""".split()

# XLA hands a reduction of so many floats to a library, which a kernel cannot call.
_LIBRARY_REDUCTION = 4096
# Arithmetic on more numbers is worth spreading over threads, which a kernel cannot do.
_MOST_NUMBERS = 2**18
# Fewer operations are likely to fuse anyway.
_LEAST_OPERATIONS = 8
# A loop of more gets a kernel of its own, as XLA compiles kernels in parallel.
_LARGE_LOOP = 300


def in_kernels(program: Any) -> Any:
    """A jaxpr, closed or not, with each run of operations that fit as one kernel."""
    jaxpr = getattr(program, "jaxpr", program)
    last_reader = {a: k for k, step in enumerate(jaxpr.eqns) for a in _variables(step.invars)}
    last_reader |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
    equations, end = [], 0
    for (fits, _), group in itertools.groupby(jaxpr.eqns, _grouping):
        end += len(run := list(group))
        results = [a for step in run for a in step.outvars if last_reader.get(a, 0) >= end]
        if not fits:
            equations += [
                with_programs(step, in_kernels) if step.primitive.name in ALL_NESTED else step
                for step in run
            ]
        elif results and _size(run) >= _LEAST_OPERATIONS:
            equations.append(_kernel(jaxpr, run, results))
        else:
            equations += run
    return with_equations(program, equations)


def lower_call(context: Any, *operands: Any, jaxpr: Any, is_kernel: bool) -> Any:
    """A call that XLA does not inline, so that nothing fuses across it."""
    if is_kernel and operands:  # XLA would move a constant inside, and leave its argument unread
        operands = tuple(stablehlo.OptimizationBarrierOp(operands).results)
    results = mlir.core_call_lowering(context, *operands, name="kernel", call_jaxpr=jaxpr)
    call = results[0].owner
    while call.name != "func.call":  # past a note on the result's sharding
        call = call.operands[0].owner
    notes = {"inlineable": "false"} | ({"xla_cpu_small_call": "true"} if is_kernel else {})
    call.attributes["mhlo.frontend_attributes"] = mlir.ir_attribute(notes)
    return results


_call_p = Primitive("kernel")
_call_p.multiple_results = True
_call_p.def_abstract_eval(lambda *_, jaxpr, is_kernel: [a.aval for a in jaxpr.outvars])
mlir.register_lowering(_call_p, lower_call)


def _kernel(jaxpr: Any, run: list, results: list) -> Any:
    """The equation that calls it, in a form that XLA is known to compile.

    XLA aborts on an argument that nothing reads. So an inner call reads them all, and empty ones,
    which XLA would replace, are made inside. A lone result it may split over threads, which a
    kernel cannot start. So there is a spare one.
    """
    made = {a for step in run for a in step.outvars}
    read = dict.fromkeys(a for step in run for a in _variables(step.invars) if a not in made)
    operands = [a for a in read if a.aval.size]
    empties = [_zeros(a.aval).replace(outvars=[a]) for a in read if not a.aval.size]
    spare = _zeros(jax.ShapeDtypeStruct((), bool))
    results = [*results, *spare.outvars]

    def call(body: list, is_kernel: bool) -> Any:
        params = {"jaxpr": part_of(jaxpr, operands, body, results), "is_kernel": is_kernel}
        return run[0].replace(primitive=_call_p, invars=operands, outvars=results, params=params)

    return call([call([*empties, *run, spare], is_kernel=False)], is_kernel=True)


def _zeros(like: Any) -> Any:
    return jax.make_jaxpr(jax.jit(lambda: jnp.zeros(like.shape, like.dtype)))().eqns[0]


def _grouping(step: Any) -> tuple[bool, int]:
    return _fits(step), id(step) if _size([step]) > _LARGE_LOOP else 0


def _fits(step: Any) -> bool:
    name = step.primitive.name
    if name in _ELEMENTWISE:
        result = step.outvars[0].aval
        is_complex = jnp.issubdtype(result.dtype, jnp.complexfloating)
        return result.size <= _MOST_NUMBERS and not is_complex
    if name in _REDUCING:
        operand = step.invars[0].aval
        is_identity = step.params.get("axes") == ()
        return operand.size < _LIBRARY_REDUCTION or operand.dtype.kind in "biu" or is_identity
    if name == "while" and len(step.outvars) == 1:  # a lone result, as in `_kernel`
        return False
    return name in _FITTING and all(all(map(_fits, a.eqns)) for a in programs_in(step))


def _size(run: list) -> int:
    return len(run) + sum(_size(a.eqns) for step in run for a in programs_in(step))


def _variables(atoms: Iterable[Any]) -> Iterable[Any]:
    return (a for a in atoms if not isinstance(a, Literal))
