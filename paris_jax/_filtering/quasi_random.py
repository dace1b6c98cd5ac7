"""Sequential quasi-Monte Carlo (Gerber and Chopin 2015): particles that cover their law evenly.

The parents are put in order (`ordering.py`). Child i of N then takes the point

    ((i + U) / N,  i α₁ + V₁ mod 1,  ...,  i α_d + V_d mod 1)

of a lattice with uniform shifts U and V. Its first coordinate picks the parent, which is systematic
resampling, and the others move it, through inverse distribution functions. Each point is uniform,
so the likelihood is unbiased whatever the order.

Most of the error that remains is in the tails, where a few particles stand for a long stretch. So
parents are chosen from a wider law than the filter's, and their children's weights undo that.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from paris_jax._filtering.noise import LawOf, Noise
from paris_jax._lowering.fusion import materialize
from paris_jax._numerics import trees
from paris_jax._numerics.bits import open_uniform, random_bits, shuffled
from paris_jax.distributions._quantiles import NoQuantiles, from_uniforms, normal_quantile

# A parent's chance is multiplied by exp(z² / 3), which triples the variance of a bell-shaped cloud
# and costs a quarter of its effective size. The cap keeps heavy tails from taking every child.
_WIDENING, _MOST_LOG_TILT = 1 / 3, 4.0


def log_tilt(z_scores: list[Float[Array, " N"]]) -> Float[Array, " N"]:
    """Toward the tails. Each of several coordinates gets less, so that the cost stays the same."""
    squares = jnp.asarray(sum(z**2 for z in z_scores))
    return jnp.minimum(_WIDENING / math.sqrt(len(z_scores)) * squares, _MOST_LOG_TILT)


class Lattice(Noise):
    def children(self, law_of: LawOf, parents: PyTree, method: str | None) -> PyTree:
        parent = jax.tree.map(lambda leaf: leaf[0], parents)
        try:
            width = num_uniforms(lambda: law_of(parent))
        except NoQuantiles as error:
            if parents is None or method is None:  # the first step alone costs next to nothing
                return super().children(law_of, parents, method)
            raise ValueError(
                f"`quasi_random`=True needs an inverse distribution function, but `{method}` "
                f"returns {error}, which has none. Leave `quasi_random` out, or, if the law is "
                "your own and has a density, give it icdf(uniform)."
            ) from None

        def child(point: Float[Array, " width"], parent: PyTree) -> PyTree:
            coordinates = iter(point)

            def uniforms(shape: tuple[int, ...]) -> Array:
                return jnp.array([next(coordinates) for _ in np.ndindex(shape)]).reshape(shape)

            return from_uniforms(law_of(parent), uniforms)

        draws = jax.vmap(child, (1, 0))(self.points(width), parents)
        return materialize(trees.cast_floats(draws, self.dtype))

    def normals(self, width: int) -> Float[Array, "N width"]:
        return materialize(normal_quantile(self.points(width))).T

    def points(self, width: int) -> Float[Array, "width N"]:
        """Words of 32 bits wrap round as numbers mod 1 do."""
        steps = np.round(2.0**32 * _golden_steps(width)).astype(np.uint32)[:, None]
        words = steps * jnp.arange(self.size, dtype=jnp.uint32) + random_bits(self.seed, (width, 1))
        # Folding (Hickernell 2002) joins the law's two tails, between which a lattice would jump.
        folded = jnp.where(words < np.uint32(2**31), words, ~words) << 1
        return open_uniform(folded).astype(self.dtype)


class LatinHypercube(Lattice):
    """For parents in no order, which a lattice would move alike at every step."""

    def points(self, width: int) -> Float[Array, "width N"]:
        strata, num_strata = shuffled(random_bits(self.seed, (2,), stream=1), width, self.size)
        within = open_uniform(random_bits(self.seed, strata.shape, stream=2))
        points, least = (
            ((strata + within) / num_strata).astype(self.dtype),
            jnp.finfo(self.dtype).eps,
        )
        return jnp.clip(points, least, 1 - least)  # nearer the ends, a quantile rounds to infinity


def num_uniforms(make_law: Callable[[], Any]) -> int:
    """How many a draw takes. It raises `NoQuantiles` if none will do."""
    shapes: list[tuple[int, ...]] = []

    def uniforms(shape: tuple[int, ...]) -> Array:
        shapes.append(shape)
        return jnp.full(shape, 0.5)

    jax.eval_shape(lambda: from_uniforms(make_law(), uniforms))
    return sum(map(math.prod, shapes))


def _golden_steps(size: int) -> Float[np.ndarray, " size"]:
    """α: the powers of 1 / φ, where φ ** (size + 1) = φ + 1. For one, φ is the golden ratio."""
    root = np.abs(max(np.roots([1, *[0] * (size - 1), -1, -1]), key=np.real))
    return root ** -np.arange(1.0, size + 1)
