"""Stochastic approximation on a very noisy score, with averaging (Polyak and Juditsky 1992).

    θ += gain · (Σ g gᵀ + damping)⁻¹ Σ g,    where g is the score of one observation

No single step can be judged, as the noise of the likelihood hides its gain. So all are taken, but
for one that does clear harm, and the estimate is their mean.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from paris_jax._fitting.likelihoods.particles import ParticleLikelihood
from paris_jax._fitting.likelihoods.replicates import Sweep, error_and_status, log_mean, penalized
from paris_jax._fitting.maximum import RIDGE, SIMULATED_TOLERANCE, Curvature, Maximum
from paris_jax._fitting.searches.bhhh import reach_from
from paris_jax._fitting.searches.unit_information import (
    Blocks,
    Information,
    diagonal,
    differences,
    outer_products,
)
from paris_jax._fitting.units import Rows

# The steps of a round, and the rounds at most: on the way up, and in the mean.
_ROUND, _MOST_CLIMBING, _MOST_AVERAGING = 8, 25, 8
# The weight of the latest step in the outer product.
_LEARNING = 0.3
# The share of the Monte Carlo noise that stays in it. That keeps a step's noise near one standard
# error, and more would slow the climb.
_NOISE_KEPT = 0.2
# The steps of an average unit that are added to each, whose own may be too few for a matrix.
_BORROWED_STEPS = 3
# In nats: the gain of a round that ends the climb, and the loss of a harmful step beyond the noise.
_LEVEL, _HARM = 0.2, 5.0
# The share of a step below which it is taken in any case.
_SHORTEST = 0.05
# A plain number's scale is 1, or else so many of its standard errors.
_SCALE_IN_ERRORS = 3.0
# In nats: the tolerance for each coordinate, which is a fifth of its standard error.
_TOLERANCE_EACH = 0.02
# Differences of the score give the information if an entry's relative error is below this.
_ENTRY_ERROR, _MOST_REPEATS = 0.12, 4
# Filters at the end.
_NUM_FILTERS = 6


class _Record(NamedTuple):
    """Of one step: the log-likelihoods and scores of its two sweeps."""

    rows: Rows
    values: np.ndarray
    scores: list[Rows]


@dataclasses.dataclass
class Ascent:
    """`likelihood.sweeps` takes rows to sweeps with increments.

    Attributes:
        records: The steps since the mean began.
        outer: The recent outer product of the increments, with some of their noise.
        agreed: The sum over `records` of that between two sweeps, which is without it.
        variance: The recent one of a log-likelihood.
        length: The share of a step that is taken, which harm reduces.
    """

    likelihood: Any
    rows: Rows
    records: list[_Record] = dataclasses.field(default_factory=list)
    outer: Any = None
    agreed: Any = 0.0
    scales: Any = np.inf
    variance: float = 0.0
    length: float = 1.0

    def __post_init__(self) -> None:
        self.problem, self.units = self.likelihood.problem, self.likelihood.problem.units

    def climb(self) -> Rows:
        """Until a round gains no more than its noise. It returns that round's mean."""
        self.problem.progress.begin("climbing")
        before = -np.inf
        for _ in range(_MOST_CLIMBING):
            level = np.mean([record.values for record in self._round(1.0, restart=True)])
            is_level = level < before + _LEVEL + np.sqrt(self.variance / _ROUND / 2)
            if is_level and not self._is_drifting():
                break
            before = level
        return self.mean()

    def average(self) -> None:
        """Until the noise of the mean costs little."""
        self.problem.progress.begin("averaging")
        self.rows = self.mean()
        for done in range(_MOST_AVERAGING):
            self._round(0.5, restart=not done or self._is_drifting())
            is_long = len(self.records) > _ROUND
            if is_long and sum(self._gain_and_error(self.information())) < self.tolerance / 3:
                break

    def mean(self) -> Rows:
        return np.mean([record.rows for record in self.records], axis=0)

    def information(self, blocks: Blocks | None = None) -> Information:
        """By default from the outer products of independent sweeps, since the mean began."""
        blocks = self.agreed / len(self.records) if blocks is None else blocks
        return Information.of(self.units, blocks, self.scales, RIDGE)

    @property
    def tolerance(self) -> float:
        return max(SIMULATED_TOLERANCE, _TOLERANCE_EACH * (self.units.places.max() + 1))

    def maximum(self, filters: ParticleLikelihood, method: str) -> Maximum:
        """The `filters` measure its log-likelihood."""
        self.problem.progress.begin("measuring the curvature")
        rows, information = self.mean(), self.information()
        each = self._gain_and_error(information)[1] * 2 * len(self.records) / rows.size
        if (repeats := int(np.ceil(each / _ENTRY_ERROR**2))) <= _MOST_REPEATS:
            widths = np.maximum(diagonal(self.units, self.outer), 4 / self.scales**2) ** -0.5
            arguments = self.units, self.likelihood.sweeps, rows, widths
            blocks = np.mean([differences(*arguments) for _ in range(max(repeats, 1))], 0)
            information = self.information(blocks)
        axes, is_curved, sweeps = (
            information.axes(),
            information.is_curved,
            filters.sweeps([rows] * _NUM_FILTERS),
        )
        spread, status = error_and_status(sweeps)
        return Maximum(
            self.units.point(rows),
            log_mean(np.array([sweep.log_likelihood for sweep in sweeps])),
            Curvature.noisy(axes[:, is_curved], axes[:, ~is_curved]),
            status,
            method,
            *self._gain_and_error(information),
            spread,
            self.tolerance,
        )

    def _round(self, gain: float, restart: bool) -> list[_Record]:
        for _ in range(_ROUND):
            values = penalized(sweeps := self.likelihood.sweeps([self.rows] * 2))
            if self._did_harm(values):
                before = self.records[-1].rows
                self.rows, self.length = before + (self.rows - before) / 4, self.length / 4
                continue
            if restart:
                self.records, self.agreed, restart = [], 0.0, False
            scores = [self.units.totals(sweep.increments) for sweep in sweeps]
            self.records.append(_Record(self.rows, values, scores))
            self._learn(*sweeps)
            self.problem.progress.visited(self.units.point(self.rows), values.mean())
            self.problem.progress.estimate = self.units.point(self.mean())
            step = gain * self.length * self._damped().newton_step(np.mean(scores, axis=0))
            reach = reach_from(self.problem, self.rows) / 2
            self.rows, self.length = self.rows + step.clip(-reach, reach), min(2 * self.length, 1)
        return self.records

    def _did_harm(self, values: np.ndarray) -> bool:
        """A step that has been cut very short did none: the last values were lucky."""
        if not self.records or self.length < _SHORTEST:
            return False
        return values.max() < self.records[-1].values.min() - _HARM - 3 * np.sqrt(self.variance)

    def _learn(self, first: Sweep, second: Sweep) -> None:
        self.variance += _LEARNING * (np.var(self.records[-1].values, ddof=1) - self.variance)
        self.agreed += (agreed := outer_products(self.units, first, second))
        noisy = sum(outer_products(self.units, sweep, sweep) for sweep in (first, second)) / 2
        values, vectors = np.linalg.eigh(agreed)
        outer = (
            _NOISE_KEPT * noisy
            + (1 - _NOISE_KEPT) * (vectors * values.clip(0)[:, None]) @ vectors.mT
        )
        self.outer = outer if self.outer is None else self.outer + _LEARNING * (outer - self.outer)
        with np.errstate(divide="ignore"):
            errors = np.nan_to_num(diagonal(self.units, self.outer) ** -0.5, posinf=0)
        scales = np.where(self.problem.is_log, 1, np.maximum(_SCALE_IN_ERRORS * errors, 1))
        self.scales = np.minimum(self.scales, scales)

    def _damped(self) -> Information:
        """No step along a weak direction is much longer than its scale."""
        own, count = self.units.own, len(self.rows)
        damping = self.scales**-2 / np.where(own, 1, count)
        blocks = self.outer + damping[..., None] * np.eye(len(own))
        borrowed = _BORROWED_STEPS * self.outer.sum(0) / self.problem.num_steps
        return self.information(blocks + borrowed * np.outer(own, own))

    def _is_drifting(self) -> bool:
        gain, error = self._gain_and_error(self.information())
        return gain > self.tolerance + 2 * error

    def _gain_and_error(self, information: Information) -> tuple[float, float]:
        """In nats: what the mean score promises, and what its noise costs."""
        pairs = np.array([list(map(information.along_axes, a.scores)) for a in self.records])
        pairs = pairs[..., information.is_curved]
        variances = np.mean(np.diff(pairs, axis=1) ** 2, (0, 1)) / 2
        return np.sum(pairs.mean((0, 1)) ** 2) / 2, np.sum(variances) / (4 * len(pairs))
