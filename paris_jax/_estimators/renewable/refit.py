"""The maximum of the window's log-likelihood plus the past's quadratic, by the search of `fit`.

Each point costs one replay. When the search has ended, further replays may go to `calibration.py`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._estimators.renewable.calibration import Axes, Differences, with_noise, with_ratio
from paris_jax._estimators.renewable.expansion import Vector
from paris_jax._estimators.renewable.summary import DAMPING, Outlook, Summary
from paris_jax._lowering.fusion import either
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import matmul
from paris_jax._search.evaluation import Evaluation, Space
from paris_jax._search.trust_region import Search, advance, begin, doubt_of

# The score of each step, and in a last column its log-likelihood.
Table = Float[Array, "rows D+1"]

# The points that a search may begin at: three are given, and `_jumps` finds two.
_STARTS = 5
# A step is taken without a replay if it promises under so many nats, or under this share of what
# the search has gained: a stream that has moved so far will soon move again.
_AIM, _OF_THE_GAIN = 0.1, 0.01
# Noise alone seldom fails so many steps in a row.
_MOST_REFUSALS = 3
# Two replays differ by noise alone if they are under so many nats a step apart.
_CLOSE = 0.01


class Replayed(NamedTuple):
    """What a sweep found. `end` is what the stream would go on from."""

    summary: Summary
    outlook: Outlook
    end: PyTree


class Refit(NamedTuple):
    """Replay at `trial`, pass that to `after`, and repeat until it `is_done`.

    Attributes:
        inside: The autoregressive coefficients that began in (-1, 1). The search moves their log
            odds, as `fit` does, since the likelihood jumps at ±1. Only live steps cross there.
        scores: Those of each step, at the `first` point and in the `best`.
        starts: The last refit's point, the latest estimate and the user's start. The search begins
            at the best of those that it tries, or of its `_jumps`. `start` is the one on trial.
        values: The log-likelihood where the search began, and the highest that it has seen.
        left: The replays that it may still make.
        is_corrected: Whether the trial is a second-order correction of the search's own.
    """

    best: Replayed
    inside: Bool[Array, " D"]
    scores: tuple[Table, Table]
    starts: Float[Array, "3 D"]
    first: Vector
    start: Int[Array, ""]
    search: Search
    trial: Vector
    values: Float[Array, "2"]
    left: Int[Array, ""]
    differences: Differences
    is_corrected: Bool[Array, ""]
    is_singular: Bool[Array, ""]
    is_done: Bool[Array, ""]

    @classmethod
    def at(cls, now: Replayed, scores: tuple, starts: Array, *counts: Any) -> "Refit":
        """The counts are `start`, `left` and the replays that are wanted for differences."""
        start, left, wanted = (jnp.asarray(a, jnp.int32) for a in counts)
        point, no = starts[start], jnp.array(False)
        nothing = Evaluation.exact(point[None], point[0] * 0 - jnp.inf, 0 * point)
        search = jax.tree.map(jnp.asarray, begin(nothing, nothing.information))
        differences = Differences(wanted, jnp.int32(-1), nothing.information[0])
        progress = jnp.full(2, nothing.value), left, differences, no, no, left == 0
        return cls(now, point < -jnp.inf, scores, starts, point, start, search, point, *progress)

    @property
    def has_succeeded(self) -> Bool[Array, ""]:
        return self.search.here.value > -jnp.inf

    @property
    def is_unfinished(self) -> Bool[Array, ""]:
        """Whether it ran out of replays while it still gained."""
        return (self.start < _STARTS) | ((self.left <= 0) & (self.best.outlook.left > 1))

    def after(
        self, space: Space, new: Replayed, scores: Table, is_noisy: bool, is_fishers: bool
    ) -> "Refit":
        """`scores` has zeros in the rows that do not count."""
        now, is_sound, is_taken = self._searched(space, new, is_noisy, is_fishers)
        now = now._replace(
            scores=(
                jnp.where(self.has_succeeded, self.scores[0], scores),
                jnp.where(is_taken, scores, self.scores[1]),
            ),
            first=jnp.where(self.has_succeeded, self.first, self.trial),
            start=now.next_start(is_taken),
            left=self.left - 1,
        )
        point, rough = now.best.outlook.whole.point, now.best.summary.halves.rough.sum(0)
        sizes = space.sizes(point) * _slopes(point, now.inside)
        axes = Axes.of(rough, point, sizes, jnp.asarray(space.is_log), is_noisy)

        summary = now.best.summary._replace(
            ratio=self.best.summary.ratio, noise=self.best.summary.noise
        )
        if is_noisy:
            way = self.trial - self.best.outlook.whole.point
            nats = jnp.sum(way * matmul(rough, way)) / 2
            is_close = nats < _CLOSE * summary.halves.num_observed.sum()
            is_close &= self.has_succeeded & is_sound
            summary = with_noise(summary, axes, (scores - self.scores[1])[:, :-1], is_close)
        fall = (self.best.summary.halves.score - new.summary.halves.score).sum(0)
        differences = self.differences.after(jnp.where(is_sound, fall, jnp.nan), is_noisy)
        return now._replace(
            best=now.best._replace(summary=with_ratio(summary, axes, differences)),
            differences=differences,
            is_singular=axes.is_singular,
        ).with_trial(new, axes, is_noisy)

    def _searched(
        self, space: Space, new: Replayed, is_noisy: bool, is_fishers: bool
    ) -> tuple["Refit", Bool[Array, ""], Bool[Array, ""]]:
        """After a step of the search; whether the replay was sound; and whether it is the best."""
        is_measuring, is_start = self.differences.have_begun, self.start < _STARTS
        is_persistence = np.array(new.summary.past.kinds) == "persistence"
        inside = jnp.where(is_start, is_persistence & (jnp.abs(self.trial) < 1), self.inside)
        evaluation = _evaluation(new, inside, is_noisy, is_fishers)
        # A model must not profit from the steps that its filter leaves out.
        more_lost = new.summary.halves.lost.sum() - self.best.summary.halves.lost.sum()
        more_lost = jnp.where(self.has_succeeded, more_lost, -1)
        is_sound = (more_lost <= 0) & trees.all_finite(evaluation)
        # A biased score can lead downhill by steps that are each within the noise.
        is_low = (more_lost == 0) & (evaluation.value < self.values[1] - doubt_of(self.search))
        value = jnp.where(is_sound & ~(is_noisy & is_low), evaluation.value, -jnp.inf)
        evaluation = evaluation._replace(value=value)
        is_higher = (is_start | self.is_corrected) & (value > self.search.here.value)
        is_anew = is_sound & ~is_measuring & ((more_lost < 0) | is_higher)
        # From afar the search begins with caution, and else it trusts the information at once.
        is_near = new.outlook.left < _CLOSE * new.summary.num_observed
        nothing = evaluation._replace(value=evaluation.variance - jnp.inf)
        search = trees.cast_like(begin(nothing, is_near * evaluation.information), self.search)
        search = either(is_anew, search, self.search)
        # A correction that does not help counts as a failure of the step that it corrected.
        failed = nothing._replace(point=self.search.trial)
        evaluation = either(self.is_corrected & ~is_anew, failed, evaluation)
        search = advance(replace(space, is_log=space.is_log | inside), search, evaluation)
        # A step along a valley that curves ends on its side. So before it is refused, it gets a
        # second-order correction (Nocedal and Wright 2006, section 15.5).
        regained = jnp.sum(new.outlook.correction * new.outlook.whole.score) / 2
        corrects = is_sound & ~is_start & ~is_measuring & ~self.is_corrected & (search.refusals > 0)
        corrects &= new.outlook.value + regained > self.search.here.value - regained / 10
        is_skipped = is_measuring | corrects | (is_start & ~is_anew)
        search = either(is_skipped, self.search, trees.cast_like(search, self.search))
        is_taken = ~is_skipped & is_sound & (search.refusals == 0)
        best, inside = either(is_taken, (new, inside), (self.best, self.inside))
        values = self.values.at[1].max(jnp.where(is_taken, value, -jnp.inf))
        values = jnp.where(is_anew & (is_start | (more_lost < 0)), value, values)
        now = self._replace(
            best=best, inside=inside, search=search, values=values, is_corrected=corrects
        )
        return now, is_sound, is_taken

    def next_start(self, is_taken: Array) -> Int[Array, ""]:
        """Early data may have led to an edge or to overflow, where no score shows the way back."""
        is_far = self.best.outlook.left > self.best.summary.num_observed
        is_lost = is_far | ~self.has_succeeded | (self.best.summary.halves.lost.sum() > 0)
        is_wanted, order = jnp.array([False, True, is_lost, is_far, is_far, True]), np.arange(6)
        # The last jump is repeated for as long as it helps.
        is_later = order > self.start - (is_taken & (self.start == _STARTS - 1))
        return jnp.argmax(is_wanted & (is_later | (order == _STARTS))).astype(jnp.int32)

    def with_trial(self, new: Replayed, axes: Axes, is_noisy: bool) -> "Refit":
        search, outlook, differences = self.search, self.best.outlook, self.differences
        trial = jnp.where(self.inside, jnp.tanh(search.trial[0] / 2), search.trial[0])
        trial = jnp.vstack([self.starts, _jumps(self.best), trial])[self.start]
        trial = jnp.where(self.is_corrected, self.trial + new.outlook.correction, trial)
        # Near the maximum, steps that keep failing show the particles' bias, which is not followed.
        is_misled = is_noisy & (search.refusals >= _MOST_REFUSALS) & (outlook.left < 2 * len(trial))
        aim = jnp.clip(_OF_THE_GAIN * (self.values[1] - self.values[0]), _AIM, len(trial) / 4)
        has_arrived = (self.start == _STARTS) & ~self.is_corrected
        has_arrived &= search.is_done(aim) | is_misled | ~self.has_succeeded
        measures = has_arrived & self.has_succeeded & axes.is_firm
        measures &= (differences.wanted > 0) & (2 * differences.wanted <= self.left)
        made = jnp.where(differences.have_begun, differences.made, measures - 1)
        differences = differences._replace(made=made)
        around = outlook.whole.point + differences.offset(axes)
        is_over = ~differences.have_begun & (has_arrived | (self.left <= 0))
        return self._replace(
            trial=jnp.where(differences.have_begun, around, trial),
            differences=differences,
            is_done=differences.are_complete | is_over,
        )


def _evaluation(found: Replayed, inside: Array, is_noisy: bool, is_fishers: bool) -> Evaluation:
    outlook, point = found.outlook, found.outlook.whole.point
    slopes, odds = _slopes(point, inside), jnp.where(inside, 2 * jnp.arctanh(point), point)
    information, noise = (slopes[:, None] * a * slopes for a in (outlook.damped, outlook.noise))
    information += jnp.diag(DAMPING * inside)
    exact = Evaluation.exact(
        odds[None], outlook.value, slopes * outlook.whole.score, information[None]
    )
    exact = exact._replace(is_fishers=exact.variance + is_fishers)
    if not is_noisy:
        return exact
    variance = jnp.maximum(found.summary.halves.variance.sum(), jnp.finfo(point.dtype).eps)
    return exact._replace(variance=variance, noise=noise[None])


def _jumps(best: Replayed) -> Float[Array, "2 D"]:
    """From far off: to the right levels, and toward the right units.

    All scales move together, lest one take the place of the others. Their scores add up to half the
    excess of the mean squared residual over 1, or to all of it if they are standard deviations.
    """
    whole = best.outlook.whole
    is_scale = np.array(whole.kinds) == "positive"
    excess = jnp.maximum(2 * jnp.sum(whole.score * is_scale) / whole.num_observed, 0)
    return whole.point + jnp.stack([best.outlook.regression, is_scale * jnp.log1p(excess) / 2])


def _slopes(point: Vector, inside: Array) -> Vector:
    """Of the coordinates in those of the search."""
    return jnp.where(inside, (1 - point**2) / 2, 1)
