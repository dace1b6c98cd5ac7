"""The observed information, by differences of the score, and the directions that it leaves open.

The outer product of the scores is the information only if the model is right, and a second
derivative by JAX would treble the time to compile. Differences need neither.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._numerics.linalg import matmul
from paris_jax._search.evaluation import Blocks, Rows, Space, in_either_place, outer_product

# With less curvature along its logarithm, an entry may be at an end of its range.
_LEVEL = 0.05
# Toward an end the likelihood levels off like exp(-k · logarithm), so its slope stays 1 / k of its
# curvature. That is 1 for a variance, and a half for a standard deviation.
_LEAST_SLOPE = 0.2
# In nats for each unit of a logarithm: a slope that a search can feel.
_FELT = 1e-3
# Log odds under this are not near an end: the share is over 2%.
_NEAR_AN_END = 4.0


class Principal(NamedTuple):
    """Axes along which the information is diagonal, and its value along each."""

    axes: Blocks
    curvatures: Rows


class Tails(NamedTuple):
    """The logarithms along which the likelihood has levelled off.

    Attributes:
        held: Information that is enough to hold them where they are.
        outward: A move toward the ends at which the likelihood is highest.
        inward: A move back from the other ends, to where the likelihood has a slope again.
        gain: The nats that are left on the way out.
    """

    held: Blocks
    outward: Rows
    inward: Rows
    gain: Any


def offsets_along(axes: Blocks) -> Float[Array, "D units D"]:
    """One sweep moves an axis in all units at once."""
    return jnp.moveaxis(axes, 2, 0)


def differenced(space: Space, offsets: Any, falls: Any) -> Blocks:
    """The information, from how far the score `falls` over each of `offsets_along(axes)`."""
    axes, falls = (jnp.moveaxis(a, 0, 2) for a in (offsets, falls))
    along = matmul(axes.mT, falls)
    # A unit's own score shows how it meets a shared axis. The shared score is that of all units.
    own = np.array(space.own, along.dtype)
    along *= (own[:, None] - own + 1) / 2
    inverse = jnp.linalg.inv(axes)
    return matmul(inverse.mT, along + along.mT, inverse)


def principal(space: Space, information: Blocks, floor: Blocks) -> Principal:
    """The curvatures are in units of a `floor`, which must be positive."""
    basis = space.axes(floor)

    def root(matrix: Array) -> Array:
        values, vectors = jnp.linalg.eigh(matrix)
        return vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1))[..., None, :]

    along = matmul(basis.mT, information, basis)
    axes = space.eliminated(along, root)
    return Principal(matmul(basis, axes), space.diagonal(matmul(axes.mT, along, axes)))


def information_of(space: Space, axes: Blocks) -> Blocks:
    """That in which each of these axes is one standard error."""
    inverse = jnp.linalg.inv(axes)
    return matmul(inverse.mT, space.on_diagonal(jnp.ones_like(axes[:, 0])), inverse)


def tails_at(space: Space, point: Rows, score: Rows, information: Blocks) -> Tails:
    """An end lies infinitely far away, where the likelihood is level whether it is high or low.

    The curvature tells the two apart: it is concave on the way to a maximum, and else convex.
    """
    lines = space.lines.astype(point.dtype)
    is_own: Bool[Array, " lines"] = jnp.any((lines != 0) & np.array(space.own), 1)

    def pooled(each: Array) -> Array:
        return jnp.where(is_own, each, each.sum(0))

    slopes = pooled(matmul(score, lines.T))
    bends = pooled(jnp.sum(matmul(lines, information) * lines, 2))
    is_tail = (jnp.abs(bends) < _LEVEL) & (jnp.abs(slopes) > _LEAST_SLOPE * jnp.abs(bends))
    is_tail &= ~space.has_two_ends | (jnp.abs(matmul(point, lines.T)) > _NEAR_AN_END)
    ways = is_tail * jnp.sign(slopes)
    back = jnp.log(_FELT / jnp.abs(slopes)) * jnp.abs(slopes / bends)
    back = jnp.where(
        is_tail & (bends < 0), jnp.clip(back, 1, -jnp.log(jnp.finfo(back.dtype).tiny)), 0
    )
    shares = jnp.where(is_own, 1, 1 / len(point)).astype(point.dtype)
    return Tails(
        jnp.tensordot(is_tail * shares, outer_product(lines), 1),
        matmul(ways * (bends >= 0), lines),
        matmul(ways * back, lines),
        jnp.sum(is_tail * shares * jnp.abs(slopes)),
    )


@in_either_place
def sandwiched(axes: Float[Any, "D K"], outer: Float[Any, "D D"]) -> Float[Array, "D K"]:
    """Axes of White's covariance (1982): information⁻¹ · outer · information⁻¹."""
    values, vectors = jnp.linalg.eigh(matmul(axes.T, outer, axes))
    return matmul(axes, vectors * jnp.sqrt(jnp.maximum(values, 0)), vectors.T)
