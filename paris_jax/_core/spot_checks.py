"""Trying a claim about a function on a few numbers, while the function is only being traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from paris_jax._core import trees
from paris_jax._core.keys import as_key, key_kind, raw_words

# Multiples of the ordinary numbers, of both signs and several sizes.
SCALES: Any = np.array([1, -1, 6, -6, 40], np.float32)
# Two values agree to this share of their size, or of the largest beside them.
_TOLERANCE = 2e-3
# A check runs once, so all its time is in compiling.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}

# From a function of flat arrays, and ordinary arguments for it, to what was found.
Check = Callable[[Callable[..., list[Array]], list[Array]], PyTree]
_found: dict[tuple, PyTree] = {}


def spot_check(check: Check, closed: ClosedJaxpr, keep_constants: bool = False) -> PyTree | None:
    """The check's result, or None where nothing can be run, as inside `shard_map`.

    Ordinary numbers stand in for the floats that the function closes over, as those may be traced,
    or so large that rounding would hide the answer. One result serves all that print alike.
    """
    if jax.sharding.get_abstract_mesh().manual_axes or "callback" in (text := str(closed.jaxpr)):
        return None
    kept = [a for a in closed.consts if keep_constants and not trees.is_traced(a)]
    values = tuple(np.asarray(a).tobytes() for a in kept if key_kind(a) is None)
    if (key := (check, hash((text, values)))) not in _found:
        constants = [
            ordinary(a, k)
            if trees.is_traced(a) or (trees.is_float(a) and not keep_constants)
            else a
            for k, a in enumerate(closed.consts, len(closed.in_avals))
        ]

        def run(constants: list, arguments: list) -> PyTree:
            return check(lambda *a: jax.core.eval_jaxpr(closed.jaxpr, constants, *a), arguments)

        given = constants, [ordinary(like, k) for k, like in enumerate(closed.in_avals)]
        if trees.is_traced(given):  # a random key is made by JAX, and so is traced
            return None
        program = jax.jit(run).lower(*given).compile(_UNOPTIMISED)
        _found[key] = jax.device_get(program(*given))
    return _found[key]


def ordinary(like: Any, start: int = 0) -> Any:
    """Distinct numbers between 0.3 and 0.7, or ones."""
    if (kind := key_kind(like)) is not None:
        return as_key(ordinary(jax.eval_shape(raw_words, like)), kind)
    if not jnp.issubdtype(like.dtype, jnp.floating):
        return np.ones(like.shape, like.dtype)
    turns = np.arange(1, like.size + 1).reshape(like.shape) * 2**0.5 + start * 3**0.5
    return np.asarray(0.3 + 0.4 * (turns % 1), like.dtype)


def at_scales(function: Callable[[list], PyTree], arguments: list, scales: Any) -> PyTree:
    """Its values at multiples of the arguments, on a leading axis."""
    return jax.vmap(
        lambda k: function(trees.map_floats(lambda a: k.astype(a.dtype) * a, arguments))
    )(scales)


def agree(found: PyTree, expected: PyTree, tolerance: float = _TOLERANCE) -> Array:
    """Wherever `expected` is finite."""

    def close(found: Array, expected: Array) -> Array:
        sizes = jnp.where(jnp.isfinite(expected), jnp.abs(expected), 0)
        allowed = tolerance * (sizes + tolerance * jnp.max(sizes, initial=1))
        return ~jnp.isfinite(expected) | (jnp.abs(found - expected) <= allowed)

    return trees.everywhere(close, found, expected)
