"""Renewable estimation (Luo and Song 2020), as an update rule.

The past is kept as a quadratic in θ, and the latest block of the stream as it is. The estimate is

    θ = argmax  ℓ(block; θ) + past's quadratic(θ).

Each observation moves θ by a Newton step along its score. Every few dozen, a review looks at how
far θ has come from where the block was scored. If that is far, `refit.py` replays the block. A full
block is added to the quadratic. So a stream that agrees with its past is replayed only early on.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._estimators.ascent import AscentMemory
from paris_jax._estimators.newton import Newton
from paris_jax._estimators.renewable.blocks import Blocks
from paris_jax._estimators.renewable.review import Review
from paris_jax._estimators.renewable.scorers import Scorer, Scoring, as_last_row, score_of
from paris_jax._estimators.renewable.steps import Space
from paris_jax._filtering.step import Step
from paris_jax._lowering.fusion import when
from paris_jax._modelling.frozen import is_valid
from paris_jax._numerics import linalg, trees
from paris_jax._numerics.accumulators import Total, count_up
from paris_jax._numerics.arguments import check_choice
from paris_jax._smoothing.sums import Scores
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.replay import KEPT_STEPS, Kept
from paris_jax._sweeping.rule import Update, Wrapper
from paris_jax._sweeping.state import State

# Steps between reviews. A review takes a few small factorisations, which so many steps outweigh.
_PERIOD = 32
# After a restart, the first refit waits for the burn-in again, or for so many observations.
_ENOUGH = 60
# In standard errors: the longest move that one observation makes.
_LONGEST_MOVE = 0.5
# When this rule resumes a run with step sizes, it credits that with this share of its observations,
# or if it has seen so many, at least with this number.
_REMEMBERED, _LEAST_CREDIT = 0.1, 500


class RenewableMemory(NamedTuple):
    """`inherited` is 0, or the share of `inner`'s observations that are yet to be the past."""

    inner: AscentMemory
    kept: Kept
    blocks: Blocks
    inherited: Float[Array, ""]

    @property
    def changed_at(self) -> Int[Array, ""]:
        return self.blocks.alarm.changed_at


