"""Counting what went wrong in a step. No estimate depends on it."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from paris_jax._filtering.causes import causes, has_cause
from paris_jax._filtering.step import Filtered, Flag, Step
from paris_jax._modelling.feedback import reads_a_gap
from paris_jax._numerics import trees
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.sums import Sums
from paris_jax._sweeping.averaging import averages_in
from paris_jax._sweeping.replicas import Replicas
from paris_jax._sweeping.score import support_moves
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import record

# An approximation may cost so many nats in all, and so many more for each step.
_MOST_ERROR, _MOST_A_STEP = 2.0, 0.01


def with_diagnostics(state: State, given: Step, step: Step, replicas: Replicas | None) -> State:
    """`given` is the step before the filter, which may take its observation for a missing one."""
    inner, filtered, sums = state.internals, step.filtered, _sums_of(step)
    estimating = averages_in(inner.memory) is not None  # a constant series misleads only those
    has_gap, adds_up = reads_a_gap(step.model, step.u), False
    if (error := filtered.error) is not None:
        state = state.with_internals(error=(total := inner.error + error))
        adds_up = (error > _MOST_A_STEP) & (total > _MOST_ERROR + _MOST_A_STEP * step.position)
    moves = support_moves(step) if step.previous is None else {}
    status = record(
        state.status,
        step.position,
        _causes(given, filtered, sums, has_gap)
        | causes(**moves)
        | adds_up * filtered.cause_of_error,
        steps=1,
        missing=filtered.missing,
        repeats=estimating and step.observed & trees.everywhere(jnp.equal, step.y, inner.last_y),
        fallbacks=sums.counts.fallbacks,
        impossible=filtered.impossible,
        collapsed=filtered.collapsed,
        not_finite=filtered.not_finite | ~sums.finite | has_gap,
        unresolved=filtered.unresolved | sums.unresolved,
        unreliable=replicas is not None and replicas.gaps.alarmed,
        moving_support=sum(moves.values()) > 0,
        bound_violations=sums.counts.bound_violated,
        no_density=sums.counts.no_density,
        bad_indices=filtered.bad_indices | sums.counts.bad_indices,
        poor_approximation=filtered.poor_approximation | adds_up,
    )
    y, u = trees.select(step.observed, step.y, inner.last_y), trees.cast_like(step.u, inner.last_u)
    return replace(state, status=status).with_internals(replicas=replicas, last_y=y, last_u=u)


def _causes(given: Step, filtered: Filtered, sums: Sums, has_gap: Flag) -> Any:
    """A gap in the data spoils all that is computed from it, and is then the one cause named."""
    found = filtered.causes | sums.causes
    found |= causes(lost_noise=filtered.unresolved, diffuse_sums=sums.unresolved)
    found |= causes(bad_sum=~sums.finite & ~filtered.not_finite)
    if trees.num_elements(given.y) > 1:
        is_partial = has_cause(found, "bad_density") & ~trees.all_finite(given.y)
        found ^= causes(bad_density=is_partial, partly_missing=is_partial)
    return found if has_gap is False else jnp.where(has_gap, causes(gap_in_past=True), found)


def step_info(state: State, step: Step) -> StepInfo:
    particles, counts = state.particles, _sums_of(step).counts
    work = counts.trials, counts.fallbacks, step.filtered.ancestors
    return StepInfo(particles.ess(), step.log_likelihood, particles.mean(), *work)


def _sums_of(step: Step) -> Sums:
    return step.sums or Sums(None, None, jnp.array(True), BackwardCounts.none())
