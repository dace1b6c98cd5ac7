"""The random numbers that move N particles. `quasi_random.py` overrides them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from paris_jax._lowering.fusion import materialize
from paris_jax._numerics import trees
from paris_jax._numerics.bits import open_uniform, random_bits, shuffled
from paris_jax._numerics.keys import Seed, particle_keys
from paris_jax.distributions._any_law import draw

# From a parent, which is None at the first step, to the law of its child.
LawOf = Callable[[PyTree], Any]


class Noise(NamedTuple):
    seed: Seed
    size: int
    dtype: DTypeLike

    def children(self, law_of: LawOf, parents: PyTree, method: str | None) -> PyTree:
        """`method` is the model's that gives the law, or None if these draws matter little."""
        keys = particle_keys(self.seed, self.size)
        draws = jax.vmap(lambda key, parent: draw(law_of(parent), key))(keys, parents)
        return materialize(trees.cast_floats(draws, self.dtype))

    def normals(self, width: int) -> Float[Array, "N width"]:
        """Standard normal rows. A column has about one in each stratum, which halves the error."""
        strata, num_strata = shuffled(random_bits(self.seed, (2,), stream=1), width, self.size)
        within = open_uniform(random_bits(self.seed, strata.shape, stream=2)).astype(self.dtype)
        below = strata.astype(self.dtype) + within
        above = (num_strata - strata).astype(self.dtype) - within
        deviates = ndtri(jnp.minimum(below, above) / num_strata)
        return materialize(jnp.where(below < above, deviates, -deviates)).T
