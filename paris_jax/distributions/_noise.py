"""A law's floats as loc + root · noise, which needs no density of the draw itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from paris_jax._numerics import trees
from paris_jax._numerics.elimination import factorize
from paris_jax._numerics.linalg import block_diagonal, total
from paris_jax.distributions._any_law import gaussian_form, state_log_prob
from paris_jax.distributions._continuous import StudentT
from paris_jax.distributions._joint import Joint
from paris_jax.distributions._protocol import is_law


class NoiseForm(NamedTuple):
    """`whitener` takes root · noise back to those entries of the noise that act.

    Attributes:
        log_density: Of the noise, up to a constant.
    """

    loc: Float[Array, " d"]
    root: Float[Array, "d d"]
    whitener: Float[Array, "d d"]
    log_density: Callable[[Array], Any]


def noise_form(law: Any, x: PyTree, dtype: DTypeLike) -> NoiseForm:
    """A part of any other kind stays where it is in the draw `x`, and adds its own density."""
    if isinstance(law, Joint):
        layout: Any = jax.tree.structure(law.parts, is_leaf=is_law)
        pairs = zip(*map(layout.flatten_up_to, (law.parts, x)), strict=True)
        return _joined([noise_form(part, value, dtype) for part, value in pairs])
    if (form := gaussian_form(law)) is not None:
        factors = factorize(form.covariance.astype(dtype))
        whitener = _reciprocal(jnp.diag(factors.root))[:, None] * factors.inverse
        return NoiseForm(floats_of(form.loc, dtype), factors.root, whitener, _standard_normal)
    if type(law) is StudentT:
        df, loc, scale = (
            jnp.broadcast_to(a, x.shape).astype(dtype).ravel() for a in (law.df, law.loc, law.scale)
        )
        whitener = jnp.diag(_reciprocal(scale))
        return NoiseForm(loc, jnp.diag(scale), whitener, StudentT(df).complete_log_prob)
    loc = floats_of(x, dtype)
    zeros = jnp.zeros((len(loc), len(loc)), dtype)
    return NoiseForm(loc, zeros, zeros, lambda noise: state_log_prob(law, x))


def floats_of(x: PyTree, dtype: DTypeLike) -> Float[Array, " d"]:
    leaves = [leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(x) if trees.is_float(leaf)]
    return jnp.concatenate([jnp.zeros(0, dtype), *leaves])


def shifted(x: PyTree, change: Float[Array, " d"]) -> PyTree:
    """`x` with this added to its floats."""
    ends = np.cumsum([leaf.size for leaf in jax.tree.leaves(x) if trees.is_float(leaf)], dtype=int)
    pieces = iter(jnp.split(change, ends))
    return trees.map_floats(lambda leaf: leaf + next(pieces).reshape(leaf.shape), x)


def _joined(forms: list[NoiseForm]) -> NoiseForm:
    locs, roots, whiteners, densities = zip(*forms, strict=True)

    def log_density(noise: Array) -> Any:
        pieces = jnp.split(noise, np.cumsum(list(map(len, locs)))[:-1])
        return sum(density(piece) for density, piece in zip(densities, pieces, strict=True))

    return NoiseForm(
        jnp.concatenate(locs), block_diagonal(*roots), block_diagonal(*whiteners), log_density
    )


def _standard_normal(noise: Array) -> Array:
    return -total(noise**2) / 2


def _reciprocal(scales: Array) -> Array:
    return jnp.where(scales == 0, 0, 1 / jnp.where(scales == 0, 1, scales))
