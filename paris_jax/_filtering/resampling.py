"""Resampling schemes: N ancestors, among which index j is expected N·weights[j] times."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from paris_jax._filtering.indexing import (
    check_indices,
    have_weight,
    interval_ends,
    owners,
    running_sum,
    search,
)
from paris_jax._lowering.fusion import materialize
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_choice
from paris_jax._numerics.bits import index_below, open_uniform, random_bits
from paris_jax._numerics.keys import Seed, user_key

Weights = Float[Array, " N"]
Ancestors = Int[Array, " N"]
Resampling = str | Callable[[PRNGKeyArray, Weights], Ancestors]


def draw_by_weight(seed: Seed, weights: Weights, count: int) -> Int[Array, " count"]:
    ends = interval_ends(weights)
    points = materialize(index_below(random_bits(seed, (count,)), ends[-1]))
    return materialize(search(ends, points))


def multinomial(seed: Seed, weights: Weights) -> Ancestors:
    return draw_by_weight(seed, weights, len(weights))


def systematic(seed: Seed, weights: Weights) -> Ancestors:
    offset = open_uniform(random_bits(seed, ()))
    return _one_point_a_stratum(weights, lambda stratum: offset)


def stratified(seed: Seed, weights: Weights) -> Ancestors:
    offsets = open_uniform(random_bits(seed, weights.shape))
    return _one_point_a_stratum(weights, lambda stratum: trees.take(offsets, stratum))


def residual(seed: Seed, weights: Weights) -> Ancestors:
    size = len(weights)
    copies = jnp.floor(size * weights)
    ends = jnp.minimum(running_sum(copies), size)
    leftover = size * weights - copies
    leftover = jnp.where(jnp.sum(leftover) > 0, leftover / jnp.sum(leftover), weights)
    return jnp.where(jnp.arange(size) < ends[-1], owners(ends, size), multinomial(seed, leftover))


def _one_point_a_stratum(weights: Weights, offset_in: Callable[[Array], Array]) -> Ancestors:
    size = len(weights)
    ends = interval_ends(weights)
    reach = ends.astype(weights.dtype) * (size / ends[-1].astype(weights.dtype))
    stratum = jnp.minimum(reach.astype(jnp.int32), size - 1)
    points_passed = stratum + (offset_in(stratum) < reach - stratum)
    return owners(jnp.where(ends == ends[-1], size, points_passed), size)


SCHEMES = {scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)}


def check_resampling(resampling: Any) -> None:
    if not callable(resampling):
        return check_choice("resampling", resampling, SCHEMES)
    try:
        hash(resampling)  # it selects the compiled program
        inspect.signature(resampling).bind("key", "weights")
    except TypeError as error:
        raise TypeError(
            f"`resampling` must be a hashable function of (key, weights): {error}. "
            "Wrap it, as in lambda key, weights: scheme(key, weights, len(weights))."
        ) from error


def resample(
    resampling: Resampling, seed: Seed, weights: Weights
) -> tuple[Ancestors, Bool[Array, ""]]:
    """The ancestors, and whether a user's function gave any that had to be replaced."""
    if isinstance(resampling, str):
        return SCHEMES[resampling](seed, weights), jnp.array(False)
    ancestors = resampling(user_key(seed), weights)
    check_indices("`resampling`", ancestors, weights.shape)
    valid = have_weight(ancestors, weights)
    ancestors = jnp.where(valid, ancestors, jnp.argmax(weights)).astype(jnp.int32)
    return materialize(ancestors), ~jnp.all(valid)
