"""Random keys. Inside the library they are Philox keys, the fastest of JAX's on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, UInt32

from paris_jax._lowering.fusion import materialize_on_cpu
from paris_jax._numerics.philox import PHILOX

Seed = UInt32[Array, "2"]


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if (_is_typed(key) and shape == ()) or (dtype == jnp.uint32 and shape in ((2,), (4,))):
        return
    found = type(key).__name__ if shape is None else f"an array of {dtype} with shape {shape}"
    raise TypeError(
        f"`key` must be one JAX random key, but is {found}. Make one with jax.random.key(0); "
        "for several keys, use jax.vmap or pj.replicate."
    )


def seed_from(key: PRNGKeyArray) -> Seed:
    """The raw words of a fast key, derived from a key of any kind."""
    return jax.random.bits(key, (2,), jnp.uint32)


def fast_key(seed: Seed) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl=PHILOX)


def portable_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A Threefry key, the only kind that every sampler accepts."""
    return jax.random.wrap_key_data(jax.random.key_data(key)[:2], impl="threefry2x32")


def user_key(seed: Seed) -> PRNGKeyArray:
    """A key to hand to the user's own code."""
    return portable_key(fast_key(seed))


def split_seed(seed: Seed, count: int) -> list[Seed]:
    return list(materialize_on_cpu(jax.random.key_data(jax.random.split(fast_key(seed), count))))


def particle_keys(seed: Seed, count: int) -> PRNGKeyArray:
    """Consecutive keys. Philox and Threefry give unrelated streams for any two that differ."""
    low = seed[1] + jnp.arange(count, dtype=jnp.uint32)
    return fast_key(jnp.stack([jnp.broadcast_to(seed[0], low.shape), low], axis=1))


def key_kind(leaf: Any) -> Any:
    """The generator of a typed key, or None for any other array."""
    return jax.random.key_impl(leaf) if _is_typed(leaf) else None


def raw_words(leaf: Any) -> Any:
    """A typed key as plain integers, which NumPy can hold. Any other array stays as it is."""
    return jax.random.key_data(leaf) if _is_typed(leaf) else leaf


def as_key(leaf: Any, kind: Any) -> Any:
    return leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)


def _is_typed(key: Any) -> bool:
    return isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
