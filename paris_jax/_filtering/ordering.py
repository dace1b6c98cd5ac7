"""An order of the particles in which neighbours are near each other.

It is that of their cells in a grid, which a Hilbert curve visits if there are several dimensions.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from paris_jax._filtering.indexing import order_of
from paris_jax._filtering.particles import Particles
from paris_jax._lowering.fusion import materialize, materialize_on_cpu
from paris_jax._numerics import trees

# The order ignores further coordinates. A curve through more would keep few neighbours together.
MOST_ORDERED = 3
# The grid has so many cells for each particle, so that few share one.
_CELLS_EACH = 2
# The curve is a table in the program, which more bits would make slow to build.
_MOST_CURVE_BITS = 18


def standardized(particles: Particles) -> list[Float[Array, " N"]]:
    """The z-scores of the first coordinates. They are 0 where there is no spread."""
    weights, leaves = particles.weights, jax.tree.leaves(particles.values)
    columns = [a for leaf in leaves for a in leaf.reshape(len(leaf), -1).T[:MOST_ORDERED]]

    def z_scores(x: Array) -> Array:
        offsets = x - jnp.sum(weights * x)
        z = offsets * jax.lax.rsqrt(jnp.sum(weights * offsets**2))
        return jnp.where(jnp.isfinite(z), z, 0)

    return materialize_on_cpu([z_scores(x.astype(weights.dtype)) for x in columns[:MOST_ORDERED]])


def hilbert_order(z_scores: list[Float[Array, " N"]]) -> Int[Array, " N"]:
    size, bits = len(z_scores), (_CELLS_EACH * len(z_scores[0]) - 1).bit_length()
    bits = bits if size == 1 else -(-min(bits, _MOST_CURVE_BITS) // size)
    cells = [_cell(z, 2**bits) for z in z_scores]
    place = materialize(functools.reduce(lambda place, cell: place << bits | cell, cells))
    if size > 1:
        place = trees.take(jnp.asarray(hilbert_curve(size, bits)), place)
    return materialize(order_of(place, 2 ** (bits * size)))


def _cell(z: Float[Array, " N"], count: int) -> Int[Array, " N"]:
    """One of `count` intervals, which hold about equal shares of a bell-shaped law."""
    return jnp.clip((count / 2 * (1 + z / (jnp.abs(z) + 2))).astype(jnp.int32), 0, count - 1)


@functools.cache
def hilbert_curve(size: int, bits: int) -> Int[np.ndarray, " cells"]:
    """Each cell's place on the curve, by the reflections of Skilling (2004)."""
    axes = np.indices((2**bits,) * size, np.int32).reshape(size, -1)
    for level, k in itertools.product(range(bits - 1, 0, -1), range(size)):
        lower, is_set = 2**level - 1, axes[k] >> level & 1
        exchange = np.where(is_set, 0, (axes[0] ^ axes[k]) & lower)
        axes[0] ^= np.where(is_set, lower, exchange)
        axes[k] ^= exchange
    place = digit = np.zeros_like(axes[0])
    for level, k in itertools.product(range(bits - 1, -1, -1), range(size)):
        digit = digit ^ (axes[k] >> level & 1)  # the axes hold the place's Gray code
        place = place << 1 | digit
    return place