class Renewable(Wrapper):
    """If `inner` has a step size, it takes every step, and this rule only holds its place."""

    inner: Newton
    scorer: Scorer
    restarts: bool = eqx.field(static=True, default=False)

    @property
    def replays(self) -> bool:
        return self.inner.step_size is None

    @property
    def adds_score(self) -> bool:
        return self.scorer.adds_score

    def init(self, step: Step, x: PyTree) -> RenewableMemory:
        inner = self.inner.init(step, x)
        point = ravel_pytree(inner.point.value)[0]
        space = Space(self.inner.coordinates, step.model)
        blocks = Blocks.empty(space, point, self.scorer.init(step, x))
        return RenewableMemory(
            inner, Kept.empty(step.y, step.u, step.previous), blocks, point[0] * 0
        )

    def functional(self, memory: RenewableMemory, step: Step) -> Any:
        kept, last_row = memory.kept, None
        if self.replays:  # this step's row is kept already
            index = (kept.head - 2) % KEPT_STEPS
            is_first = kept.firsts[index] | (kept.lead + kept.length < 2)
            last_row = as_last_row(kept.row(index, (step.y, step.u)), is_first)
        scoring = Scoring(memory.inner.point.value, memory.blocks.prepared, last_row)
        return self.scorer.functional(scoring, step)

    def update(
        self, memory: RenewableMemory, step: Step, increment: Scores
    ) -> tuple[RenewableMemory, Update | None]:
        if not self.replays:
            inherited = jnp.full_like(memory.inherited, _REMEMBERED)
            memory = memory._replace(kept=memory.kept.cleared(True), inherited=inherited)
            return super().update(memory, step, increment)
        inner, blocks = memory.inner, memory.blocks
        point, unravel = ravel_pytree(inner.point.value)
        score = score_of(step, point)
        move = linalg.apply(blocks.gain, score)
        move /= jnp.sqrt(jnp.maximum(jnp.sum(move * score) / _LONGEST_MOVE**2, 1))
        if not self.adds_score:  # a move that is too long for EM's scores awaits a review
            move *= self.scorer.staleness(blocks.prepared, point + move) < 1
            move *= ~self._space(step.model, blocks).explodes(point + move)
        moved = inner.point.add(unravel(move))
        candidate = self.inner.coordinates.model_at(moved.value, step.model)
        sound = is_valid(candidate, self.inner.coordinates.frozen)

        num_observed = count_up(inner.num_observed, step.observed)
        state = self.inner.tracking(inner.optimizer_state, increment, step.observed)
        inner = AscentMemory(trees.select(sound, moved, inner.point), state, num_observed)
        lost = step.filtered.impossible | step.filtered.not_finite | ~step.sums.finite
        known = jnp.diag(blocks.gain) > 0
        suspect = lost | (known.any() & jnp.any(~known & (score != 0)))
        row = (memory.kept.head - 1) % KEPT_STEPS
        latest = blocks.latest.add(row, point, score, ~step.filtered.missing, suspect)
        blocks = blocks._replace(latest=latest)
        due = num_observed > self.inner.burn_in
        return memory._replace(inner=inner, blocks=blocks), Update(candidate, due, due & ~sound)

    def before_step(
        self, memory: RenewableMemory, engine: Engine, state: State, row: tuple, reviews: bool
    ) -> tuple[RenewableMemory, State]:
        if not self.replays:
            return memory, state
        if reviews:
            memory, state = self._review_if_due(memory, engine, state, row[:2])
        # EM makes no update at the first step of a series, so the row's old score is cleared here.
        latest = memory.blocks.latest
        latest = latest._replace(scores=latest.scores.at[memory.kept.head].set(0))
        blocks = memory.blocks._replace(latest=latest)
        y, u, first = row
        if self.restarts:  # a replay treats the data since a restart as a series of their own
            first |= (memory.kept.length + memory.kept.lead == 0) & blocks.is_unfitted
        return memory._replace(kept=memory.kept.add(y, u, first), blocks=blocks), state

    def _space(self, model: Any, blocks: Blocks) -> Space:
        """EM's scores come from simulated paths, so a model that starts stationary is kept so."""
        space = Space(self.inner.coordinates, model)
        if self.adds_score:
            return space
        is_persistence = np.array(space.kinds) == "persistence"
        return space._replace(stationary=is_persistence & (jnp.abs(blocks.origin) < 1))

    def _review_if_due(
        self, memory: RenewableMemory, engine: Engine, state: State, like: PyTree
    ) -> tuple[RenewableMemory, State]:
        kept, inherits, burn_in = memory.kept, memory.inherited > 0, self.inner.burn_in
        space = self._space(state.model, memory.blocks)

        def has_begun(blocks: Blocks) -> Array:
            least = max(min(burn_in, _ENOUGH), len(blocks.origin))
            is_enough = ~blocks.is_unfitted | (blocks.latest.num_observed > least) | kept.is_full
            return is_enough & (memory.inner.num_observed > burn_in)

        def review(carry: tuple) -> tuple:
            total, blocks, filters, bare = carry
            point, unravel = ravel_pytree(total.value)
            inherited = _inherited(space, memory, state)
            point, blocks = trees.select(inherits, (inherited.origin, inherited), (point, blocks))
            filters = trees.select(inherits, (bare.particles,) * 2, filters)
            begun, now = has_begun(blocks), kept._replace(before=filters[0], following=filters[1])
            point, blocks, bare = Review(self.scorer, engine, space, now, like, begun).run(
                point, blocks, bare
            )
            total = trees.select(begun, Total.starting_at(unravel(point)), total)
            return total, blocks, now.filters_after(bare.particles), bare

        is_first = (
            memory.blocks.is_unfitted
            & (memory.blocks.latest.num_observed > 0)
            & has_begun(memory.blocks)
        )
        due = inherits | is_first | (kept.length % _PERIOD == 0) | kept.is_full
        # Under vmap, what passes through the loop gets an axis of runs. So the kept rows do not.
        bare = state.with_internals(memory=None)
        carry = memory.inner.point, memory.blocks, (kept.before, kept.following), bare
        total, blocks, filters, bare = when(due, review, carry)
        state = replace(state, particles=bare.particles)
        state = state.with_internals(
            model=bare.internals.model, deviations=bare.internals.deviations
        )
        kept = kept._replace(before=filters[0], following=filters[1]).closed_if_full()
        if self.restarts:
            blocks, kept = _restarted_if_alarmed(space, blocks, kept, total, state)
        inner = memory.inner._replace(point=total)
        return RenewableMemory(inner, kept, blocks, jnp.zeros_like(memory.inherited)), state


def check_on_change(on_change: str, is_renewable: bool, needs: str) -> bool:
    """Whether the estimator is to restart."""
    check_choice("on_change", on_change, ("report", "restart"))
    if on_change == "restart" and not is_renewable:
        raise ValueError(
            f"`on_change`='restart' needs {needs}. Or leave it out: a constant `step_size` forgets "
            "old data by itself."
        )
    return on_change == "restart"


def _restarted_if_alarmed(
    space: Space, blocks: Blocks, kept: Kept, point: Total, state: State
) -> tuple[Blocks, Kept]:
    """The place of the change is uncertain, so all the data up to the alarm are dropped."""

    def restart(carry: tuple) -> tuple:
        alarm = blocks.alarm._replace(agreed_at=state.position, raised=jnp.array(False))
        fresh = Blocks.empty(space, ravel_pytree(point.value)[0], blocks.prepared)
        return fresh._replace(alarm=alarm, origin=blocks.origin), state.particles

    new, before = when(blocks.alarm.raised, restart, (blocks, kept.before))
    return new, kept.cleared(blocks.alarm.raised)._replace(before=before)


def _inherited(space: Space, memory: RenewableMemory, state: State) -> Blocks:
    """From a run that kept only its average and the mean outer product, or else all its rows."""
    blocks = Blocks.empty(
        space, space.coordinates.vector_of(state.averaged), memory.blocks.prepared
    )
    count, has_rows = memory.inner.num_observed.astype(blocks.origin.dtype), memory.kept.length > 0
    weight = ~has_rows * jnp.maximum(memory.inherited * count, jnp.minimum(count, _LEAST_CREDIT))
    information = weight * memory.inner.optimizer_state.observed
    past = blocks.past._replace(information=information, variance=information, num_observed=weight)
    alarm = blocks.alarm._replace(agreed_at=state.position, changed_at=memory.changed_at)
    return blocks._replace(
        past=past, latest=blocks.latest._replace(num_observed=has_rows * count), alarm=alarm
    )
