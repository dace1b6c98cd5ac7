"""Running a function with some of its operations replaced."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

# From an equation to a function of its operands, or to None if it is to stay.
Replace = Callable[[Any], Callable[..., PyTree] | None]


def rewritten(function: Callable[[], PyTree], replace: Replace) -> PyTree:
    """The function's result. Equations inside `jit` and `scan` are offered to `replace` too."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jaxpr_as_fun(_rewrite(closed, replace))()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rewrite(closed: Any, replace: Replace) -> Any:
    def changed(equation: Any) -> Any:
        if (function := replace(equation)) is not None:
            (call,) = jax.make_jaxpr(jax.jit(function))(*(a.aval for a in equation.invars)).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
        if equation.primitive.name not in ("jit", "scan"):
            return equation
        inner = _rewrite(equation.params["jaxpr"], replace)
        return equation.replace(params={**equation.params, "jaxpr": inner})

    return closed.replace(jaxpr=closed.jaxpr.replace(eqns=list(map(changed, closed.eqns))))
