"""The loop of renewable estimation.

    for each period of 32 steps:
        add its rows to the window, and sweep them, with the estimate moving     scoring.py
        review: is a refit due?                                                  reviews.py
        while it is not done: sweep the whole window at the search's next point  refit.py
        go on from the best point, with a new gain; test for a change            change.py

Both sweeps are turns of one loop, so the filter's step is compiled only once.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from paris_jax._data.series import Series
from paris_jax._estimators.renewable.refit import Refit, Replayed, Table
from paris_jax._estimators.renewable.reviews import Renewal, is_jolt, next_point
from paris_jax._estimators.renewable.scoring import NewtonMoves, Scoring, Tally
from paris_jax._estimators.renewable.summary import Chart, Outlook, Summary
from paris_jax._estimators.renewable.window import HALF, LEAD, PERIOD, SIZE, Rows, Window
from paris_jax._filtering.step import Step
from paris_jax._lowering.fusion import either, when
from paris_jax._lowering.gather import IN_BOUNDS
from paris_jax._modelling.frozen import is_valid
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.prior import Prior
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import Total
from paris_jax._numerics.bits import random_bits
from paris_jax._numerics.trees import Packed
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import clean_status
from paris_jax._sweeping.stepping import (
    Extract,
    Replaying,
    advance,
    loop,
    rewound,
)


class _Turn(NamedTuple):
    """What one sweep leaves for the next. The first of a period `is_live`, and the rest replay."""

    state: State
    renewal: Renewal
    refit: Refit
    scores: Table
    entries: PyTree
    is_live: Bool[Array, ""]
    replays: Int[Array, ""]


class Renewing(Replaying):
    """Its rule is `NewtonMoves`, wrapped as any estimator's. It `restarts` after a change."""

    burn_in: int = eqx.field(static=True, default=0)
    restarts: bool = eqx.field(static=True, default=False)
    prior: Prior | None = None

    @property
    def moves(self) -> NewtonMoves:
        return self.rule.inner.inner  # type: ignore[union-attr]

    def chart(self, state: State) -> Chart:
        return Chart(self.moves.coordinates, state.model, self.prior)

    def init(self, key: PRNGKeyArray, model: StateSpaceModel, y: PyTree, u: PyTree) -> State:
        state = super().init(key, model, y, u)
        summary = Summary.empty(self.chart(state), scoring_in(state).vector)
        figures = *[summary.past.num_observed] * 5, *jnp.array([True, False, False]), jnp.int32(-1)
        renewal = Renewal(
            Rows.empty(y, u), Window.empty(state.particles), summary, summary.anchor, *figures
        )
        return state.with_internals(renewal=renewal)

    def with_first_row(self, state: State, y: PyTree, u: PyTree) -> State:
        renewal, one = state.internals.renewal, jnp.int32(1)
        series = jax.tree.map(lambda a: a[None], Series(y, u, firsts=np.array(True)))
        rows = renewal.rows.with_steps(0 * one, series, 0 * one, one)
        renewal = renewal._replace(rows=rows, window=renewal.window._replace(length=one))
        return state.with_internals(renewal=renewal)

    def over(
        self, state: State, series: Series, extract: Extract, write: Callable, rows: PyTree
    ) -> tuple[State, PyTree]:
        if series.firsts is None:
            series = series._replace(firsts=np.zeros(series.length, bool))
        series, renewal = jax.tree.map(jnp.asarray, series), state.internals.renewal
        state, like = state.with_internals(renewal=None), series.at(0)
        entry = jax.eval_shape(lambda: extract(*self.step(state, like[0], like[1], first=True)))

        def period(carry: tuple) -> tuple:
            t, state, renewal, rows, scratch = carry
            start = renewal.window.length
            end = jnp.minimum(t + PERIOD - start % PERIOD, series.num_steps)
            count = end - t
            renewal = renewal._replace(
                rows=renewal.rows.with_steps(start, series, t, count),
                window=renewal.window._replace(length=start + count),
            )
            state, renewal, scratch = self._period(state, renewal, start, like, extract, scratch)
            # Past the period's end, its last step is written again.
            steps = jnp.minimum(np.arange(min(PERIOD, series.length), dtype=np.int32), count - 1)
            rows = write(rows, t + steps, trees.take(scratch[2], start % PERIOD + steps))
            return end, state, renewal, rows, scratch

        point = scoring_in(state).vector
        table = jnp.zeros((SIZE, len(point) + 1), point.dtype)
        entries = jax.tree.map(lambda a: jnp.zeros((PERIOD, *a.shape), a.dtype), entry)
        carry = jnp.int32(0), state, renewal, rows, ((table, table), table, entries)
        _, state, renewal, rows, _ = jax.lax.while_loop(
            lambda carry: carry[0] < series.num_steps, period, carry
        )
        return state.with_internals(renewal=renewal), rows

    def _period(
        self,
        state: State,
        renewal: Renewal,
        start: Array,
        like: PyTree,
        extract: Extract,
        scratch: tuple,
    ) -> tuple[State, Renewal, tuple]:
        """The rows from `start` on, and a review if they end a period."""
        rows, window = renewal.rows, renewal.window
        is_review = window.length % PERIOD == 0

        def turn(last: _Turn) -> _Turn:
            bounds = jnp.where(
                last.is_live, jnp.full(4, start).at[3].set(window.length), window.bounds
            )
            begun = either(last.is_live, last.state, self._for_replay(last))
            swept, tallies, scores, entries = self._sweep(
                begun, rows, bounds, like, extract, (last.scores, last.entries)
            )
            now = last._replace(
                state=either(last.is_live, swept, last.state),
                scores=scores,
                entries=either(last.is_live, entries, last.entries),
                refit=last.refit._replace(is_done=~is_review),
            )
            now = jax.lax.cond(is_review, lambda: self._reviewed(now, swept, tallies), lambda: now)
            return now._replace(is_live=jnp.array(False))

        point = scoring_in(state).vector
        outlook = trees.zeros_like(jax.eval_shape(self._outlook, state, renewal.summary))
        none = Replayed(renewal.summary, outlook, _end_of(state))
        refit = Refit.at(none, scratch[0], jnp.stack([point] * 3), 0, 1, 0)
        # Under vmap, what passes through the loop gets an axis of runs. So the rows do not.
        bare, (_, scores, entries) = renewal._replace(rows=Rows(None, jnp.zeros(0, bool))), scratch
        first = _Turn(state, bare, refit, scores, entries, jnp.array(True), jnp.int32(0))
        # If a loop tests one value alone, XLA copies all that it depends on, again and again, to
        # look for the number of turns. That took a third of the time to compile.
        last = jax.lax.while_loop(lambda last: last.is_live | ~last.refit.is_done, turn, first)
        carry = last.state, last.renewal._replace(rows=rows)
        state, renewal = when(is_review, lambda a: self._gone_on(a[0], a[1], last), carry)
        return state, renewal, (last.refit.scores, last.scores, last.entries)

    def _sweep(
        self, state: State, rows: Rows, bounds: Array, like: PyTree, extract: Extract, kept: tuple
    ) -> tuple[State, Tally, Table, PyTree]:
        """Over three stretches of the rows, each with a tally. The last continues the state's."""

        def both(state: State, step: Step) -> tuple:
            step = step._replace(misfit=state.internals.memory.misfit.of(step))
            return jnp.append(self.moves.tempered(step), step.log_likelihood), extract(state, step)

        def step(row: Array, state: State, is_first: bool) -> tuple[State, tuple]:
            y, u = trees.cast_like(trees.take(rows.data, row), like)
            return advance(self, state, y, u, both, is_first)

        def write(kept: tuple, row: Array, found: tuple) -> tuple:
            def put(table: Array, new: Array) -> Array:
                return table.at[row % len(table)].set(new, **IN_BOUNDS)

            return jax.tree.map(put, kept, found)

        def stretch(carry: tuple, k: Array) -> tuple[tuple, Tally]:
            tally = either(k == 2, carried, trees.zeros_like(carried))
            state = _with_scoring(carry[0], scoring_in(carry[0])._replace(tally=tally))
            state, kept = loop(
                self, (bounds[k], bounds[k + 1]), step, write, (state, carry[1]), rows.firsts, SIZE
            )
            return (state, kept), scoring_in(state).tally.value

        carried = scoring_in(state).tally
        (state, kept), tallies = jax.lax.scan(stretch, (state, kept), jnp.arange(3))
        return state, jax.tree.map(lambda a: a[1:], tallies), kept[0], kept[1]

    def _for_replay(self, last: _Turn) -> State:
        """At the start of the window, with the search's next point, held still."""
        state, point = rewound(last.state), last.refit.trial
        scoring = scoring_in(state).at(point)
        still = trees.zeros_like({"gain": scoring.gain, "tally": scoring.tally})
        state = _with_scoring(state, scoring._replace(anchor=point, **still))
        # Differences have less noise if they share their random numbers.
        number = (last.replays - jnp.maximum(last.refit.differences.made, 0)).astype(jnp.uint32)
        state = state.with_internals(
            seed=random_bits(state.internals.seed, (2,), stream=1) + number,
            model=Packed(self.chart(state).model_at(point)),
            memory=state.internals.memory._replace(misfit=trees.zeros_like(_end_of(state)[3][1])),
            last_y=jax.tree.map(lambda y: y * jnp.nan, state.internals.last_y),
        )
        return replace(state, particles=last.renewal.window.before, status=clean_status())

    def _outlook(self, state: State, summary: Summary) -> Outlook:
        scoring = scoring_in(state)
        return Outlook.of(self.chart(state), summary, scoring.vector, scoring.num_passes)

    def _reviewed(self, last: _Turn, swept: State, tallies: Tally) -> _Turn:
        """After the live steps, begin any refit that is due. After a replay, go on with it."""
        state, renewal, chart = last.state, last.renewal, self.chart(last.state)
        window, scoring, is_noisy = (
            renewal.window,
            scoring_in(swept),
            not self.smoother.deterministic,
        )
        summary = either(
            last.is_live,
            renewal.summary.plus(scoring.tally.value, window.length > HALF + LEAD),
            last.refit.best.summary._replace(halves=tallies, anchor=scoring.vector),
        )
        outlook = self._outlook(swept, summary)
        is_sound = is_valid(swept.model, chart.coordinates.frozen)
        outlook = outlook._replace(value=jnp.where(is_sound, outlook.value, -jnp.inf))
        found, size = Replayed(summary, outlook, _end_of(swept)), len(scoring.vector)

        def begin() -> _Turn:
            now = renewal._replace(summary=summary)
            has_begun = (scoring.num_observed > self.burn_in) & (summary.num_observed > size)
            is_jolted = is_jolt(chart, outlook, scoring.tally.value.score)
            count = now.replays_due(outlook, is_jolted, state.status.steps, has_begun)
            starts = now.starts(scoring.vector)
            # A search that has no replays to go anywhere stays at the latest estimate.
            start = ~now.has_strayed(outlook) | (count < 2)
            counts = start, count, now.wants_measuring * size * (1 + is_noisy)
            return last._replace(
                renewal=now, refit=Refit.at(found, last.refit.scores, starts, *counts)
            )

        def go_on() -> _Turn:
            scores = jnp.where(window.counts[:, None], last.scores, 0)
            is_fishers = self.smoother.gives_fishers
            refit = last.refit.after(chart.space, found, scores, is_noisy, is_fishers)
            now = renewal._replace(work=renewal.work + (window.length - window.begin))
            return last._replace(renewal=now, refit=refit, replays=last.replays + 1)

        return jax.lax.cond(last.is_live, begin, go_on)

    def _gone_on(self, state: State, renewal: Renewal, last: _Turn) -> tuple[State, Renewal]:
        """From the best point of a review, with the window moved on if it is full."""
        chart, refit, scoring = self.chart(state), last.refit, scoring_in(state)
        outlook, is_first_pass = refit.best.outlook, scoring.num_passes == 1
        state = _with_end(state, refit.best.end, refit.has_succeeded & is_first_pass)

        def after_refit(renewal: Renewal) -> Renewal:
            tested, row = renewal.tested(refit, state.position)
            # A later pass meets the same changes again.
            renewal = either(is_first_pass, tested, renewal).refitted(refit)
            if not self.restarts:
                return renewal
            restarted = renewal.restarted(chart, row, refit)
            return either(is_first_pass & (row >= 0), restarted, renewal)

        def slide(renewal: Renewal) -> Renewal:
            is_kept = renewal.is_fitted & trees.all_finite(outlook.next_past)
            return renewal._replace(
                rows=renewal.rows.slid(),
                window=renewal.window.slid(state.particles),
                summary=renewal.summary.slid(outlook, is_kept),
                lost=renewal.summary.halves.lost[1],
            )

        renewal = when(refit.has_succeeded, after_refit, renewal)
        middle = either(renewal.window.length == HALF, state.particles, renewal.window.middle)
        renewal = renewal._replace(window=renewal.window._replace(middle=middle))
        renewal = when(renewal.window.length == SIZE, slide, renewal)

        point = next_point(chart, outlook)
        moves = renewal.is_fitted & is_valid(chart.model_at(point), chart.coordinates.frozen)
        scoring = scoring.at(point := jnp.where(moves, point, outlook.whole.point))._replace(
            gain=jnp.where(
                renewal.is_fitted & trees.all_finite(outlook.inverse), outlook.inverse, 0
            ),
            anchor=renewal.summary.anchor,
            tally=trees.zeros_like(scoring.tally),
        )
        # Until the first refit, the start is kept to the last digit.
        has_moved = renewal.is_fitted | refit.has_succeeded
        model = either(has_moved, Packed(chart.model_at(point)), state.internals.model)
        memory = state.internals.memory._replace(average=Total.starting_at(model))
        return _with_scoring(state.with_internals(model=model, memory=memory), scoring), renewal


def scoring_in(state: State) -> Scoring:
    return state.internals.memory.inner.inner


def _with_scoring(state: State, scoring: Scoring) -> State:
    memory = state.internals.memory
    return state.with_internals(memory=memory._replace(inner=memory.inner._replace(inner=scoring)))


def _end_of(state: State) -> tuple:
    """The filter and its sums; and its status, and the record of its troubles."""
    inner = state.internals
    return state.particles, inner.deviations, state.status, (inner.error, inner.memory.misfit)


def _with_end(state: State, end: tuple, may_be_whole: Any) -> State:
    """If a replay covers the whole stream, the troubles of earlier estimates are forgotten."""
    is_whole = may_be_whole & (end[2].steps == state.status.steps)
    is_whole &= (state.status.bad_inputs == 0) & (state.status.wrong_derivative == 0)
    status, (error, misfit) = either(is_whole, end[2:], _end_of(state)[2:])
    memory = state.internals.memory._replace(misfit=misfit)
    state = state.with_internals(deviations=end[1], error=error, memory=memory)
    return replace(state, particles=end[0], status=status)
