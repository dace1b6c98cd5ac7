"""Whether the custom derivative rules in a model's code are the derivatives of its values.

A straight-through rule is not. The rules are obeyed all the same, so a result that rests on one
is refused. The laws' derivatives are held against differences, at states that the model visits.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from paris_jax._analysis.derivatives import with_safe_roots
from paris_jax._analysis.spot_checks import ordinary
from paris_jax._analysis.walking import CUSTOM_RULES, holds, is_solver, operations
from paris_jax._modelling.densities import arrays_of
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax.distributions import Diffusion
from paris_jax.distributions._any_law import draw, parts_of
from paris_jax.distributions._protocol import BuiltIn

WRONG_RULE = (
    "A custom_jvp or custom_vjp rule in the model is not the derivative of its values, as a "
    "straight-through rule is not. Remove it, or use pj.fit without a smoother, which then takes "
    "no derivative."
)
# The half-width of a difference, and the share by which a derivative may miss it.
_STEP, _TOLERANCE = 0.01, 0.05
# The share of a value by which a solver with loose tolerances may be off.
_SOLVER_ERROR = 1e-4


def has_custom_rules(model: StateSpaceModel, u: PyTree) -> bool:
    return holds(_program(model, u), *CUSTOM_RULES)


def calls_solver(model: StateSpaceModel, u: PyTree) -> bool:
    return any(map(is_solver, operations(_program(model, u))))


def rules_miss(
    model: StateSpaceModel, xs: PyTree, us: PyTree, in_parameters: bool
) -> Bool[Array, ""]:
    """At two or more of these states and inputs, so that one that is near a kink does not count."""
    program, dtype = _program(model, jax.tree.map(lambda a: a[0], us)), working_dtype(model)
    precision = _SOLVER_ERROR if holds(program, "while") else 4 * jnp.finfo(dtype).eps
    obeys_stops = holds(program, "stop_gradient")

    def misses(x: PyTree, u: PyTree) -> Array:
        moving, rest = eqx.partition((model, x), (in_parameters and trees.is_float, trees.is_float))
        leaves, layout = jax.tree.flatten(moving)

        def along(t: Array, which: Array) -> Array:
            moved = (a * (1 + t * (which == k) * ordinary(a, k)) for k, a in enumerate(leaves))
            there = eqx.combine(jax.tree.unflatten(layout, moved), rest)
            return _laws(there[0], there[1], u, (model, x))

        def in_leaf(which: Array) -> Array:
            ts = jnp.array([0, _STEP, -_STEP], dtype)
            (values, above, below), slopes = jax.vmap(
                lambda t: jax.jvp(with_safe_roots(lambda t: along(t, which)), (t,), (ts[1],))
            )(ts)
            # By the mean value theorem, the rise lies among the slopes, kinks and all.
            rise, bend = (above - below) / 2, jnp.abs(above + below - 2 * values)
            miss = jnp.maximum(rise - slopes.max(0), slopes.min(0) - rise)
            is_stopped = obeys_stops & jnp.all(slopes == 0)
            # A value may be the difference of terms as large as the state.
            level = jnp.abs(values) + jnp.max(jnp.abs(ravel_pytree(moving[1])[0]), initial=0)
            is_wrong = miss > _TOLERANCE * jnp.abs(rise) + bend + precision * level
            return jnp.any(is_wrong) & ~is_stopped

        return jnp.any(jax.vmap(in_leaf)(jnp.arange(len(leaves))))

    return jnp.sum(jax.vmap(misses)(xs, us)) >= 2


def _laws(model: StateSpaceModel, x: PyTree, u: PyTree, drawn_at: tuple) -> Array:
    """Their arrays; and for a law that is not ours, its density at a fixed draw."""

    def parts(model: StateSpaceModel, x: PyTree) -> list[Any]:
        laws = model.initial(u), model.transition(x, u), model.emission(x, u)
        return [part for law in laws for part in parts_of(law)]

    found = [arrays_of(own := parts(model, x))]
    found += [a.coefficients() for a in own if isinstance(a, Diffusion)]
    foreign = [
        k for k, a in enumerate(own) if hasattr(a, "log_prob") and not isinstance(a, BuiltIn)
    ]
    if foreign:
        fixed = parts(*drawn_at)
        found += [own[k].log_prob(draw(fixed[k], jax.random.key(0))) for k in foreign]
    return ravel_pytree(trees.cast(eqx.filter(found, trees.is_float), working_dtype(model)))[0]


def _program(model: StateSpaceModel, u: PyTree) -> Any:
    x = state_like(model, u)
    return eqx.filter_make_jaxpr(lambda model, x: _laws(model, x, u, (model, x)))(model, x)[0]
