"""Trying a claim about a function on a few numbers, while the function is only being traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, PyTree

from paris_jax._analysis.walking import operations
from paris_jax._numerics import trees
from paris_jax._numerics.keys import as_key, key_kind, raw_words

# Multiples of the ordinary numbers, of both signs and several sizes.
SCALES: Any = np.array([1, -1, 6, -6, 40], np.float32)
# Two values agree to this share of their size, or of the largest beside them.
_TOLERANCE = 2e-3
# A check runs once, so all its time is in compiling.
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}

_found: dict[int, list[np.ndarray] | None] = {}


def spot_check(check: Callable[..., PyTree], *likes: PyTree) -> PyTree | None:
    """Its result on ordinary arguments, or None if it cannot be run, which is never a pass.

    Ordinary numbers also stand in for any traced arrays that it closes over.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        return None
    closed, shapes = jax.make_jaxpr(check, return_shape=True)(*likes)
    arguments = [ordinary(like, k) for k, like in enumerate(closed.in_avals)]
    constants = [
        ordinary(a, k) if trees.is_traced(a) else a
        for k, a in enumerate(closed.consts, len(arguments))
    ]
    if trees.is_traced((constants, arguments)):  # a random key is made by JAX, and so is traced
        return None
    values = (np.asarray(a).tobytes() for a in constants if key_kind(a) is None)
    if (key := hash((_structure(closed.jaxpr), *values))) not in _found:
        run = jax.jit(lambda constants, given: jax.core.eval_jaxpr(closed.jaxpr, constants, *given))
        program = run.lower(constants, arguments).compile(_UNOPTIMISED)
        try:
            _found[key] = jax.device_get(program(constants, arguments))
        except (RuntimeError, ValueError):  # a guard in the user's code refused these numbers
            _found[key] = None
    return (found := _found[key]) and jax.tree.unflatten(jax.tree.structure(shapes), found)


def ordinary(like: Any, start: int = 0) -> Any:
    """Distinct numbers between 0.3 and 0.7, or ones."""
    if (kind := key_kind(like)) is not None:
        return as_key(ordinary(jax.eval_shape(raw_words, like)), kind)
    if not jnp.issubdtype(like.dtype, jnp.floating):
        return np.ones(like.shape, like.dtype)
    turns = np.arange(1, like.size + 1).reshape(like.shape) * 2**0.5 + start * 3**0.5
    return np.asarray(0.3 + 0.4 * (turns % 1), like.dtype)


def agree(found: PyTree, expected: PyTree) -> Array:
    """Wherever `expected` is finite."""

    def close(found: Array, expected: Array) -> Array:
        sizes = jnp.where(jnp.isfinite(expected), jnp.abs(expected), 0)
        allowed = _TOLERANCE * (sizes + _TOLERANCE * jnp.max(sizes, initial=1))
        return ~jnp.isfinite(expected) | (jnp.abs(found - expected) <= allowed)

    return trees.everywhere(close, found, expected)


def _structure(jaxpr: Any) -> tuple:
    """It is equal for two traces of the same code, so that one result serves both."""
    numbers: dict[Any, int] = {}

    def label(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def setting(value: Any) -> Any:
        if hasattr(value, "call_wrapped"):  # a derivative rule, which is made anew each time
            return None
        if not hasattr(value, "eqns"):
            return value
        inner = getattr(value, "jaxpr", value)
        return tuple(map(label, (*inner.constvars, *inner.invars, *inner.outvars)))

    steps = (
        (
            a.primitive,
            *map(label, (*a.invars, *a.outvars)),
            *map(setting, jax.tree.leaves(a.params)),
        )
        for a in operations(jaxpr)
    )
    return setting(jaxpr), *steps
