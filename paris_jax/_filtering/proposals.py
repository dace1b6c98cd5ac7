"""Moving particles, and the factor by which each move changes a weight."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from paris_jax._core import trees
from paris_jax._core.fusion import materialize
from paris_jax._core.keys import Seed, particle_keys
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax.distributions._any_law import draw, observed_log_prob, state_log_prob

# What each kind of filter needs of the model.
PROPOSALS = {"bootstrap": (), "guided": ("proposal",), "auxiliary": ("log_lookahead",)}


class Laws(NamedTuple):
    """From a parent to the law of its child: the model's own, and one that has seen y."""

    prior: Callable[[PyTree], Any]
    guide: Callable[[PyTree], Any] | None


def check_offered(model: StateSpaceModel, proposal: str) -> None:
    for method in PROPOSALS[proposal]:
        if not hasattr(model, method):
            raise ValueError(
                f"`proposal`={proposal!r} needs the method {method}(x, y, u), which "
                f"{type(model).__name__} lacks. Add it, or use proposal='bootstrap'."
            )


def draw_children(
    seed: Seed, law_of: Callable[[PyTree], Any], parents: PyTree, size: int, dtype: DTypeLike
) -> PyTree:
    keys = particle_keys(seed, size)
    draws = jax.vmap(lambda key, parent: draw(law_of(parent), key))(keys, parents)
    return materialize(trees.cast_floats(draws, dtype))


def log_gains(
    model: StateSpaceModel, laws: Laws, parents: PyTree, children: PyTree, y: PyTree, u: PyTree
) -> Float[Array, " N"]:
    def log_gain(parent: PyTree, x: PyTree) -> Float[Array, ""]:
        gain = observed_log_prob(model.emission(x, u), y)
        if laws.guide is not None:
            gain += state_log_prob(laws.prior(parent), x) - state_log_prob(laws.guide(parent), x)
        return jnp.asarray(gain, working_dtype(model))

    return jax.vmap(log_gain)(parents, children)
