"""EM on running averages of the smoothed sufficient statistics.

    S_t = (1 - γ_t) S_{t-1} + γ_t s(x_{t-1}, x_t, y_t),    θ = Λ(E[S_t | y_0, ..., y_t]).

Online, block and batch EM differ only in γ and in when the M-step Λ is taken.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.accumulators import Total, count_up, zero_count
from paris_jax._core.meshes import eagerly
from paris_jax._estimators.m_step import m_step, statistics_of
from paris_jax._estimators.schedules import (
    Schedule,
    check_schedule,
    evaluate,
    warn_if_never_updated,
)
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel, Statistics
from paris_jax._modelling.parameters import working_dtype
from paris_jax._smoothing.sums import Extend
from paris_jax._sweeping.rule import Rule, Step, Update


class Clock(NamedTuple):
    """How many terms an average holds, and the sum of their weights."""

    num_terms: Int[Array, ""]
    mass: Float[Array, ""]


class EMMemory(NamedTuple):
    statistics: Total
    all_steps: Clock
    observed_steps: Clock
    num_blocks: Int[Array, ""]


class _EM(Rule):
    frozen: Frozen = eqx.field(static=True)

    def accepts(self, memory: PyTree) -> bool:
        return isinstance(memory, EMMemory)

    def step_size_at(self, count: Int[Array, ""]) -> Array:
        return 1 / count

    @abc.abstractmethod
    def is_due(self, memory: EMMemory, step: Step) -> Bool[Array, ""]:
        """Whether to take the M-step now."""

    def after_m_step(self, memory: EMMemory, due: Bool[Array, ""]) -> EMMemory:
        """Start new averages."""
        clocks = memory.all_steps, memory.observed_steps
        all_steps, observed_steps = trees.select(due, trees.zeros_like(clocks), clocks)
        return EMMemory(
            memory.statistics, all_steps, observed_steps, count_up(memory.num_blocks, due)
        )

    def blank(self, step: Step, x: PyTree) -> tuple[EMMemory, PyTree]:
        zeros = trees.zeros_like(
            jax.eval_shape(lambda: statistics_of(step.model, x, x, step.y, step.u))
        )
        clock = Clock(zero_count(), jnp.zeros((), working_dtype(step.model)))
        return EMMemory(Total.starting_at(zeros), clock, clock, zero_count()), zeros

    def extension(self, memory: EMMemory, step: Step) -> Extend:
        mean = memory.statistics.value
        rate, _ = self._tick(memory.all_steps, True)
        observed_rate, _ = self._tick(memory.observed_steps, step.observed)

        def blend(rate: Array, deviation: PyTree, term: PyTree, mean: PyTree) -> PyTree:
            # The particle's sum is mean + deviation. This form keeps a tiny rate from being lost.
            return jax.tree.map(
                lambda d, s, m: d + jnp.where(rate == 0, 0, rate * (s - m - d)),
                deviation,
                term,
                mean,
            )

        def extend(deviation: PyTree, x_prev: PyTree, x: PyTree) -> PyTree:
            term = statistics_of(step.model, x_prev, x, step.y, step.u)
            if isinstance(term, Statistics):
                return Statistics(*map(blend, (rate, observed_rate), deviation, term, mean))
            return blend(observed_rate, deviation, term, mean)

        return extend

    def absorb(self, memory: EMMemory, step: Step, increment: PyTree) -> tuple[EMMemory, Update]:
        memory = EMMemory(
            memory.statistics.add(increment),
            self._tick(memory.all_steps, True)[1],
            self._tick(memory.observed_steps, step.observed)[1],
            memory.num_blocks,
        )
        return self._maximize(memory, step.model, self.is_due(memory, step))

    def _maximize(
        self, memory: EMMemory, model: StateSpaceModel, due: Array
    ) -> tuple[EMMemory, Update]:
        candidate = m_step(model, memory.statistics.value, self.frozen, due)
        return self.after_m_step(memory, due), Update(candidate, due)

    def _tick(self, clock: Clock, active: ArrayLike) -> tuple[Float[Array, ""], Clock]:
        """The weight of the new term. Dividing by the mass undoes the pull of the zero start."""
        count = count_up(clock.num_terms, active)
        gamma = jnp.where(active, self.step_size_at(count), 0).astype(clock.mass.dtype)
        mass = clock.mass + gamma * (1 - clock.mass)
        # A step size out of range spoils the step's statistics, which the status then reports.
        rate = jnp.where((gamma > 0) & (gamma <= 1), gamma / mass, jnp.nan)
        return jnp.where(active, rate, 0), Clock(count, jnp.where(rate > 0, mass, clock.mass))


class OnlineEM(_EM):
    step_size: Schedule
    burn_in: int = eqx.field(static=True)

    def step_size_at(self, count: Int[Array, ""]) -> Array:
        return evaluate(self.step_size, count)

    def is_due(self, memory: EMMemory, step: Step) -> Bool[Array, ""]:
        return memory.observed_steps.num_terms > self.burn_in

    def after_m_step(self, memory: EMMemory, due: Bool[Array, ""]) -> EMMemory:
        return memory

    def check_length(self, length: int) -> None:
        check_schedule("step_size", self.step_size, length, 0, 1)

    def warn_if_short(self, length: int) -> None:
        warn_if_never_updated(length, self.burn_in + 1, "burn_in")


class BlockEM(_EM):
    block_size: Schedule

    def is_due(self, memory: EMMemory, step: Step) -> Bool[Array, ""]:
        return memory.observed_steps.num_terms >= evaluate(self.block_size, memory.num_blocks + 1)

    def warn_if_short(self, length: int) -> None:
        with eagerly():
            first = evaluate(self.block_size, jnp.int32(1))
        if not trees.is_traced(first):
            warn_if_never_updated(length, float(first), "block_size")


class BatchEM(_EM):
    @property
    def may_stop(self) -> bool:
        return True

    def is_due(self, memory: EMMemory, step: Step) -> Bool[Array, ""]:
        return jnp.array(False)

    def conclude(self, memory: EMMemory, model: StateSpaceModel) -> tuple[EMMemory, Update]:
        return self._maximize(memory, model, memory.observed_steps.num_terms > 0)
