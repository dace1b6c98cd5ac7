"""Whether rounding spoils the small moves of a large state, as of a map coordinate or a charge.

A sum x + move is off by up to half the spacing of the floats at x, and by the same amount at every
step if the move is steady. That builds up until the state forgets it or the filter corrects it:

    bias = spacing / 4 · min(steps so far, 1 / (1 - slope), noise² / the filter's variance)

It matters if it is not small beside the noise through which that coordinate is seen. Where only the
filter's corrections are rounded, the errors have random signs, and build up as the root of that.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._analysis.walking import is_solver
from paris_jax._lowering.rewriting import ALL_NESTED, Rewrite, as_function, rewritten
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax.distributions._any_law import draw, gaussian_form, parts_of

# In units of the noise. So large a bias costs 0.1 nats in a thousand steps.
_MOST_BIAS = 1 / 64
# Slopes are differences over so many spacings, and noises are spreads of so many draws.
_SPACINGS, _NUM_DRAWS = 4096, 8


def loses_moves(
    model: StateSpaceModel,
    x: PyTree,
    variance: PyTree,
    inputs: Callable[[], PyTree],
    num_steps: Array,
) -> Bool[Array, ""]:
    """At the filter's mean `x`, for any of the inputs, which are fetched only if need be."""
    floats, rest = eqx.partition(x, is_float := jax.tree.map(trees.is_float, x))
    (level, unravel), variances = (
        ravel_pytree(floats),
        ravel_pytree(eqx.filter(variance, is_float))[0],
    )
    spacings, num_steps = jnp.finfo(level.dtype).eps * jnp.abs(level), num_steps.astype(level.dtype)

    def flat(tree: PyTree) -> Array:
        return ravel_pytree(trees.cast(tree, level.dtype))[0]

    def centre(u: PyTree) -> Array:
        laws = parts_of(model.transition(x, u))
        parts = [(gaussian_form(a) or [draw(a, jax.random.key(0))])[0] for a in laws]
        return flat(eqx.filter(parts, trees.is_float))

    def draws(u: PyTree, shift: Array, seed: Array) -> Array:
        at, keys = eqx.combine(unravel(level + shift), rest), jax.random.split(jax.random.key(seed))
        later = eqx.filter(draw(model.transition(at, u), keys[0]), is_float)
        return flat((later, draw(model.emission(at, u), keys[1])))

    def is_spoilt(u: PyTree) -> Array:
        shifts, seeds = (
            jnp.vstack([0 * level, jnp.diag(_SPACINGS * spacings)]),
            jnp.arange(_NUM_DRAWS),
        )
        found = jax.vmap(jax.vmap(draws, (None, None, 0)), (None, 0, None))(u, shifts, seeds)
        slopes = (found[1:] - found[0]).mean(1) / (_SPACINGS * spacings[:, None])
        noises = (found[0] - found[0, 0]).std(0)
        others = (noises > 0) & ~jnp.eye(len(level), len(noises), dtype=bool)
        sharpness = jnp.max(jnp.abs(slopes) / noises, axis=1, where=others, initial=0)
        memory = jnp.minimum(num_steps, 1 / jnp.maximum(1 - jnp.diag(slopes), 0))
        memory = jnp.maximum(jnp.minimum(memory, 1 / (sharpness**2 * variances)), 1)
        is_rounded = rewritten(lambda: centre(u), _SHOWING_ROUNDING) != centre(u)
        steps = jnp.where(is_rounded, memory, jnp.sqrt(memory) * (variances > 0))
        return jnp.any(spacings / 4 * steps * sharpness > _MOST_BIAS)

    def is_any_spoilt() -> Array:
        count = len(next(iter(jax.tree.leaves(us := inputs())), [0]))
        return jax.vmap(is_spoilt, axis_size=count)(us).any()

    # Whatever the noise, the bias is at most this share of it. As a rule that settles the matter.
    most = spacings / 4 * jnp.sqrt(num_steps / variances)
    return jax.lax.cond(jnp.any(most > _MOST_BIAS), is_any_spoilt, lambda: False)


def _showing_rounding(equation: Any) -> Callable[..., list] | None:
    """A sum that is not exact is moved far enough to show in what follows from it."""
    name, call = equation.primitive.name, as_function(equation)

    def is_inexact(*operands: Array) -> Any:
        if name == "dot_general":  # it has two terms or more
            return call(*((a != 0).astype(a.dtype) for a in operands))[0] > 1
        if name in ("add", "sub"):
            first, second = operands[0], operands[1] if name == "add" else -operands[1]
            total = first + second
            return (total - first != second) | (total - second != first)
        return True

    def shown(*operands: Array) -> list:
        def moved(result: Float[Array, "..."]) -> Array:
            return jnp.where(is_inexact(*operands), result * 1.001, result)

        return trees.map_floats(moved, call(*operands))

    return shown if name in ("add", "sub", "dot_general") or is_solver(equation) else None


_SHOWING_ROUNDING = Rewrite(_showing_rounding, ALL_NESTED)
