"""Random words for indices and for rejection, of which a step needs tens for each particle.

Each word is a counter hashed under a 64-bit seed, which is itself fresh Philox output at every
step. That takes four multiplications, against Philox's forty.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from paris_jax._numerics.keys import Seed
from paris_jax._numerics.philox import high_product


def random_bits(seed: Seed, shape: tuple[int, ...], stream: ArrayLike = 0) -> UInt32[Array, "..."]:
    """Different `stream` numbers give independent words."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    offset = jnp.asarray(stream, jnp.uint32) * np.uint32(0x9E3779B9)
    return _scramble(_scramble(counters + (seed[0] + offset)) ^ _scramble(seed[1] + offset))


def index_below(bits: UInt32[Array, "*shape"], size: Int[Array, ""]) -> Int[Array, "*shape"]:
    """Uniform integers in [0, size), from all 32 bits: a float32 would keep only 23."""
    return high_product(bits, size.astype(jnp.uint32)).astype(jnp.int32)


def open_uniform(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Uniform numbers strictly between 0 and 1."""
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def uniforms(
    seed: Seed, shape: tuple[int, ...], dtype: DTypeLike, stream: ArrayLike
) -> Float[Array, "..."]:
    """`open_uniform`, with all the digits of this type."""
    if jnp.finfo(dtype).bits <= 32:
        return open_uniform(random_bits(seed, shape, stream)).astype(dtype)
    high, low = (random_bits(seed, (2, *shape), stream) >> 6).astype(dtype)
    return (high + (low + 0.5) * 2.0**-26) * 2.0**-26


def as_normal(uniform: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def shuffled(seed: Seed, num_rows: int, count: int) -> tuple[Int[Array, "num_rows count"], int]:
    """Rows of distinct uniform integers, and their bound, which is under √count above `count`.

    The integers lie on a grid whose rows and columns are rotated in turn. A sort costs ten times
    as much.
    """
    sizes = math.isqrt(count), -(-count // math.isqrt(count))
    places = list(jnp.divmod(jnp.arange(count, dtype=jnp.int32), sizes[1]))
    for turn in range(4):
        size, other = sizes[turn % 2], places[1 - turn % 2].astype(jnp.uint32)
        bits = _scramble(other + random_bits(seed, (num_rows, 1), turn))
        moved = places[turn % 2] + index_below(bits, jnp.int32(size))
        places[turn % 2] = jnp.where(moved < size, moved, moved - size)
    return places[0] * sizes[1] + places[1], math.prod(sizes)


def _scramble(words: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """The finaliser of MurmurHash3: flipping one input bit flips each output bit half the time."""
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)
