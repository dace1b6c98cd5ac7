"""The last lines of an M-step."""

from collections.abc import Collection
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

Module = TypeVar("Module", bound=eqx.Module)

# A difference of moments is off by a few roundings of them. This many leave it a digit.
_LEAST_ROUNDINGS = 30


def significant(variance: Array, second_moment: Array) -> Array:
    """The variance, or NaN, which rejects the update, if rounding has eaten it."""
    rounding = jnp.finfo(variance.dtype).eps * second_moment
    return jnp.where(variance > _LEAST_ROUNDINGS * rounding, variance, jnp.nan)


def updated(model: Module, frozen: Collection[str], **values: Array) -> Module:
    """The model with new values in those of the named fields that are not frozen."""
    names = [name for name in values if name not in frozen]
    new = [values[name] for name in names]
    return eqx.tree_at(lambda m: [getattr(m, name) for name in names], model, new)
