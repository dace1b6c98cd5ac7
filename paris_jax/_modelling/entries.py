"""The entries of a model's parameters as one vector, in the order of its table."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import Leaf, describe_leaves, with_leaves
from paris_jax._numerics import trees

Entries = Float[np.ndarray, " entries"]


def parameters_of(model: StateSpaceModel) -> list[Leaf]:
    return [leaf for leaf in describe_leaves(model) if leaf.is_parameter]


def joined(arrays: list[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(array)) for array in arrays])


def entries_of(model: StateSpaceModel) -> Entries:
    return joined([leaf.value for leaf in parameters_of(model)]).astype(float)


def with_entries(model: StateSpaceModel, entries: Float[Any, " entries"]) -> StateSpaceModel:
    """The model with these in place of its parameters, in its own precision."""
    ends = np.cumsum([math.prod(np.shape(leaf.value)) for leaf in parameters_of(model)])
    pieces = iter(trees.library_of(entries).split(entries, ends))

    def value(leaf: Leaf) -> Any:
        return jnp.asarray(next(pieces).astype(leaf.value.dtype).reshape(leaf.value.shape))

    leaves = describe_leaves(model)
    return with_leaves(model, [value(leaf) if leaf.is_parameter else leaf.value for leaf in leaves])
