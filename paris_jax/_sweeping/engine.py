"""One step of PaRIS-based online EM, Algorithm 2 of Olsson and Westerborn (2015).

    line 4      move the particle filter (Algorithm 1)         _filtering/particle_filter.py
    line 7      draw K predecessors J of each new particle x'  _smoothing/accept_reject.py
    line 9      τ' = mean of (1 - γ) τ[J] + γ s(x[J], x', y)   _smoothing/paris.py
    line 10     θ = Λ(Σ w' τ')                                 _estimators/online_em.py

A smoother does lines 4 to 9, and the mean in line 10. An update rule says what to add up in line
9, and what to do with that mean. With another smoother or rule, this is every other estimator and
filter of the package. `driver.py` is the loop of line 3. Online EM's rule is wrapped, as
Averaged(Constrained(OnlineEM)). docs/method.md says how the defaults differ from the paper's.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from paris_jax._filtering.causes import causes
from paris_jax._filtering.step import Seeds, Step, with_filtered
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import needs_no_inputs
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import Total, count_up, zero_count
from paris_jax._numerics.arguments import check_storage
from paris_jax._numerics.keys import seed_from
from paris_jax._numerics.trees import Packed
from paris_jax._smoothing.smoother import Smoother, check_smoother
from paris_jax._sweeping.diagnostics import with_diagnostics
from paris_jax._sweeping.replicas import Replicas, advance_replicas
from paris_jax._sweeping.rule import Rule, Update
from paris_jax._sweeping.state import Internals, State
from paris_jax._sweeping.status import clean_status, record


class Engine(eqx.Module):
    """A smoother, and a rule or None for the filter alone.

    Attributes:
        estimates: Whether the rule changes the model.
        measures_error: Whether replicate filters track the Monte Carlo error of the likelihood.
    """

    smoother: Smoother
    rule: Rule | None = None
    estimates: bool = eqx.field(static=True, default=False)
    measures_error: bool = eqx.field(static=True, default=False)

    def step(self, state: State, y: PyTree, u: PyTree, first: bool = False) -> tuple[State, Step]:
        """The state after the observation y, and what happened in the step."""
        inner, previous = state.internals, None if first else state.particles
        seeds = Seeds.split(inner.seed, first)
        given = Step(state.model, y, u, state.position, previous, seeds)

        step = with_filtered(given, self.smoother.filter(given))  # line 4
        if self.rule and (functional := self.rule.functional(inner.memory, step)):
            sums = self.smoother.add_up(step, inner.deviations, functional)  # lines 5 to 9
            step = step._replace(sums=sums, functional=functional)
            memory, update = self.rule.update(inner.memory, step, sums.increment)  # line 10
            state = state.with_internals(deviations=sums.deviations, memory=memory)
            state = self._adopt(state, update, state.position)

        state = with_diagnostics(state, given, step, self._replicas(inner.replicas, given, step))
        total = inner.log_likelihood.add(step.log_likelihood)
        state = state.with_internals(seed=seeds.next, log_likelihood=total)
        position = count_up(step.position)
        return replace(state, particles=step.filtered.particles, position=position), step

    def init(self, key: PRNGKeyArray, model: StateSpaceModel, y: PyTree, u: PyTree) -> State:
        """Line 1: a state that has seen nothing. `y` and `u` give only shapes."""
        seed, memory, deviations = seed_from(key), None, None
        first = Step(model, y, u, zero_count(), None, Seeds.split(seed, first=True))
        filtered = trees.zeros_like(jax.eval_shape(lambda: self.smoother.filter(first)))
        step, particles = with_filtered(first, filtered), filtered.particles
        replicas = trees.zeros_like(jax.eval_shape(lambda: self._replicas(None, first, step)))
        if self.rule is not None:
            step = step._replace(previous=particles)
            memory = self.rule.init(step, particles.example())
            deviations = self.smoother.zero_sums(self.rule.functional(memory, step), particles)
        size = trees.num_elements((particles.example(),)) * particles.num_rows
        check_storage(
            "The particles", size + trees.num_elements(deviations), "Lower `num_particles`."
        )
        total = Total.starting_at(jnp.zeros((), working_dtype(model)))
        no_y = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), y)
        internals = Internals(
            seed, Packed(model), total, deviations, memory, no_y, u, replicas, filtered.error
        )
        return State(particles, zero_count(), clean_status(), internals)

    def finish(self, state: State) -> State:
        """The state once its pass over the series has ended."""
        if self.rule is None:
            return state
        memory, update = self.rule.finish(state.internals.memory, state.model)
        return self._adopt(state.with_internals(memory=memory), update, state.position - 1)

    @classmethod
    def build(
        cls,
        model: StateSpaceModel,
        smoother: Smoother,
        rule: Rule | None,
        estimates: bool = False,
        **more: Any,
    ) -> "Engine":
        """An estimator runs no replicate filters: its first models are poor, and they take time."""
        check_smoother(smoother, model)
        # Here the parameters' values can still be seen, but only a model without inputs can be run.
        if rule is not None and needs_no_inputs(model):
            smoother = smoother.substitute_for(model, None, rule.adds_score)
        return cls(smoother, rule, estimates, measures_error=not estimates, **more)

    def prepared(self, model: StateSpaceModel, u: PyTree) -> "Engine":
        """The engine for steps of this model, with what they share worked out once."""
        smoother = self._substituted(model, u)
        return replace(self, smoother=smoother.prepared(model, u, fixed=not self.estimates))

    def going_on_from(self, state: State, u: PyTree) -> "Engine":
        """The same, for the steps after this state."""
        model, replicas = state.model, state.internals.replicas
        smoother = self._substituted(model, u).going_on_from(
            model, u, state.particles, replicas and replicas.filters
        )
        return replace(self, smoother=smoother.prepared(model, u, fixed=not self.estimates))

    def _substituted(self, model: StateSpaceModel, u: PyTree) -> Smoother:
        if self.rule is None or u is None:
            return self.smoother
        return self.smoother.substitute_for(model, u, self.rule.adds_score)

    def _replicas(self, replicas: Replicas | None, given: Step, step: Step) -> Replicas | None:
        replica = self.smoother.replica() if self.measures_error else None
        return replica and advance_replicas(replicas, replica, given, step.filtered)

    def _adopt(self, state: State, update: Update | None, index: jax.Array) -> State:
        if update is None or self.rule is None:
            return state
        model = trees.select(update.due, Packed(update.model), state.internals.model)
        why = causes(long_step=self.rule.adds_score and update.rejected)
        status = record(state.status, index, why, rejected_updates=update.rejected)
        return replace(state.with_internals(model=model), status=status)
