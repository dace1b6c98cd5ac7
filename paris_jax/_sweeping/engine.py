"""One step of the paper's Algorithm 2, for any smoother and any update rule."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.accumulators import Total, count_up, zero_count
from paris_jax._core.arguments import check_storage
from paris_jax._core.columns import unpacked
from paris_jax._core.fusion import long_loop
from paris_jax._core.keys import Seed, seed_from, split_seed
from paris_jax._core.tiny import without_library_calls
from paris_jax._filtering.particle_filter import Filtered
from paris_jax._filtering.particles import Belief
from paris_jax._modelling.feedback import reads_a_gap
from paris_jax._modelling.frozen import is_valid, restore_frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import needs_no_inputs
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.smoother import Passage, Recursion, Smoother, check_smoother
from paris_jax._smoothing.sums import Summand, Sums
from paris_jax._sweeping.audit import Audit, advance_audit, start_audit
from paris_jax._sweeping.estimate import Estimate
from paris_jax._sweeping.replay import Kept
from paris_jax._sweeping.rule import Rule, Step, Update
from paris_jax._sweeping.state import Internals, State, StepInfo
from paris_jax._sweeping.status import clean_status, record


class Engine(eqx.Module):
    """With `audited`, the state also tracks the Monte Carlo error of the log-likelihood."""

    smoother: Smoother
    rule: Rule
    audited: bool = eqx.field(static=True, default=False)
    recursion: Recursion = cast(Recursion, None)  # until it is `ready`

    @classmethod
    def build(cls, model: StateSpaceModel, smoother: Smoother, rule: Rule) -> "Engine":
        """An estimator is not audited: it must be fast, and its early models are far off."""
        check_smoother(smoother, model)
        # Here the parameters' own values can still be seen, but only a model without inputs run.
        if rule.adds_up and needs_no_inputs(model):
            smoother = smoother.suited_to(model, None, rule.is_score)
        return cls(smoother, rule, audited=rule.frozen is None)

    def ready(self, model: StateSpaceModel, u: PyTree) -> "Engine":
        """The engine for steps of this model, with what they share worked out once."""
        smoother, rule = self.smoother, self.rule
        if rule.adds_up and u is not None:
            smoother = smoother.suited_to(model, u, rule.is_score)
        return replace(self, recursion=smoother.recursion(model, u, rule.frozen is None))

    def check_continues(self, state: State) -> None:
        self.smoother.check_continues(state.particles)
        if not self.rule.accepts(state.internals.memory):
            raise ValueError(
                "`state` is not from this estimator. Resume it with the same method, or start a "
                "new run from its `.model`."
            )

    def blank(self, key: PRNGKeyArray, model: StateSpaceModel, y: PyTree, u: PyTree) -> State:
        """A state that has seen nothing. `y` and `u` give only shapes."""
        seed = seed_from(key)
        filtered, audit = trees.zeros_like(
            jax.eval_shape(lambda: self._open(seed, seed, model, y, u))
        )
        particles = filtered.particles
        x, size = particles.example(), particles.num_rows
        memory, zero_sum = self.rule.blank(
            _seen(model, y, u, filtered, zero_count(), seed, False), x
        )
        check_storage(
            "The particles", size * trees.num_elements((x, zero_sum)), "Lower `num_particles`."
        )
        internals = Internals(
            seed=seed,
            estimate=Estimate.starting_at(model, moving=self.rule.frozen is not None),
            log_likelihood=Total.starting_at(jnp.zeros((), working_dtype(model))),
            deviations=self.recursion.blank_sums(zero_sum, particles, self.rule.is_score),
            memory=memory,
            last_y=jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), y),
            last_u=u,
            audit=audit,
            kept=Kept.blank(y, u) if self.rule.keeps_first_steps else None,
        )
        return State(particles, zero_count(), clean_status(), internals)

    def start(self, state: State, y: PyTree, u: PyTree) -> tuple[State, StepInfo]:
        """Begin a pass: restart the filter and keep the estimate."""
        state = replace(self.conclude(state), position=zero_count())
        return self._start(_keep(state, y, u), y, u, replayed=False)

    def step(self, state: State, y: PyTree, u: PyTree) -> tuple[State, StepInfo]:
        return self._step(_keep(self._replay_if_due(state), y, u), y, u, replayed=False)

    def step_after_warm_up(self, state: State, y: PyTree, u: PyTree) -> tuple[State, StepInfo]:
        """`step` at a position past `KEPT_STEPS`, where nothing is kept or replayed."""
        return self._step(state, y, u, replayed=False)

    def loop(
        self, first: Any, end: Any, body: Callable[..., Any], state: State, rest: PyTree
    ) -> tuple[State, PyTree]:
        """`state, rest = body(t, state, rest)` for t in range(first, end)."""

        def packed(state: State, rest: PyTree) -> tuple[State, PyTree]:
            deviations = self.recursion.in_loop(state.internals.deviations)
            return _with_internals(state, deviations=deviations), rest

        def turn(t: Array, carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
            return packed(*body(t, unpacked(carry[0]), carry[1]))

        state, rest = long_loop(first, end, turn, packed(state, rest))
        return unpacked(state), rest

    def _replay_if_due(self, state: State) -> State:
        """Go over the kept observations again. The status and the log-likelihood do not see it."""
        kept, wanted = state.internals.kept, self.rule.wants_replay(state.internals.memory)
        if kept is None or wanted is None:
            return state

        def replay(carry: tuple[State, Array]) -> tuple[State, Array]:
            begun = _with_internals(carry[0], memory=self.rule.rewind(carry[0].internals.memory))
            rewound = replace(begun, position=zero_count())
            begun, _ = without_library_calls(lambda: self._start(rewound, *kept.at(0), True))

            def again(t: Array, state: State, _: None) -> tuple[State, None]:
                return self._step(state, *kept.at(t), True)[0], None

            return self.loop(jnp.int32(1), kept.length, again, begun, None)[0], jnp.array(False)

        due = wanted & kept.is_due(state.status.steps, state.position)
        # Under vmap, a cond would replay at every step.
        start = _with_internals(state, kept=None), due
        new, _ = jax.lax.while_loop(lambda carry: carry[1], replay, start)
        new = _with_internals(new, kept=kept, log_likelihood=state.internals.log_likelihood)
        return replace(new, status=state.status, position=state.position)

    def _start(self, state: State, y: PyTree, u: PyTree, replayed: bool) -> tuple[State, StepInfo]:
        inner = state.internals
        next_seed, filter_seed = split_seed(inner.seed, 2)
        filtered, audit = self._open(filter_seed, inner.seed, state.model, y, u)
        step = _seen(state.model, y, u, filtered, state.position, inner.seed, replayed)
        deviations = trees.zeros_like(inner.deviations)
        opening = self.rule.opening(inner.memory, step)
        sums = self._add_up(inner.seed, inner.memory, step, None, filtered, deviations, opening)
        moving = self.rule.meets_moving_support(inner.memory, step, filtered.particles.example())
        status = record(state.status, zero_count(), moving_support=moving)
        state = _with_internals(
            replace(state, status=status),
            audit=audit,
            log_likelihood=trees.zeros_like(inner.log_likelihood),
            deviations=deviations,
        )
        return self._finish(state, next_seed, step, filtered, sums)

    def _step(self, state: State, y: PyTree, u: PyTree, replayed: bool) -> tuple[State, StepInfo]:
        return without_library_calls(lambda: self._advance(state, y, u, replayed))

    def _advance(
        self, state: State, y: PyTree, u: PyTree, replayed: bool
    ) -> tuple[State, StepInfo]:
        model, previous, inner = state.model, state.particles, state.internals
        next_seed, selection_seed, move_seed, backward_seed = split_seed(inner.seed, 4)
        filtered = self.recursion.advance((selection_seed, move_seed), model, previous, y, u)
        step = _seen(model, y, u, filtered, state.position, inner.seed, replayed)
        if inner.audit is not None and (rival := self.recursion.rival()) is not None:
            audit = advance_audit(inner.audit, rival, inner.seed, model, filtered, y, u)
            state = _with_internals(state, audit=audit)
        extend = self.rule.extension(inner.memory, step)
        sums = self._add_up(
            backward_seed, inner.memory, step, previous, filtered, inner.deviations, extend
        )
        return self._finish(state, next_seed, step, filtered, sums)

    def _add_up(
        self,
        seed: Seed,
        memory: PyTree,
        step: Step,
        previous: Belief | None,
        filtered: Filtered,
        carried: PyTree,
        extend: Any,
    ) -> Sums | None:
        if extend is None:
            return None
        passage = Passage(step.model, step.y, step.u, previous, filtered)
        summand = Summand(
            extend, self.rule.parametrization(memory, step) if self.rule.is_score else None
        )
        return self.recursion.add_up(seed, passage, carried, summand)

    def conclude(self, state: State) -> State:
        """The state once its pass has ended."""
        memory, update = self.rule.conclude(state.internals.memory, state.model)
        return self._adopt(_with_internals(state, memory=memory), update, state.position - 1)

    def _open(
        self, seed: Seed, audit_seed: Seed, model: StateSpaceModel, y: PyTree, u: PyTree
    ) -> tuple[Filtered, Audit | None]:
        filtered = self.recursion.start(seed, model, y, u)
        if not self.audited or (rival := self.recursion.rival()) is None:
            return filtered, None
        return filtered, start_audit(rival, audit_seed, model, filtered, y, u)

    def _finish(
        self,
        state: State,
        next_seed: Seed,
        step: Step,
        filtered: Filtered,
        sums: Sums | None,
    ) -> tuple[State, StepInfo]:
        index, particles = state.position, filtered.particles
        if sums is None:
            sums = Sums(None, None, jnp.array(True), BackwardCounts.none())
        else:
            memory, update = self.rule.absorb(state.internals.memory, step, sums.increment)
            state = self._adopt(
                _with_internals(state, deviations=sums.deviations, memory=memory), update, index
            )
        counts = sums.counts
        status = record(
            state.status,
            index,
            steps=1,
            missing=filtered.missing,
            repeats=self._is_repeat(state, step),
            fallbacks=counts.fallbacks,
            impossible=filtered.impossible,
            collapsed=filtered.collapsed,
            not_finite=filtered.not_finite | ~sums.finite | reads_a_gap(step.model, step.u),
            unresolved=filtered.unresolved | sums.unresolved,
            unreliable=state.internals.audit is not None and state.internals.audit.tally.alarmed,
            bound_violations=counts.bound_violated,
            no_density=counts.no_density,
            bad_indices=filtered.bad_indices | counts.bad_indices,
        )
        internals = state.internals._replace(
            seed=next_seed,
            memory=self.rule.note(state.internals.memory, step),
            log_likelihood=state.internals.log_likelihood.add(filtered.log_likelihood),
            last_y=trees.select(step.observed, step.y, state.internals.last_y),
            last_u=trees.cast_like(step.u, state.internals.last_u),
        )
        return State(particles, count_up(index), status, internals), StepInfo(
            particles.ess(),
            filtered.log_likelihood,
            particles.mean(),
            counts.trials,
            counts.fallbacks,
            filtered.ancestors,
        )

    def _adopt(self, state: State, update: Update | None, index: Array) -> State:
        if update is None or self.rule.frozen is None:
            return state
        candidate = restore_frozen(update.model, state.model, self.rule.frozen)
        valid = update.sound & is_valid(candidate, self.rule.frozen)
        status = record(state.status, index, rejected_updates=update.due & ~valid)
        estimate = state.internals.estimate.updated(candidate, update.due & valid)
        if update.average is not None:
            usable = update.pooled & update.due & valid & is_valid(update.average, self.rule.frozen)
            estimate = estimate.with_average(update.average, usable)
        return _with_internals(replace(state, status=status), estimate=estimate)

    def _is_repeat(self, state: State, step: Step) -> Bool[Array, ""]:
        if self.rule.frozen is None:
            return jnp.array(False)
        return step.observed & trees.everywhere(jnp.equal, step.y, state.internals.last_y)


def _keep(state: State, y: PyTree, u: PyTree) -> State:
    if (kept := state.internals.kept) is None:
        return state
    return _with_internals(state, kept=kept.add(state.status.steps, state.position, (y, u)))


def _seen(model: StateSpaceModel, y: PyTree, u: PyTree, filtered: Filtered, *rest: Any) -> Step:
    """To a rule, an impossible observation is a missing one."""
    y = jax.tree.map(lambda leaf: jnp.where(filtered.observed, leaf, jnp.nan), y)
    known = filtered.observed, filtered.log_likelihood, filtered.predicted, filtered.link
    return Step(model, y, u, *known, *rest)


def _with_internals(state: State, **changes: PyTree) -> State:
    return replace(state, internals=state.internals._replace(**changes))
