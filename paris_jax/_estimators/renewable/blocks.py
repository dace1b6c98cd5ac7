"""What renewable estimation remembers: the past as a quadratic, and the latest block's scores."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._estimators.renewable.change import Alarm
from paris_jax._estimators.renewable.expansion import Expansion, Matrix, Table, Vector
from paris_jax._estimators.renewable.steps import Space
from paris_jax._sweeping.replay import KEPT_STEPS, Kept


class Block(NamedTuple):
    """The scores of the latest block, with a row for each kept one.

    Attributes:
        refitted: Its `num_observed` at its last refit.
        anchor: Where it began, or was last refitted.
        offset: The sum of the points at which its rows were scored, less the anchor.
        is_suspect: Whether a row since then was left out, or first touched some parameter.
    """

    scores: Table
    num_observed: Float[Array, ""]
    refitted: Float[Array, ""]
    anchor: Vector
    offset: Vector
    is_suspect: Bool[Array, ""]

    @classmethod
    def empty(cls, point: Vector) -> "Block":
        zeros = jnp.zeros_like(point)
        table = jnp.tile(zeros, (KEPT_STEPS, 1))
        return cls(table, zeros[0], zeros[0], point, zeros, jnp.array(False))

    def add(self, row: Array, point: Vector, score: Vector, seen: Array, suspect: Array) -> "Block":
        return self._replace(
            scores=self.scores.at[row].set(score),
            num_observed=self.num_observed + seen,
            offset=self.offset + seen * (point - self.anchor),
            is_suspect=self.is_suspect | suspect,
        )


class Blocks(NamedTuple):
    """The past blocks, and the latest.

    Attributes:
        earlier_scores: The sum of the past blocks' scores, each where it was scored.
        ratio: Of the information to the scores' outer product, as last measured.
        gain: The inverse information, by which each score moves the estimate.
        origin: The user's start.
        prepared: The scorer's.
    """

    past: Expansion
    latest: Block
    earlier_scores: Vector
    ratio: Matrix
    gain: Matrix
    origin: Vector
    alarm: Alarm
    prepared: PyTree

    @classmethod
    def empty(cls, space: Space, point: Vector, prepared: PyTree) -> "Blocks":
        past, identity = (
            Expansion.empty(point, space.kinds),
            jnp.eye(len(point), dtype=point.dtype),
        )
        block = Block.empty(point)
        return cls(
            past, block, past.score, identity, past.information, point, Alarm.none(), prepared
        )

    @property
    def is_unfitted(self) -> Bool[Array, ""]:
        return self.past.num_observed + self.latest.refitted == 0

    def expansion(self, space: Space, kept: Kept, deterministic: bool) -> Expansion:
        """Of the latest block, around the mean of the points at which it was scored."""
        block = self.latest
        point = block.anchor + block.offset / jnp.maximum(block.num_observed, 1)
        scores = kept.of_block(block.scores)
        return space.expansion(point, scores, block.num_observed, self.ratio, deterministic)
