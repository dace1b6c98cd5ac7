"""Whether a function jumps, as at a threshold. A kink is no jump."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from paris_jax._analysis.spot_checks import spot_check
from paris_jax._analysis.walking import CALLS, Reading, is_solver, name_of, read
from paris_jax._numerics.linalg import CONTINUOUS_SCOPE

_JUMPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"}
# JAX's functions that compare numbers only to pivot, or to choose a formula for the same value.
# fmt: off
_CONTINUOUS = {
    "celu", "det", "elu", "erfcx", "expm", "hard_tanh", "interp", "inv", "leaky_relu",
    "log_ndtr", "log_softmax", "lu", "lu_solve", "pinv", "selu", "slogdet", "solve", "sparse_plus",
}
# fmt: on

# The search for a jump: its lines, and their ends, which lie evenly in asinh up to 600,000. Each
# piece is cut in so many parts, so many times over, which stays well above float32's rounding.
_NUM_LINES, _ENDS = 6, np.sinh(np.linspace(-14, 14, 225))
_NUM_PARTS, _NUM_ROUNDS = 16, 3
# A jump is at least this large, and so many times the rise over the parts beside it.
_LEAST_JUMP, _CONTRAST = 1e-3, 30
# It has moved if a change of the first argument by this share leaves less than that share of it.
_NUDGE = 0.05


def is_continuous_call(equation: Any) -> bool:
    if equation.primitive.name not in CALLS:
        return False
    return name_of(equation).removeprefix("_") in _CONTINUOUS or is_solver(equation)


def is_declared_continuous(equation: Any) -> bool:
    return any(scope.name == CONTINUOUS_SCOPE for scope in equation.source_info.name_stack.stack)


def is_jump(equation: Any) -> bool:
    """Whether it compares or rounds. A test for equality only guards a single point."""
    name, result = equation.primitive.name, equation.params.get("new_dtype", float)
    return name in _JUMPS or not jnp.issubdtype(result, jnp.inexact)


def may_jump(function: Callable[..., PyTree], *likes: PyTree) -> bool:
    """Whether it compares or rounds what depends on all its arguments."""
    every = 2 ** len(likes) - 1  # a level has a bit for each argument, and one more for a jump

    def level(equation: Any, levels: list[int]) -> int:
        found = functools.reduce(operator.or_, levels)
        if found == every and is_jump(equation) and not is_declared_continuous(equation):
            return 2 * every + 1
        return 0 if found <= every and equation.outvars[0].aval.dtype == bool else found

    reading = Reading(every, level, is_continuous_call, operator.or_)
    return read(reading, function, *likes).level > every


def has_moving_jump(function: Callable[[PyTree, PyTree], PyTree], point: PyTree, x: PyTree) -> bool:
    """Whether it jumps as `x` passes a place that depends on `point`.

    Its operations must allow that, and a search along some lines must then find such a place.
    """
    if not may_jump(function, point, x):
        return False
    (vector, as_point), (place, as_x) = ravel_pytree(point), ravel_pytree(x)

    def flat(vector: Array, place: Array) -> Array:
        leaves = jax.tree.leaves(function(as_point(vector), as_x(place)))
        return jnp.concatenate([jnp.ravel(a).real.astype(place.dtype) for a in leaves])

    found = spot_check(functools.partial(_finds_moving_jump, flat), vector, place)
    return found is None or bool(found)


def _finds_moving_jump(function: Callable[..., Array], point: Array, like: Array) -> Array:
    lines = np.random.default_rng(0).normal(size=(_NUM_LINES, 2, len(like))).astype(like.dtype)
    nudged = point * (1 + _NUDGE * jnp.cos(jnp.arange(len(point), dtype=point.dtype)))

    def rises(point: Array, line: Array, ts: Array) -> Array:
        values = jax.vmap(lambda t: jnp.arcsinh(function(point, line[0] + t * line[1])))(ts)
        steps = jnp.abs(jnp.diff(values, axis=0))
        return jnp.max(jnp.where(jnp.isfinite(steps), steps, 0), axis=1)

    def search(line: Array, ends: Array) -> Array:
        def narrow(ends: Array, _: None) -> tuple[Array, Array]:
            ts = jnp.linspace(ends[0], ends[1], _NUM_PARTS + 1)
            parts = rises(point, line, ts)
            odd = jnp.argmax(jnp.abs(parts - jnp.median(parts)))
            is_jump = parts[odd] > _LEAST_JUMP + _CONTRAST * jnp.median(parts)
            return jax.lax.dynamic_slice(ts, (odd,), (2,)), is_jump * parts[odd]

        ends, sizes = jax.lax.scan(narrow, ends, length=_NUM_ROUNDS)
        return rises(nudged, line, ends)[0] < _NUDGE * sizes[-1]

    pieces: Any = np.column_stack([_ENDS[:-1], _ENDS[1:]]).astype(like.dtype)
    return jnp.any(jax.lax.map(lambda line: jax.vmap(search, (None, 0))(line, pieces), lines))
