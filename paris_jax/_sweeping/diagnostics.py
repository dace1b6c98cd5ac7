"""Counting what went wrong in a step. No estimate depends on it."""

from dataclasses import replace

import jax.numpy as jnp

from paris_jax._core import trees
from paris_jax._filtering.step import Step
from paris_jax._modelling.feedback import reads_a_gap
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.sums import Sums
from paris_jax._sweeping.averaging import averages_in
from paris_jax._sweeping.replicas import Replicas
from paris_jax._sweeping.score import support_moves
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import record


def with_diagnostics(state: State, step: Step, replicas: Replicas | None) -> State:
    inner, filtered, sums = state.internals, step.filtered, _sums_of(step)
    estimating = averages_in(inner.memory) is not None  # a constant series misleads only those
    status = record(
        state.status,
        step.position,
        steps=1,
        missing=filtered.missing,
        repeats=estimating and step.observed & trees.everywhere(jnp.equal, step.y, inner.last_y),
        fallbacks=sums.counts.fallbacks,
        impossible=filtered.impossible,
        collapsed=filtered.collapsed,
        not_finite=filtered.not_finite | ~sums.finite | reads_a_gap(step.model, step.u),
        unresolved=filtered.unresolved | sums.unresolved,
        unreliable=replicas is not None and replicas.gaps.alarmed,
        moving_support=step.previous is None and support_moves(step),
        bound_violations=sums.counts.bound_violated,
        no_density=sums.counts.no_density,
        bad_indices=filtered.bad_indices | sums.counts.bad_indices,
        poor_approximation=filtered.poor_approximation,
    )
    y, u = trees.select(step.observed, step.y, inner.last_y), trees.cast_like(step.u, inner.last_u)
    return replace(state, status=status).with_internals(replicas=replicas, last_y=y, last_u=u)


def step_info(state: State, step: Step) -> StepInfo:
    particles, counts = state.particles, _sums_of(step).counts
    work = counts.trials, counts.fallbacks, step.filtered.ancestors
    return StepInfo(particles.ess(), step.log_likelihood, particles.mean(), *work)


def _sums_of(step: Step) -> Sums:
    return step.sums or Sums(None, None, jnp.array(True), BackwardCounts.none())
