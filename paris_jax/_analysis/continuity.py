"""Whether the derivative of a simulation is that of its law.

It is if each draw moves continuously. A kink does no harm. That is read from the operations, as
trials could miss a threshold, and the derivative is then held against differences.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree

from paris_jax._analysis.derivatives import with_safe_roots
from paris_jax._analysis.jumps import is_continuous_call, is_declared_continuous, is_jump
from paris_jax._analysis.spot_checks import spot_check
from paris_jax._analysis.walking import CALLS, CUSTOM_RULES, Fact, Reading, holds, name_of, overall
from paris_jax._numerics.keys import user_key

# Samplers that compare numbers, yet give the derivative of a quantile.
_SAMPLERS = "draw_gamma", "_truncated_normal"
_KEEP_A_PEAK = "max", "broadcast_in_dim", "select_n"
# The draws and directions of the numerical check, and the half-width of its differences.
_NUM_DRAWS, _NUM_DIRECTIONS, _STEP = 256, 4, 0.01
# A derivative may miss a difference by this share, and by so many of that difference's errors.
_TOLERANCE, _ERRORS = 0.1, 5


def why_not_pathwise(
    simulate: Callable[[PyTree, PRNGKeyArray], PyTree], like: PyTree
) -> str | None:
    """In words, why draws have no such derivative in the floats `like`; or None if they have."""
    vector, unravel = ravel_pytree(like)

    def flat(vector: Array, seed: Array) -> Array:
        leaves = jax.tree.leaves(simulate(unravel(vector), user_key(seed)))
        return jnp.concat([vector[:0], *(jnp.ravel(a).astype(vector.dtype) for a in leaves)])

    closed = jax.make_jaxpr(flat)(vector, np.zeros(2, np.uint32))
    reading = Reading(1, functools.partial(_level, {}, set()), _is_taken_whole)
    if (found := overall(closed, [Fact(1), Fact(0)], reading)).level > 1:
        place = found.place and f" (at {found.place})"
        return f"draws counts, rounds, has a threshold or stops a gradient{place}"
    misses = spot_check(functools.partial(_misses_differences, flat), vector)
    if misses is None and holds(closed, *CUSTOM_RULES):
        return "has a custom derivative rule that could not be held against its differences"
    return "has a derivative that does not agree with its differences" if misses else None


def _is_taken_whole(equation: Any) -> bool:
    return name_of(equation) in ("_where", *_SAMPLERS) or is_continuous_call(equation)


def _level(compared: dict[Any, set], peaks: set, equation: Any, levels: list[float]) -> float:
    """0 for a constant, 1 for what is continuous, and infinity for what may jump."""
    name, operands = name_of(equation), list(map(_identity, equation.invars))
    if name in ("lt", "le", "gt", "ge"):
        compared[equation.outvars[0]] = set(operands)
    # A softmax stops the gradient of its largest entry, which cancels.
    if name == "reduce_max" or (name in _KEEP_A_PEAK and peaks.intersection(operands)):
        peaks.update(equation.outvars)
    if name == "_where":
        # Choosing between the two sides of a comparison is a clip. NaN marks a bad argument.
        is_smooth = compared.get(operands[0]) == set(operands[1:]) or "nan" in operands
        return max(levels[is_smooth:])
    if name in ("eq", "ne", "is_finite") and max(levels) == 1:
        return 0  # a guard at a single point
    is_whole = any(not jnp.issubdtype(a.aval.dtype, jnp.inexact) for a in equation.outvars)
    jumps = is_jump(equation) or (is_whole and equation.primitive.name not in CALLS)
    jumps |= name == "stop_gradient" and operands[0] not in peaks
    return math.inf if jumps and not is_declared_continuous(equation) else max(levels)


def _identity(operand: Any) -> Any:
    is_number = isinstance(operand, Literal)
    return str(np.asarray(operand.val, np.float32) + 0) if is_number else operand


def _misses_differences(function: Callable[..., Array], point: Array) -> Array:
    """In the mean over draws: a gamma draw follows its derivative only so."""
    rng = np.random.default_rng(0)
    seeds = rng.integers(2**32, size=(_NUM_DRAWS, 2), dtype=np.uint32)
    steps = np.array([1, -1, 0.5, -0.5], point.dtype) * _STEP

    def along(direction: Array) -> Array:
        def draws(t: Array) -> Array:
            return jax.vmap(lambda seed: function(point + t * direction, seed))(seeds)

        values, slopes = jax.jvp(with_safe_roots(draws), (0 * steps[0],), (steps[0] / _STEP,))
        above, below, near_above, near_below = jax.vmap(draws)(steps)
        wide, narrow = (above - below) / (2 * _STEP), (near_above - near_below) / _STEP
        rounding = jnp.finfo(point.dtype).eps * jnp.abs(values).mean(0) / _STEP
        error = (wide - slopes).std(0) / _NUM_DRAWS**0.5 + jnp.abs(wide - narrow).mean(0) + rounding
        allowed = _TOLERANCE * (jnp.abs(wide) + jnp.abs(slopes)).mean(0) + _ERRORS * error
        return jnp.any(jnp.abs((wide - slopes).mean(0)) > allowed)

    directions = rng.uniform(-1, 1, (_NUM_DIRECTIONS, len(point))).astype(point.dtype)
    return jnp.any(jax.lax.map(along, directions))
