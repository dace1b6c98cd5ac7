"""Moving particles, and the factor by which each move changes a weight."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from paris_jax._core import trees
from paris_jax._core.fusion import materialize
from paris_jax._core.keys import Seed, particle_keys
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax.distributions._protocol import draw, observed_log_prob, state_log_prob

# What each kind of filter needs of the model.
PROPOSALS = {"bootstrap": (), "guided": ("proposal",), "auxiliary": ("log_lookahead",)}


class Moves(NamedTuple):
    values: PyTree
    log_gains: Float[Array, " N"]
    unguided: PyTree  # draws that ignore the observation, for when it is missing or impossible


def check_offered(model: StateSpaceModel, proposal: str) -> None:
    for method in PROPOSALS[proposal]:
        if not hasattr(model, method):
            raise ValueError(
                f"`proposal`={proposal!r} needs the method {method}(x, y, u), which "
                f"{type(model).__name__} lacks. Add it, or use proposal='bootstrap'."
            )


def move(
    seed: Seed,
    model: StateSpaceModel,
    prior: Callable[[PyTree], Any],
    guide: Callable[[PyTree], Any] | None,
    parents: PyTree,
    num_particles: int,
    y: PyTree,
    u: PyTree,
) -> Moves:
    """Draw a child of each parent from `guide(parent)`, or from `prior(parent)` without one."""
    dtype = working_dtype(model)

    def draw_all(law_of: Callable[[PyTree], Any]) -> PyTree:
        # Of the guided and the unguided draws only one set is kept, so they can share keys.
        keys = particle_keys(seed, num_particles)
        draws = jax.vmap(lambda key, parent: draw(law_of(parent), key))(keys, parents)
        return materialize(trees.cast_floats(draws, dtype))

    def log_gain(parent: PyTree, x: PyTree) -> Float[Array, ""]:
        gain = observed_log_prob(model.emission(x, u), y)
        if guide is not None:
            gain += state_log_prob(prior(parent), x) - state_log_prob(guide(parent), x)
        return jnp.asarray(gain, dtype)

    unguided = draw_all(prior)
    values = unguided if guide is None else trees.cast_like(draw_all(guide), unguided)
    return Moves(values, jax.vmap(log_gain)(parents, values), unguided)
