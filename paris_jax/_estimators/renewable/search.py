"""What a refit is given, and what it carries from one replay to the next."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._estimators.renewable.expansion import (
    Expansion,
    Matrix,
    Table,
    Vector,
)
from paris_jax._estimators.renewable.scorers import Scorer
from paris_jax._estimators.renewable.steps import Space
from paris_jax._numerics.keys import Seed

# With fewer observations than this, a search that has run into an edge begins again at the start.
EARLY = 300


class Replayed(NamedTuple):
    """What a replay found. `lost` counts the steps that it left out, and `filter` is its last."""

    point: Vector
    log_likelihood: Float[Array, ""]
    lost: Int[Array, ""]
    scores: Table
    prepared: PyTree
    filter: PyTree


class Problem(NamedTuple):
    """`num_observed` and `length` count the block's observations and steps."""

    scorer: Scorer
    space: Space
    origin: Vector
    past: Expansion
    num_observed: Float[Array, ""]
    length: Int[Array, ""]
    deterministic: bool
    measures: Bool[Array, ""]
    replay: Callable[[Vector, Seed], Replayed]

    @property
    def is_early(self) -> Bool[Array, ""]:
        return self.past.num_observed + self.num_observed < EARLY

    def block(self, at: Replayed, ratio: Matrix) -> Expansion:
        return self.space.expansion(
            at.point, at.scores, self.num_observed, ratio, self.deterministic
        )


class Search(NamedTuple):
    """The search is one loop with one replay in it, so that the filter is compiled once for it.

    Attributes:
        step: From `best` to the next replay. `returning` says that it leads back to the start.
        column: The number of measuring replays so far, or -1 until they begin.
    """

    best: Replayed
    ratio: Matrix
    step: Vector
    length: Float[Array, ""]
    returning: Bool[Array, ""]
    num_steps: Int[Array, ""]
    num_failures: Int[Array, ""]
    column: Int[Array, ""]
    differences: Matrix
    done: Bool[Array, ""]
