"""A review of the latest block: refit it if need be, test it for a change, and close it if full."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from paris_jax._estimators.renewable.blocks import Block, Blocks
from paris_jax._estimators.renewable.change import disagreement
from paris_jax._estimators.renewable.expansion import Expansion, Vector
from paris_jax._estimators.renewable.refit import refit
from paris_jax._estimators.renewable.scorers import Scorer, Scoring, as_last_row, score_of
from paris_jax._estimators.renewable.search import EARLY, Problem, Replayed
from paris_jax._estimators.renewable.steps import Space
from paris_jax._filtering.step import Step
from paris_jax._lowering.fusion import when
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import MAX_COUNT, zero_count
from paris_jax._numerics.bits import random_bits
from paris_jax._numerics.keys import Seed
from paris_jax._numerics.linalg import matmul
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.replay import KEPT_STEPS, Kept, replay
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import lost_steps

# The estimate is far from a block's anchor if, by the block's own information, that is over the
# first figure in nats plus the second for each parameter; or if a logarithm has moved by the third,
# or a plain number by that share of its size.
_FAR, _FAR_EACH, _FAR_SHARE = 1.0, 0.25, 0.45
# Or if one coordinate has moved by so many of the standard errors that it would have alone.
_FAR_ALONE = 10.0
# The ridge on the information by which each score moves the estimate, unchecked.
_RIDGE = 0.01
# A block must grow by this factor between two refits. All together then cost five times the last.
_GROWTH = 1.25
# A full block is refitted if it has this many times the past's information on some parameter.
_NEW = 2.0
# So many steps of even mild disagreement are rare where the model is right.
_LONG = 256
# Differences of the score cost a replay for each parameter, so they are taken of at most so many.
_MOST_DIFFERENCES = 32
# The scorer prepares itself anew after so many steps, in which an input may have begun to act.
_PREPARED_FOR = 256
# Or sooner, once the estimate has gone a third of the way to where its scores would mislead.
_STALE = 1 / 9


class Outlook(NamedTuple):
    """The latest block; that and the past; their maximum, and whether it is near the anchor."""

    block: Expansion
    whole: Expansion
    target: Vector
    is_near: Bool[Array, ""]


class Review(NamedTuple):
    """`like` is a (y, u) in the types of the latest. Until it has `begun`, the estimate stays."""

    scorer: Scorer
    engine: Engine
    space: Space
    kept: Kept
    like: PyTree
    begun: Bool[Array, ""]

    def run(self, point: Vector, blocks: Blocks, state: State) -> tuple[Vector, Blocks, State]:
        point, blocks, state, was_refitted = self._refit_if_due(point, blocks, state)
        block, whole, target, is_near = self._outlook(point, blocks)
        point = jnp.where(self.begun & is_near, target, point)
        model = trees.Packed(self.space.model_at(point))
        state = state.with_internals(model=trees.select(self.begun, model, state.internals.model))

        caution = (jnp.diag(whole.information) > 0) * (1 / self._reach(point) ** 2)
        gain = self.space.inverse(
            whole._replace(information=whole.information + jnp.diag(caution)), _RIDGE
        )
        gain = jnp.where(self.begun & trees.all_finite(gain), gain, 0)
        # A block that awaits its refit may just hold a parameter that is not yet learned. And a
        # later pass meets the same changes again.
        is_fair = (is_near | was_refitted) & (state.status.steps == state.position)
        share = disagreement(blocks.past, block)
        alarm = blocks.alarm.after(share, state.position, is_fair, self.kept.is_full)
        blocks = blocks._replace(gain=gain, alarm=alarm)
        if blocks.prepared is not None:
            is_stale = self.scorer.staleness(blocks.prepared, point) > _STALE
            due = self.begun & (is_stale | (self.kept.length % _PREPARED_FOR == 0))
            prepared = when(due, lambda old: self._prepare(old, state), blocks.prepared)
            blocks = blocks._replace(prepared=prepared)
        closed = self._closed(point, blocks, block)
        return point, trees.select(self.kept.is_full, closed, blocks), state

    def _outlook(self, point: Vector, blocks: Blocks) -> Outlook:
        block = blocks.expansion(self.space, self.kept, self.engine.smoother.deterministic)
        whole = blocks.past.joined(block.at(point))
        target = point + self.space.newton(whole)[0]
        way = target - blocks.latest.anchor
        nats = jnp.sum(way * matmul(block.information, way)) / 2
        is_near = (nats < _FAR + _FAR_EACH * len(way)) & jnp.all(jnp.abs(way) < self._reach(point))
        # A likelihood is seldom quadratic far along a ridge, as between a network's weights.
        is_near &= jnp.max(jnp.abs(way) * jnp.sqrt(jnp.diag(block.information))) < _FAR_ALONE
        is_sound = self.space.is_valid(target) & ~blocks.latest.is_suspect
        return Outlook(block, whole, target, is_near & is_sound)

    def _reach(self, point: Vector) -> Vector:
        """The longest move of each coordinate that needs no replay."""
        return _FAR_SHARE * jnp.where(self.space.is_log, 1, jnp.maximum(jnp.abs(point), 1))

    def _refit_if_due(
        self, point: Vector, blocks: Blocks, state: State
    ) -> tuple[Vector, Blocks, State, Bool[Array, ""]]:
        (block, _, _, is_near), latest, kept = (
            self._outlook(point, blocks),
            blocks.latest,
            self.kept,
        )
        is_new = jnp.any(jnp.diag(block.variance) > _NEW * jnp.diag(blocks.past.variance))
        # One that has long disagreed with the past is measured anew.
        is_new |= state.position - blocks.alarm.agreed_at > _LONG
        has_grown = latest.num_observed >= _GROWTH * latest.refitted
        is_early = blocks.past.num_observed + latest.num_observed < EARLY
        wanted = jnp.where(kept.is_full, ~is_near | is_new, (~is_near | is_early) & has_grown)
        due = self.begun & (latest.num_observed > 0) & (wanted | blocks.is_unfitted)

        problem = Problem(
            self.scorer,
            self.space,
            blocks.origin,
            blocks.past,
            latest.num_observed,
            kept.length,
            self.engine.smoother.deterministic,
            measures=(kept.is_full | latest.is_suspect) & (len(point) <= _MOST_DIFFERENCES),
            replay=lambda point, seed: self._replay(state, blocks.prepared, point, seed),
        )
        scores, now = kept.of_block(latest.scores), (state.particles, state.internals.deviations)
        point = jnp.where(due & blocks.is_unfitted, blocks.origin, point)
        start = Replayed(point, latest.num_observed, zero_count(), scores, blocks.prepared, now)
        seed = random_bits(state.internals.seed, (2,), stream=1)
        best, ratio = refit(problem, start, blocks.ratio, seed, due)

        succeeded, (particles, deviations) = best.lost < MAX_COUNT, best.filter
        scored = Block.empty(best.point)._replace(
            scores=best.scores, num_observed=latest.num_observed
        )
        refitted = jnp.where(due, latest.num_observed, latest.refitted)
        latest = trees.select(succeeded, scored, latest)._replace(refitted=refitted)
        state = replace(state, particles=particles).with_internals(deviations=deviations)
        return (
            best.point,
            blocks._replace(latest=latest, ratio=ratio, prepared=best.prepared),
            state,
            succeeded,
        )

    def _closed(self, point: Vector, blocks: Blocks, block: Expansion) -> Blocks:
        """With the block added to the past, unless its scores overflow or the burn-in goes on."""
        past = blocks.past.joined(block.at(point))
        # At an edge, the curvature of a logarithm is its score, which the outer product misses.
        stays_log = self.space.is_log & (np.array(past.kinds) == "other")
        missed = jnp.diag(jnp.minimum(jnp.abs(past.score), 1) * stays_log)
        past = past._replace(information=past.information + missed)
        added = blocks._replace(past=past, earlier_scores=blocks.earlier_scores + block.score)
        blocks = trees.select(self.begun & trees.all_finite(past), added, blocks)
        return blocks._replace(latest=Block.empty(point))

    def _prepare(self, old: PyTree, state: State) -> PyTree:
        def recent_input(number: Array) -> PyTree:
            age = number % jnp.maximum(self.kept.lead + self.kept.length, 1)
            return self.kept.row((self.kept.head - 1 - age) % KEPT_STEPS, self.like)[1]

        return self.scorer.prepare(old, state.model, state.particles, recent_input)

    def _replay(self, state: State, prepared: PyTree, point: Vector, seed: Seed) -> Replayed:
        def entry(state: State, step: Step) -> Array:
            return jnp.append(score_of(step, point), step.log_likelihood)

        state = state.with_internals(seed=seed, model=trees.Packed(self.space.model_at(point)))
        tree: Any = ravel_pytree(self.space.coordinates.of(self.space.frame))[1](point)
        prepared = self._prepare(prepared, state)
        state = state.with_internals(memory=Scoring(tree, prepared, as_last_row(self.like, True)))
        table = jnp.zeros((KEPT_STEPS, len(point) + 1), point.dtype)
        engine = replace(self.engine, rule=self.scorer)
        state, table = replay(engine, state, self.kept, self.like, entry, table)
        table = self.kept.of_block(table)
        value = jnp.where(self.space.is_valid(point), table[:, -1].sum(), jnp.nan)
        last = state.particles, state.internals.deviations
        return Replayed(point, value, lost_steps(state.status), table[:, :-1], prepared, last)
