"""Philox 4x32 (Salmon and others 2011), in a form that can be spread over a mesh.

It gives the words of JAX's own, which JAX 0.10 cannot partition because of `lax.mulhi`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.extend.random import define_prng_impl
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, UInt32

from paris_jax._lowering.fusion import materialize_on_cpu

Words = UInt32[Array, "..."]

_ROUNDS = 10
_MULTIPLIERS = np.array([0xD2511F53, 0xCD9E8D57], np.uint32)
_KEY_STEPS = np.array([0x9E3779B9, 0xBB67AE85], np.uint32)


def high_product(a: ArrayLike, b: ArrayLike) -> Words:
    """The upper 32 bits of the product of two words."""
    return _high_product_p.bind(*jnp.broadcast_arrays(a, b))


def _in_64_bits(a: Words, b: Words) -> Words:
    with jax.enable_x64(True):
        return (a.astype(jnp.uint64) * b.astype(jnp.uint64) >> 32).astype(jnp.uint32)


def _batched(operands: tuple[Words, Words], axes: tuple[int | None, ...]) -> tuple[Words, int]:
    pairs = zip(operands, axes, strict=True)
    return high_product(*(a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)), 0


# A primitive, so that no transformation ever sees 64 bits where they are turned off.
_high_product_p = Primitive("high_product")
_high_product_p.def_impl(_in_64_bits)
_high_product_p.def_abstract_eval(lambda a, b: a)
batching.primitive_batchers[_high_product_p] = _batched
mlir.register_lowering(_high_product_p, mlir.lower_fun(_in_64_bits, multiple_results=False))


@jax.jit
def _encrypt(key: UInt32[Array, "2"], counter: tuple[Words, ...]) -> tuple[Words, ...]:
    (a, b, c, d), first, second = jnp.broadcast_arrays(*counter), key[0], key[1]
    for _ in range(_ROUNDS):
        a, b, c, d = (
            high_product(c, _MULTIPLIERS[1]) ^ b ^ first,
            c * _MULTIPLIERS[1],
            high_product(a, _MULTIPLIERS[0]) ^ d ^ second,
            a * _MULTIPLIERS[0],
        )
        first, second = first + _KEY_STEPS[0], second + _KEY_STEPS[1]
    return a, b, c, d


def _counted(shape: tuple[int, ...]) -> Words:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _fold_in(key: UInt32[Array, "2"], data: ArrayLike) -> UInt32[Array, "... 2"]:
    zero = np.uint32(0)
    return jnp.stack(_encrypt(key, (zero, zero, zero, data))[:2], axis=-1)


def _bits(key: UInt32[Array, "2"], width: int, shape: tuple[int, ...]) -> Array:
    zero = np.uint32(0)
    a, b, c, d = _encrypt(key, (zero, _counted(shape), zero, zero))
    if width == 64:
        return a.astype(jnp.uint64) << 32 | b.astype(jnp.uint64)
    # Stored, the words and what is made of them are two short loops, which a CPU runs faster.
    return materialize_on_cpu(a ^ b ^ c ^ d).astype(f"uint{width}")


PHILOX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _fold_in(jnp.zeros(2, jnp.uint32), seed.astype(jnp.uint32)),
    split=lambda key, shape: _fold_in(key, _counted(shape)),
    random_bits=_bits,
    fold_in=_fold_in,
    name="paris_jax_philox",
    tag="philox",
)
