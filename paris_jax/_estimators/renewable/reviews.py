"""What is decided every few dozen steps: whether to refit, and how to go on afterwards.

A refit can begin only at step numbers that do not depend on the random numbers, so the seeds of a
`vmap` make theirs together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from paris_jax._estimators.renewable.change import change_in
from paris_jax._estimators.renewable.expansion import Expansion, Vector
from paris_jax._estimators.renewable.refit import Refit
from paris_jax._estimators.renewable.summary import REACH, Chart, Outlook, Summary
from paris_jax._estimators.renewable.window import HALF, LEAD, SIZE, Rows, Window
from paris_jax._numerics.linalg import matmul

# Replays may take so many times the steps of the stream. A stream that is shorter than the second
# figure may borrow on what is to come, as the first estimates are the hardest.
_SWEEPS, _SHORT = 8.5, 20_000
# The replays of one search. One that is not due by the calendar must be able to afford the first
# figure, and leave the second to a full window that is near.
_WORTHWHILE, _RESERVED, _MOST_REPLAYS = 4, 3, 60
# A jolt is worth so many nats, which chance never gives one period of a long stream. It also moves
# the estimate by so much in `Space.sizes`, as over less the quadratic holds anyway.
_JOLT, _JOLT_IN_SIZES = 1.0, 0.05
# The refit after one does not wait for a multiple of LEAD steps, so it must leave replays for more.
_URGENT = 3 * _WORTHWHILE
# Differences of the score mean little with fewer observations. They are taken again when those have
# grown by this factor.
_FIRST_MEASURED, _GROWTH = 1000, 4
# In standard errors: a change that a second test confirms, and one that stands alone. A Gaussian
# passes the first once in 10¹⁵ draws, which leaves room for thousands of rows and tests.
# The second also allows for a variance that is low by half, as slow disturbances make it.
_CHANGES = 8.0, 12.0


def near(size: int) -> float:
    """The nats over which a quadratic is trusted: about what chance moves an estimate by."""
    return 1 + size / 4


def _gross(size: int) -> float:
    """Nats that chance does not reach: half of χ² passes them about once in a million."""
    return 13.0 + size


class Renewal(NamedTuple):
    """What the engine keeps beside the rule's memory.

    Attributes:
        fitted: The observations at the last refit that was due by their number, or 0 before any.
        measured: Those when differences were last taken.
        work: The steps that have been replayed.
        lost: Those of the window that the last refit had to leave out.
        discord: What that refit left, as a model that is not quite right always does.
        is_shaken: Whether the last refit moved far from the point `calm`, yet found no change.
        is_singular: Whether every refit has found a direction without information.
    """

    rows: Rows
    window: Window
    summary: Summary
    calm: Vector
    fitted: Float[Array, ""]
    measured: Float[Array, ""]
    work: Float[Array, ""]
    lost: Float[Array, ""]
    discord: Float[Array, ""]
    is_singular: Bool[Array, ""]
    is_unfinished: Bool[Array, ""]
    is_shaken: Bool[Array, ""]
    changed_at: Int[Array, ""]

    @property
    def is_fitted(self) -> Bool[Array, ""]:
        return self.fitted > 0

    @property
    def has_doubled(self) -> Bool[Array, ""]:
        """Until there is a past, a refit is due whenever the observations have doubled."""
        is_early = (self.summary.past.num_observed == 0) | ~self.is_fitted
        return is_early & (self.summary.num_observed >= 2 * self.fitted)

    def replays_due(
        self, outlook: Outlook, is_jolted: Array, num_steps: Array, has_begun: Array
    ) -> Int[Array, ""]:
        """The most that a refit may take now, or 0 if there is to be none."""
        window, halves, size = self.window, self.summary.halves, len(outlook.step)
        steps = num_steps.astype(self.work.dtype)
        credit = _SWEEPS * jnp.maximum(steps, _SHORT * (steps / _SHORT) ** 0.25) - self.work
        affordable = jnp.minimum(credit / (window.length - window.begin), _MOST_REPLAYS)
        far = jnp.maximum(outlook.moved, outlook.left)
        is_odd = (
            ~(jnp.maximum(far, outlook.discord - 2 * self.discord) < _gross(size))
            | self.has_lost_steps
        )
        is_odd |= self.is_unfinished | self.is_shaken
        by_calendar = self.has_doubled | ((window.length == SIZE) & (is_odd | (far > near(size))))
        reserved = _RESERVED * (window.length > SIZE - HALF // 2)
        by_need = (window.length % LEAD == 0) & is_odd & (affordable >= _WORTHWHILE + reserved)
        # After a jump the filter itself is far off, and only a replay mends that soon.
        is_jolted = is_jolted & (steps > LEAD * size) & (affordable >= _URGENT + reserved)
        by_need |= is_jolted & ~self.is_shaken
        count = jnp.where(
            by_calendar, jnp.maximum(affordable, 1), by_need * (affordable - reserved)
        )
        return (has_begun & (halves.num_observed.sum() > 0)) * count.astype(jnp.int32)

    def has_strayed(self, outlook: Outlook) -> Bool[Array, ""]:
        """Whether the moves since the last refit may have done harm."""
        return self.has_lost_steps | self.is_shaken | ~(outlook.moved < _gross(len(outlook.step)))

    @property
    def has_lost_steps(self) -> Bool[Array, ""]:
        return self.summary.halves.lost.sum() > self.lost

    @property
    def wants_measuring(self) -> Bool[Array, ""]:
        """Not just after a jolt, when the window is least like the rest of the stream."""
        is_due = self.summary.num_observed >= jnp.maximum(_GROWTH * self.measured, _FIRST_MEASURED)
        return is_due & ((self.window.length % LEAD == 0) | self.has_doubled)

    def refitted(self, refit: Refit) -> "Renewal":
        count, summary = self.summary.num_observed, refit.best.summary
        return self._replace(
            summary=summary,
            fitted=jnp.where(self.has_doubled & refit.has_succeeded, count, self.fitted),
            measured=jnp.where(refit.differences.are_complete, count, self.measured),
            lost=summary.halves.lost.sum(),
            discord=refit.best.outlook.discord,
            is_unfinished=refit.is_unfinished,
            is_singular=self.is_singular & refit.is_singular,
        )

    def tested(self, refit: Refit, position: Array) -> tuple["Renewal", Int[Array, ""]]:
        """With any change in the window, and its row or -1. Call it before `refitted`."""
        start, outlook = position - self.window.length, refit.best.outlook
        is_new = (self.changed_at < 0) | (start + jnp.arange(SIZE) > self.changed_at + LEAD)
        first, row = jax.vmap(change_in, (0, None, 0))(
            jnp.stack(refit.scores)[..., :-1], self.window.counts & is_new, jnp.array(_CHANGES)
        )
        # A model can absorb a change, as a persistence near 1 does a jump of the level. The first
        # replay still shows it. It is one if the search has then done the earlier steps harm.
        way, limit = outlook.whole.point - refit.first, _gross(len(outlook.step))
        harms = refit.scores[0][:, -1] - refit.scores[1][:, -1]
        harm = jnp.sum(harms, where=jnp.arange(SIZE) < first)
        harm += jnp.sum(way * matmul(self.summary.past.information, way)) / 2
        row = jnp.where((first >= 0) & (harm > limit), first, row)
        # One at the very end is too short to show, so the next refit begins from the same point.
        is_shaken = (row < 0) & (jnp.abs(harms.sum()) > limit) & self.is_fitted
        is_recent = jnp.argmax(jnp.cumsum(harms)) > self.window.length - LEAD // 2
        is_shaken &= ~self.is_shaken | is_recent
        changed_at = jnp.where(row < 0, self.changed_at, start + row)
        return self._replace(changed_at=changed_at, is_shaken=is_shaken, calm=refit.first), row

    def starts(self, latest: Vector) -> Float[Array, "3 D"]:
        """Those of a `Refit`. The first of all, or since a restart, has only the user's."""
        summary = self.summary
        last = jnp.where(self.is_shaken, self.calm, summary.anchor)
        return jnp.where(self.is_fitted, jnp.stack([last, latest, summary.origin]), summary.origin)

    def restarted(self, chart: Chart, row: Array, refit: Refit) -> "Renewal":
        """With the rows from this one on as a stream of their own, which the next review fits."""
        point, zero = refit.best.outlook.whole.point, jnp.zeros_like(self.fitted)
        summary = Summary.empty(chart, point)
        count = summary.halves.lost.at[0].set(self.window.length - row)
        # A full window is about to drop its older half, of which the scores must then do.
        is_dropped = (jnp.arange(SIZE) >= row) & (jnp.arange(SIZE) < HALF + LEAD)
        scores = refit.scores[1][:, :-1] * (is_dropped & (self.window.length == SIZE))[:, None]
        outer, seen = matmul(scores.T, scores), scores.any(1).sum(dtype=zero.dtype)
        return self._replace(
            rows=self.rows._replace(firsts=self.rows.firsts.at[row].set(True)),
            window=self.window._replace(begin=row, counted=row),
            summary=summary._replace(
                past=Expansion(point, scores.sum(0), outer, outer, seen, summary.past.kinds),
                halves=summary.halves._replace(num_observed=count),
                origin=self.summary.origin,
            ),
            fitted=zero,
            measured=zero,
            lost=zero,
        )


def next_point(chart: Chart, outlook: Outlook) -> Vector:
    """The maximum of the quadratic, if that is near enough to be taken without a replay."""
    point, step = outlook.whole.point, outlook.step
    is_near = jnp.sum(step * (outlook.damped * step).sum(1)) / 2 < 2 * near(len(point))
    is_near &= jnp.all(jnp.abs(step) < REACH * chart.space.sizes(point))
    return jnp.where(is_near, point + step, point)


def is_jolt(chart: Chart, outlook: Outlook, score: Vector) -> Bool[Array, ""]:
    """Whether the score of one period calls for a long move."""
    step = matmul(outlook.inverse, score)
    is_long = jnp.any(jnp.abs(step) > _JOLT_IN_SIZES * chart.space.sizes(outlook.whole.point))
    return is_long & (jnp.sum(step * score) / 2 > _JOLT)
