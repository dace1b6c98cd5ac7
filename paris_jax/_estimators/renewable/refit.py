"""The maximum of the window's log-likelihood plus the past's quadratic, by the search of `fit`.

Each point costs one replay. When the search has ended, further replays may measure how the true
information compares with the rough one, by differences of the score.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._estimators.renewable.expansion import Matrix, Spectrum, Vector, least_value
from paris_jax._estimators.renewable.summary import DAMPING, Outlook, Summary
from paris_jax._lowering.fusion import either
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import matmul
from paris_jax._search.averaging import NOISE_KEPT
from paris_jax._search.evaluation import Evaluation, Space
from paris_jax._search.trust_region import Search, advance, begin

# The score of each step, and in a last column its log-likelihood.
Table = Float[Array, "rows D+1"]

# The points that a search may begin at: three are given, and `_jumps` finds two.
_STARTS = 5
# In nats: a step that promises less is taken without a replay.
_AIM = 0.1
# Noise alone seldom fails so many steps in a row.
_MOST_REFUSALS = 3
# Two replays differ by noise alone if they are under so many nats a step apart.
_CLOSE = 0.01
# In standard errors: the width of a difference without noise, and its half-width with noise. No
# coordinate moves by more than the last figure in `Space.sizes`.
_NARROW, _WIDE, _WIDEST = 0.3, 2.0, 0.3
# A measured ratio of the information to the rough one is mostly error outside these bounds.
_RATIOS = 0.05, 10.0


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
        left: The replays that it may still make.
        to_measure: The replays that it would like for differences, and `made` those so far, or -1.
        falls: In each column, how far the score falls along one axis.
    """

    best: Replayed
    inside: Bool[Array, " D"]
    scores: tuple[Table, Table]
    starts: Float[Array, "3 D"]
    first: Vector
    start: Int[Array, ""]
    search: Search
    trial: Vector
    left: Int[Array, ""]
    to_measure: Int[Array, ""]
    made: Int[Array, ""]
    falls: Matrix
    is_corrected: Bool[Array, ""]
    is_singular: Bool[Array, ""]
    is_done: Bool[Array, ""]

    @classmethod
    def at(cls, now: Replayed, scores: tuple, starts: Array, *counts: Any) -> "Refit":
        """The counts are `start`, `left` and `to_measure`."""
        start, left, to_measure = (jnp.asarray(a, jnp.int32) for a in counts)
        point, no = starts[start], jnp.array(False)
        nothing = Evaluation.exact(point[None], point[0] * 0 - jnp.inf, 0 * point)
        search = jax.tree.map(jnp.asarray, begin(nothing, nothing.information))
        progress = left, to_measure, jnp.int32(-1), nothing.information[0], no, no, left == 0
        return cls(now, point < -jnp.inf, scores, starts, point, start, search, point, *progress)

    @property
    def has_succeeded(self) -> Bool[Array, ""]:
        return self.search.here.value > -jnp.inf

    @property
    def has_measured(self) -> Bool[Array, ""]:
        return self.made >= self.to_measure

    @property
    def is_unfinished(self) -> Bool[Array, ""]:
        """Whether it ran out of replays while it still gained."""
        return (self.start < _STARTS) | ((self.left <= 0) & (self.best.outlook.left > 1))

    def after(
        self, space: Space, new: Replayed, scores: Table, is_noisy: bool, is_fishers: bool
    ) -> "Refit":
        """`scores` has zeros in the rows that do not count."""
        is_measuring, is_start, last = self.made >= 0, self.start < _STARTS, self.best
        is_persistence = np.array(new.summary.past.kinds) == "persistence"
        inside = jnp.where(is_start, is_persistence & (jnp.abs(self.trial) < 1), self.inside)
        evaluation = _evaluation(new, inside, is_noisy, is_fishers)
        # A model must not profit from the steps that its filter leaves out.
        more_lost = new.summary.halves.lost.sum() - last.summary.halves.lost.sum()
        more_lost = jnp.where(self.has_succeeded, more_lost, -1)
        is_sound = (more_lost <= 0) & trees.all_finite(evaluation)
        evaluation = evaluation._replace(value=jnp.where(is_sound, evaluation.value, -jnp.inf))
        is_higher = (is_start | self.is_corrected) & (evaluation.value > self.search.here.value)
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
        correction = new.outlook.correction
        regained = jnp.sum(correction * new.outlook.whole.score) / 2
        corrects = is_sound & ~is_start & ~is_measuring & ~self.is_corrected & (search.refusals > 0)
        corrects &= evaluation.value + regained > self.search.here.value - regained / 10
        is_skipped = is_measuring | corrects | (is_start & ~is_anew)
        search = either(is_skipped, self.search, trees.cast_like(search, self.search))
        is_taken = ~is_skipped & is_sound & (search.refusals == 0)
        best, inside = either(is_taken, (new, inside), (last, self.inside))
        left, has_succeeded = self.left - 1, search.here.value > -jnp.inf
        # Early data may have led to an edge or to overflow, where no score shows the way back.
        is_far = best.outlook.left > best.summary.num_observed
        is_lost = is_far | ~has_succeeded | (best.summary.halves.lost.sum() > 0)
        is_wanted = jnp.array([False, True, is_lost, is_far, is_far, True])
        # The last jump is repeated for as long as it helps.
        is_next = np.arange(_STARTS + 1) > self.start - (is_taken & (self.start == _STARTS - 1))
        start = jnp.argmax(is_wanted & (is_next | (np.arange(_STARTS + 1) == _STARTS))).astype(
            jnp.int32
        )

        point, rough = best.outlook.whole.point, best.summary.halves.rough.sum(0)
        width = _WIDE if is_noisy else _NARROW
        floor = jnp.diag((width / _WIDEST / space.sizes(point) / _slopes(point, inside)) ** 2)
        spectra = jax.vmap(Spectrum.of)(jnp.stack([rough, rough + floor]))
        whitening, axes = jax.vmap(lambda a: a.inverse_root)(spectra)
        ratio, noise = last.summary.ratio, last.summary.noise
        if is_noisy:  # independent replays share the scores' signal, and not their noise
            way, gaps = (
                self.trial - last.outlook.whole.point,
                matmul((scores - self.scores[1])[:, :-1], whitening),
            )
            nats = jnp.sum(way * matmul(rough, way)) / 2
            is_close = nats < _CLOSE * best.summary.halves.num_observed.sum()
            is_close &= self.has_succeeded & is_sound & ~is_measuring
            found = jnp.where(is_close, _clipped(matmul(gaps.T, gaps) / 2, 0, 1), noise)
            ratio, noise = ratio + (1 - NOISE_KEPT) * (noise - found), found

        size, made = len(point), self.made + is_measuring
        fall = (last.summary.halves.score - new.summary.halves.score).sum(0) / width
        fall *= jnp.where(self.made < size, 1, -1) / (1 + is_noisy)
        is_column = is_measuring & (jnp.arange(size) == self.made % size)
        falls = self.falls + jnp.where(is_column, jnp.where(is_sound, fall, jnp.nan)[:, None], 0)
        measured = matmul(axes.T, falls + matmul(floor, axes))
        is_complete = is_measuring & (made == self.to_measure)
        ratio = jnp.where(is_complete & trees.all_finite(measured), measured, ratio)
        summary = best.summary._replace(ratio=_clipped(ratio, *_RATIOS), noise=noise)

        trial = jnp.where(inside, jnp.tanh(search.trial[0] / 2), search.trial[0])
        trial = jnp.vstack([self.starts, _jumps(best), trial])[start]
        trial = jnp.where(corrects, self.trial + correction, trial)
        # Near the maximum, steps that keep failing show the particles' bias, which is not followed.
        is_misled = is_noisy & (search.refusals >= _MOST_REFUSALS) & (best.outlook.left < 2 * size)
        has_arrived = (
            (start == _STARTS) & ~corrects & (search.is_done(_AIM) | is_misled | ~has_succeeded)
        )
        # Where a direction is hardly determined, no quadratic holds over a standard error. And
        # rounding must not hide the offsets.
        errors = jnp.sqrt(jnp.sum(whitening**2, 1)) / _slopes(point, inside)
        is_firm = jnp.all(
            (errors < _WIDEST * _WIDE * space.sizes(point)) | (errors > 10) | ~space.is_log
        )
        is_firm &= jnp.all(10 * jnp.spacing(jnp.abs(point)) < width * jnp.diag(axes))
        measures = has_arrived & is_firm & (self.to_measure > 0) & (2 * self.to_measure <= left)
        made = jnp.where(is_measuring, made, (measures & has_succeeded) - 1)
        offset = width * axes[:, made % size] * jnp.where(made < size, 1, -1)
        return self._replace(
            best=best._replace(summary=summary),
            inside=inside,
            scores=(
                jnp.where(self.has_succeeded, self.scores[0], scores),
                jnp.where(is_taken, scores, self.scores[1]),
            ),
            first=jnp.where(self.has_succeeded, self.first, self.trial),
            start=start,
            search=search,
            trial=jnp.where(made >= 0, point + offset, trial),
            left=left,
            made=made,
            falls=falls,
            is_corrected=corrects,
            is_singular=jnp.min(spectra.values[0]) <= least_value(point),
            is_done=is_complete | ((made < 0) & (has_arrived | (left <= 0))),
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


def _clipped(matrix: Matrix, low: float, high: float) -> Matrix:
    values, axes = jnp.linalg.eigh(matrix)
    return matmul(axes * jnp.clip(values, low, high), axes.T)
