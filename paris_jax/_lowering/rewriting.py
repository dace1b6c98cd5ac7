"""Running a function with some of its operations replaced."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, jaxpr_as_fun
from jaxtyping import PyTree

# The operations that hold a program of their own and are sure to run it, and those that may not.
_SURE = "jit", "scan"
ALL_NESTED = *_SURE, "closed_call", "cond", "while", "remat2", "checkpoint"


class Rewrite(NamedTuple):
    """`replace` takes an equation to a function of its operands, or to None if it is to stay.

    Those inside the operations named by `within` are offered to it too.
    """

    replace: Callable[[Any], Callable[..., PyTree] | None]
    within: tuple[str, ...] = _SURE

    def of(self, program: Any) -> Any:
        return with_equations(program, list(map(self._changed, program.eqns)))

    def _changed(self, equation: Any) -> Any:
        if (function := self.replace(equation)) is not None:
            (call,) = jax.make_jaxpr(jax.jit(function))(*(a.aval for a in equation.invars)).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        is_within = equation.primitive.name in self.within
        return with_programs(equation, self.of) if is_within else equation


def rewritten(function: Callable[[], PyTree], *rewrites: Rewrite) -> PyTree:
    """The function's result, after each of these in turn."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    for rewrite in rewrites:
        closed = rewrite.of(closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(closed)())


def as_function(equation: Any) -> Callable[..., list]:
    """From its operands to a list of its results."""
    primitive = equation.primitive

    def call(*operands: Any) -> list:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        return list(results) if primitive.multiple_results else [results]

    return call


def with_equations(program: Any, equations: list) -> Any:
    """A jaxpr, closed or not. One that does not change keeps its place in JAX's caches."""
    jaxpr = getattr(program, "jaxpr", program)
    if len(equations) == len(jaxpr.eqns) and all(map(operator.is_, equations, jaxpr.eqns)):
        return program
    changed = jaxpr.replace(eqns=equations)
    return changed if jaxpr is program else program.replace(jaxpr=changed)


def part_of(program: Any, operands: list, equations: list, results: list) -> Jaxpr:
    """A jaxpr of some of this one's equations."""
    info = getattr(program, "jaxpr", program).debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], operands, results, equations, debug_info=info)


def programs_in(equation: Any) -> list:
    return jax.tree.leaves(_programs_by_name(equation))


def with_programs(equation: Any, change: Callable[[Any], Any]) -> Any:
    """The equation, with this done to each jaxpr that it holds."""
    new = jax.tree.map(change, _programs_by_name(equation))
    if all(map(operator.is_, jax.tree.leaves(new), programs_in(equation))):
        return equation
    return equation.replace(params=equation.params | new)


def _programs_by_name(equation: Any) -> dict[str, Any]:
    return {k: v for k, v in equation.params.items() if k.endswith(("jaxpr", "branches", "call"))}
