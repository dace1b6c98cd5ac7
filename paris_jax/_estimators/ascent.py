"""Stochastic ascent of the likelihood, from the increments of any smoothed score."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.accumulators import Total, count_up, zero_count
from paris_jax._estimators.pool import Pool
from paris_jax._estimators.schedules import warn_if_never_updated
from paris_jax._modelling.frozen import Frozen, is_valid
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.sums import Scores
from paris_jax._sweeping.rule import Step, Update
from paris_jax._sweeping.score import ScoreRule


class AscentMemory(NamedTuple):
    point: Total
    optimizer_state: PyTree
    num_observed: Int[Array, ""]
    pool: Pool | None
    anchor: PyTree = None  # accelerated EM's


class Move(NamedTuple):
    change: PyTree
    optimizer_state: PyTree
    score: Any = None  # these two are for the pool
    correction: Any = None


class Ascent(ScoreRule):
    """The base of the rules that step along the score, after a burn-in."""

    frozen: Frozen = eqx.field(static=True)
    burn_in: int = eqx.field(static=True)
    anchored: ClassVar[bool] = False

    @abc.abstractmethod
    def first_states(self, point: PyTree) -> tuple[PyTree, Pool | None]:
        """The optimiser's state, and the pool if it has one."""

    @abc.abstractmethod
    def move(self, memory: AscentMemory, step: Step, increment: Scores) -> Move: ...

    def point(self, memory: AscentMemory, model: StateSpaceModel) -> PyTree:
        return memory.point.value

    def blank(self, step: Step, x: PyTree) -> tuple[AscentMemory, PyTree]:
        point = self.coordinates.of(step.model)
        optimizer_state, pool = self.first_states(point)
        zeros = trees.zeros_like(point)
        memory = AscentMemory(Total.starting_at(point), optimizer_state, zero_count(), pool)
        return memory, Scores(zeros, self.extra(zeros))

    def absorb(
        self, memory: AscentMemory, step: Step, increment: Scores
    ) -> tuple[AscentMemory, Update]:
        move = self.move(memory, step, increment)
        point = memory.point.add(trees.cast_like(move.change, increment.total))
        candidate = self.coordinates.model_at(point.value, step.model)
        optimizer_state = trees.cast_like(move.optimizer_state, memory.optimizer_state)

        num_observed = count_up(memory.num_observed, step.observed & (not step.replayed))
        due = step.observed & (num_observed > self.burn_in)
        # Some optimisers keep an infinity as "no best value yet".
        intact = trees.everywhere(
            lambda new, old: trees.is_finite(new) | jnp.all(new == old),
            optimizer_state,
            memory.optimizer_state,
        )
        sound = step.observed & is_valid(candidate, self.frozen) & intact
        update, pool = Update(candidate, due, sound), memory.pool
        if pool is not None:
            pool = pool.add(step, ravel_pytree(memory.point.value)[0], move.score, sound)
            centre = pool.means.value[0] + move.correction
            average = self.coordinates.model_at_vector(centre, step.model)
            update = update._replace(average=average, pooled=pool.active)
        memory = AscentMemory(
            trees.select(sound & due, point, memory.point),
            trees.select(sound, optimizer_state, memory.optimizer_state),
            num_observed,
            pool,
            memory.anchor,
        )
        return memory, update

    def accepts(self, memory: PyTree) -> bool:
        if not isinstance(memory, AscentMemory):
            return False
        return (memory.pool is not None, memory.anchor is not None) == (
            self.keeps_first_steps,
            self.anchored,
        )

    def warn_if_short(self, length: int) -> None:
        warn_if_never_updated(length, self.burn_in, "burn_in")
