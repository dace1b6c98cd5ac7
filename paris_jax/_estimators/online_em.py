"""Online EM (Cappé 2011) as an update rule: the γ of line 9, and line 10, of Algorithm 2.

The sum along a path is a fading average of the sufficient statistics s, as in equation (1):

    line 9     τ' = (1 - γ) τ + γ s(x, x', y)
    line 10    θ = Λ(S'),    S' = Σ w' τ'

With γ s as its term, a rule gets the increment S' - (1 - γ) S. This one subtracts γ S in the term,
and so gets S' - S. That keeps its digits in float32, where (1 - γ) S would round back to S.
Block EM and batch EM are this rule with γ = 1 / t, and a rarer M-step Λ.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from paris_jax._estimators.m_step import MStep
from paris_jax._estimators.schedules import Schedule, evaluate
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.step import Step
from paris_jax._modelling.frozen import Frozen, restore_frozen
from paris_jax._modelling.interface import StateSpaceModel, Statistics
from paris_jax._modelling.parameters import working_dtype
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import Total, count_up, zero_count
from paris_jax._numerics.linalg import matmul
from paris_jax._sweeping.averaging import numbers_of
from paris_jax._sweeping.rule import Rule, Update


class Terms(NamedTuple):
    """How many terms an average holds, and the sum of their weights."""

    num_terms: Int[Array, ""]
    mass: Float[Array, ""]


class EMMemory(NamedTuple):
    """S, and its terms: the emission's statistics are averaged over the observed steps only."""

    statistics: Total
    all_steps: Terms
    observed_steps: Terms
    num_blocks: Int[Array, ""]
    m_step: PyTree


class OnlineEM(Rule):
    m_step: MStep
    frozen: Frozen = eqx.field(static=True)
    step_size: Schedule
    burn_in: int = eqx.field(static=True, default=0)

    def init(self, step: Step, x: PyTree) -> EMMemory:
        none = Terms(zero_count(), jnp.zeros((), working_dtype(step.model)))
        kept = self.m_step.init(step)
        zeros = trees.zeros_like(jax.eval_shape(lambda: self.m_step.statistics(kept, step, x, x)))
        return EMMemory(Total.starting_at(zeros), none, none, zero_count(), kept)

    def decay(self, memory: EMMemory, step: Step) -> PyTree:
        return jax.tree.map(lambda gamma: 1 - gamma, self._gammas(memory, step))

    def term(self, memory: EMMemory, step: Step, x_prev: PyTree, x: PyTree) -> PyTree:
        return jax.tree.map(
            # Where y is missing, γ is 0 and s may be NaN.
            lambda gamma, s, mean: jnp.where(gamma == 0, 0, gamma * (s - mean)),
            self._gammas(memory, step),
            self.m_step.statistics(memory.m_step, step, x_prev, x),
            memory.statistics.value,
        )

    def update(
        self, memory: EMMemory, step: Step, increment: PyTree
    ) -> tuple[EMMemory, Update | None]:
        memory = self._add(memory, step, increment)
        return self._maximum(memory, step.model, memory.observed_steps.num_terms > self.burn_in)

    def noise_of_a_move(
        self, memory: EMMemory, model: StateSpaceModel, particles: Particles, deviations: PyTree
    ) -> Float[Array, "D D"]:
        """About its Monte Carlo covariance, from the spread of each particle's own M-step."""

        def estimate(deviation: PyTree) -> Array:
            own = memory._replace(statistics=memory.statistics.add(deviation))
            new = self._maximum(own, model, jnp.array(True))[1].model
            return numbers_of(restore_frozen(new, model, self.frozen))

        each = jax.vmap(estimate)(deviations)
        each = jnp.nan_to_num(each - trees.weighted_sum(particles.weights, each))
        return matmul(each.T * particles.weights**2, each)

    def _add(self, memory: EMMemory, step: Step, increment: PyTree) -> EMMemory:
        gamma, all_steps = self._gamma(memory.all_steps, True)
        return memory._replace(
            statistics=memory.statistics.add(increment),
            all_steps=all_steps,
            observed_steps=self._gamma(memory.observed_steps, step.observed)[1],
            m_step=self.m_step.after(memory.m_step, step, gamma),
        )

    def _maximum(
        self, memory: EMMemory, model: StateSpaceModel, due: Array
    ) -> tuple[EMMemory, Update]:
        kept, new, statistics = self.m_step.maximum(memory.m_step, model, memory.statistics, due)
        return memory._replace(statistics=statistics, m_step=kept), Update(new, due)

    def _gammas(self, memory: EMMemory, step: Step) -> PyTree:
        """γ for each of the statistics."""
        statistics = memory.statistics.value
        gammas: PyTree = self._gamma(memory.observed_steps, step.observed)[0]
        if isinstance(statistics, Statistics):
            gammas = Statistics(self._gamma(memory.all_steps, True)[0], gammas)
        return jax.tree.broadcast(gammas, statistics)

    def _gamma(self, terms: Terms, counted: ArrayLike) -> tuple[Float[Array, ""], Terms]:
        """γ of a new term, rescaled so that the terms' weights sum to 1, as they do if γ₁ = 1."""
        count = count_up(terms.num_terms, counted)
        gamma = jnp.where(counted, evaluate(self.step_size, count), 0).astype(terms.mass.dtype)
        mass = terms.mass + gamma * (1 - terms.mass)
        # A step size out of range spoils the step's statistics, which the status then reports.
        gamma = jnp.where((gamma > 0) & (gamma <= 1), gamma / mass, jnp.nan)
        mass = jnp.where(gamma > 0, mass, terms.mass)
        return jnp.where(counted, gamma, 0), Terms(count, mass)


class BlockEM(OnlineEM):
    """An M-step, and new averages, after each block; or without a `block_size`, after each pass."""

    block_size: Schedule | None = None

    def update(
        self, memory: EMMemory, step: Step, increment: PyTree
    ) -> tuple[EMMemory, Update | None]:
        memory = self._add(memory, step, increment)
        if self.block_size is None:
            return memory, None
        size = evaluate(self.block_size, memory.num_blocks + 1)
        return self._end_block(memory, step.model, memory.observed_steps.num_terms >= size)

    def finish(self, memory: EMMemory, model: StateSpaceModel) -> tuple[EMMemory, Update | None]:
        if self.block_size is not None:
            return memory, None
        return self._end_block(memory, model, memory.observed_steps.num_terms > 0)

    def noise_of_a_move(
        self, memory: EMMemory, model: StateSpaceModel, particles: Particles, deviations: PyTree
    ) -> Float[Array, "D D"]:
        """A block's mean has the noise of all its steps."""
        size = evaluate(cast(Schedule, self.block_size), memory.num_blocks + 1).astype(
            memory.all_steps.mass.dtype
        )
        count = jnp.where(memory.all_steps.num_terms > 0, memory.all_steps.num_terms, size)
        return super().noise_of_a_move(memory, model, particles, deviations) * count**2 / size

    def _end_block(
        self, memory: EMMemory, model: StateSpaceModel, due: Array
    ) -> tuple[EMMemory, Update]:
        terms = memory.all_steps, memory.observed_steps
        all_steps, observed = trees.select(due, trees.zeros_like(terms), terms)
        count = count_up(memory.num_blocks, due)
        new = memory._replace(all_steps=all_steps, observed_steps=observed, num_blocks=count)
        return self._maximum(new, model, due)
