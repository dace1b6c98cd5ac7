"""Running a function with some of its operations replaced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

# The operations that hold a program of their own and are sure to run it, and those that may not.
_SURE = "jit", "scan"
ALL_NESTED = *_SURE, "cond", "while", "remat2", "checkpoint"


class Rewrite(NamedTuple):
    """`replace` takes an equation to a function of its operands, or to None if it is to stay.

    Those inside the operations named by `within` are offered to it too.
    """

    replace: Callable[[Any], Callable[..., PyTree] | None]
    within: tuple[str, ...] = _SURE

    def of(self, program: Any) -> Any:
        """A jaxpr, closed or not. One that does not change keeps its place in JAX's caches."""
        jaxpr = getattr(program, "jaxpr", program)
        equations = list(map(self._changed, jaxpr.eqns))
        if all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True)):
            return program
        changed = jaxpr.replace(eqns=equations)
        return changed if jaxpr is program else program.replace(jaxpr=changed)

    def _changed(self, equation: Any) -> Any:
        if (function := self.replace(equation)) is not None:
            (call,) = jax.make_jaxpr(jax.jit(function))(*(a.aval for a in equation.invars)).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        if equation.primitive.name not in self.within:
            return equation
        inner = {k: v for k, v in equation.params.items() if k.endswith(("jaxpr", "branches"))}
        new = jax.tree.map(self.of, inner)
        if all(map(lambda a, b: a is b, *map(jax.tree.leaves, (new, inner)))):
            return equation
        return equation.replace(params=equation.params | new)


def rewritten(function: Callable[[], PyTree], *rewrites: Rewrite) -> PyTree:
    """The function's result, after each of these in turn."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    for rewrite in rewrites:
        closed = rewrite.of(closed)
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(closed)())
