"""What a search is told of each point, and the space that it moves in.

A point has a row of coordinates for each unit of a panel, and the shared ones are alike in all
rows. Without `per_unit` there is one row. Each unit's likelihood depends on its own row alone, so
the information has a small block for each unit, and a solve takes time linear in their number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from paris_jax._lowering.device import compiled_quickly
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import matmul

Rows = Float[Any, "units D"]
Blocks = Float[Any, "units D D"]


class Evaluation(NamedTuple):
    """One sweep over the data, or the mean of independent ones.

    Attributes:
        value: The log-likelihood, plus that of any prior. It is -inf where it cannot be computed.
        information: A rough one to take steps by, which is never negative; or zeros.
        outer: The sum of the outer products of each step's score, without Monte Carlo noise.
        variance: The Monte Carlo variance of the value.
        noise: The Monte Carlo covariance of the score.
        is_fishers: 1 if the information is the model's expected one, and 0 if it is from scores.
    """

    point: Rows
    value: Any
    score: Rows
    information: Blocks
    outer: Blocks
    variance: Any
    noise: Blocks
    is_fishers: Any

    @classmethod
    def exact(
        cls, point: Rows, value: Any, score: Any, information: Any = None, outer: Any = None
    ) -> "Evaluation":
        """One without Monte Carlo error."""
        arrays = trees.library_of(point, value, score)
        value, zeros = arrays.asarray(value), arrays.zeros(np.shape(point) + np.shape(point)[1:])
        information, outer = (zeros if a is None else a for a in (information, outer))
        zero = np.zeros((), zeros.dtype)
        return cls(point, value, score.reshape(point.shape), information, outer, zero, zeros, zero)


class Space(eqx.Module):
    """The kind of each coordinate.

    Attributes:
        own: Which belong to a unit.
        is_log: Which are logarithms or log odds, whose ends are infinitely far away.
        lines: The directions that take one entry of the model toward an end of its range.
        has_two_ends: Which of those lines are log odds.
    """

    own: tuple[bool, ...] = eqx.field(static=True)
    is_log: Bool[Any, " D"]
    lines: Float[Any, "lines D"]
    has_two_ends: Bool[Any, " lines"]

    def sizes(self, point: Rows) -> Rows:
        """A long move in each coordinate: a factor of e in a logarithm, or a number's own size."""
        return jnp.where(self.is_log, 1, jnp.maximum(jnp.abs(point), 1))

    def pooled(self, rows: Rows) -> Rows:
        """With the total of all units in each shared coordinate."""
        return jnp.where(np.array(self.own), rows, rows.sum(0))

    def on_diagonal(self, rows: Rows) -> Blocks:
        """Blocks whose pooled diagonal is this."""
        shares = jnp.where(np.array(self.own), rows, rows / len(rows))
        return shares[..., None] * jnp.eye(len(self.own), dtype=rows.dtype)

    def diagonal(self, blocks: Blocks) -> Rows:
        return self.pooled(jnp.diagonal(blocks, axis1=1, axis2=2))

    def along(self, axes: Blocks, score: Rows) -> Rows:
        """The score along each of the axes, which are the columns."""
        return self.pooled(applied(axes.mT, score))

    def newton_step(self, axes: Blocks, score: Rows) -> Rows:
        return applied(axes, self.along(axes, score))

    def gain(self, axes: Blocks, score: Rows) -> Float[Array, ""]:
        """The nats that a Newton step would gain."""
        return jnp.sum(score * self.newton_step(axes, score)) / 2

    def axes(self, blocks: Blocks) -> Blocks:
        """Directions of one standard error each, or NaN unless the information is positive."""

        def root(matrix: Array) -> Array:
            identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
            return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True).mT

        return self.eliminated(blocks, root)

    def eliminated(self, blocks: Blocks, root: Callable[[Array], Array]) -> Blocks:
        """Axes along which the information is diagonal, given a `root` that finds a matrix's.

        An own axis moves one unit. A shared axis moves the shared coordinates, by the root of their
        Schur complement, and each unit's own coordinates follow to their best values.
        """
        if not (count := sum(self.own)):
            return jnp.broadcast_to(root(blocks.sum(0)), blocks.shape)
        order = np.argsort(~np.array(self.own), kind="stable")
        blocks, back = blocks[:, order][:, :, order], np.argsort(order)
        own, cross = root(blocks[:, :count, :count]), blocks[:, :count, count:]
        following = -matmul(own, own.mT, cross)
        shared = root(jnp.sum(blocks[:, count:, count:] + matmul(cross.mT, following), 0))
        axes = jnp.zeros_like(blocks).at[:, count:, count:].set(shared)
        axes = axes.at[:, :count].set(jnp.concatenate([own, matmul(following, shared)], 2))
        return axes[:, back][:, :, back]


def in_either_place(function: Callable[..., Any]) -> Callable[..., Any]:
    """Jitted. On the host it runs in float64, whatever the model's precision, and returns NumPy."""
    jitted = compiled_quickly(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if trees.is_traced(arguments):
            return jitted(*arguments)
        with jax.enable_x64(True):
            return jax.device_get(jitted(*arguments))

    return call


def applied(blocks: Blocks, rows: Rows) -> Rows:
    return jnp.sum(blocks * rows[:, None], 2)


def outer_product(rows: Any) -> Blocks:
    return rows[:, :, None] * rows[:, None]


def cost_of(noise: Blocks, axes: Blocks) -> Float[Array, ""]:
    """The nats by which a Newton step misses the maximum, if its score has this covariance."""
    return jnp.sum(axes * matmul(noise, axes)) / 2
