"""Stochastic gradient ascent of the likelihood (Le Gland and Mével 1997):

    θ += a step along ∇ log p(y | earlier ys),

in unconstrained coordinates. The gradient is the increment of the smoothed score.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Int, PyTree

from paris_jax._filtering.step import Step
from paris_jax._modelling.frozen import is_valid
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import Total, count_up, zero_count
from paris_jax._smoothing.sums import Scores
from paris_jax._sweeping.rule import Update
from paris_jax._sweeping.score import ScoreRule


class AscentMemory(NamedTuple):
    point: Total
    optimizer_state: Any
    num_observed: Int[Array, ""]


class Ascent(ScoreRule):
    """During the burn-in, the optimiser sees the gradients but the estimate stays."""

    burn_in: int = eqx.field(static=True)

    @abc.abstractmethod
    def first_state(self, point: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def move(self, memory: AscentMemory, step: Step, increment: Scores) -> tuple[PyTree, PyTree]:
        """The change of the point, and the optimiser's next state."""

    def point(self, memory: AscentMemory, step: Step) -> PyTree:
        return memory.point.value

    def init(self, step: Step, x: PyTree) -> AscentMemory:
        point = self.coordinates.of(step.model)
        return AscentMemory(Total.starting_at(point), self.first_state(point), zero_count())

    def update(
        self, memory: AscentMemory, step: Step, increment: Scores
    ) -> tuple[AscentMemory, Update]:
        change, optimizer_state = self.move(memory, step, increment)
        point = memory.point.add(trees.cast_like(change, increment.total))
        candidate = self.coordinates.model_at(point.value, step.model)
        optimizer_state = trees.cast_like(optimizer_state, memory.optimizer_state)

        num_observed = count_up(memory.num_observed, step.observed)
        due = step.observed & (num_observed > self.burn_in)
        # Some optimisers keep an infinity as "no best value yet".
        states = optimizer_state, memory.optimizer_state
        intact = trees.everywhere(
            lambda new, old: trees.is_finite(new) | (new == old).all(), *states
        )
        sound = step.observed & is_valid(candidate, self.coordinates.frozen) & intact
        point = trees.select(sound & due, point, memory.point)
        memory = AscentMemory(point, trees.select(sound, *states), num_observed)
        return memory, Update(candidate, due, rejected=due & ~sound)
