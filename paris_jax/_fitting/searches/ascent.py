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
# The steps of an average unit that are added to each, whose own may be too few for a matrix.
_BORROWED_STEPS = 3
# In nats: the gain of a round that ends the climb; and beside the noise, the loss of a harmful step.
_LEVEL, _HARM = 0.2, 5.0
# A plain number's scale is 1, or else so many of its standard errors.
_SCALE_IN_ERRORS = 3.0
# In nats: the tolerance for each coordinate, which is a fifth of its standard error.
_TOLERANCE_EACH = 0.02
# Differences of the score give the information if an entry's relative error is below this.
_ENTRY_ERROR, _MOST_REPEATS = 0.12, 4
# Filters at the end.
_NUM_FILTERS = 6


class _Record(NamedTuple):
    """Of one step: its two sweeps' log-likelihoods and scores, and their outer product."""

    rows: Rows
    values: np.ndarray
    scores: list[Rows]


@dataclasses.dataclass
class Ascent:
    """`likelihood.sweeps` takes rows to sweeps with increments."""

    likelihood: Any
    rows: Rows
    records: list[_Record] = dataclasses.field(default_factory=list)
    outer: Any = None
    agreed: Any = 0.0
    scales: Any = np.inf
    length: float = 1.0

    def __post_init__(self) -> None:
        self.problem, self.units = self.likelihood.problem, self.likelihood.problem.units

    def climb(self) -> Rows:
        """Until a round gains no more than its noise. It returns that round's mean."""
        self.problem.progress.begin("climbing")
        before = -np.inf
        for _ in range(_MOST_CLIMBING):
            values = np.array([a.values for a in self._round(1.0, restart=True)])
            noise = np.std(np.diff(values)) / np.sqrt(2 * values.size)
            if values.mean() < before + _LEVEL + noise:
                break
            before = values.mean()
        return self.mean()

    def average(self) -> None:
        """Until the noise of the mean costs little."""
        self.problem.progress.begin("averaging")
        self.rows = self.mean()
        for done in range(_MOST_AVERAGING):
            self._round(0.5, restart=not done)
            gain, error = self._gain_and_error(self.information())
            if done and gain + error < self.tolerance / 3:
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
            widths = np.minimum(diagonal(self.units, self.outer) ** -0.5, self.scales / 2)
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
        last = self.records[-1:]
        if restart:
            self.records, self.agreed = [], 0.0
        for _ in range(_ROUND):
            values = penalized(sweeps := self.likelihood.sweeps([self.rows] * 2))
            if last and values.max() < last[0].values.min() - _HARM - 2 * np.ptp(last[0].values):
                self.length /= 4
                self.rows = last[0].rows + (self.rows - last[0].rows) / 4
                continue
            scores = [self.units.totals(sweep.increments) for sweep in sweeps]
            self.records += (last := [_Record(self.rows, values, scores)])
            self._learn(*sweeps)
            step = gain * self.length * self._damped().newton_step(np.mean(scores, axis=0))
            reach = reach_from(self.problem, self.rows) / 2
            self.rows, self.length = self.rows + step.clip(-reach, reach), min(1.5 * self.length, 1)
            self.problem.progress.visited(self.units.point(last[0].rows), values.mean())
            self.problem.progress.estimate = self.units.point(self.mean())
        self.records = self.records or last
        return self.records

    def _learn(self, first: Sweep, second: Sweep) -> None:
        outer = sum(outer_products(self.units, sweep, sweep) for sweep in (first, second)) / 2
        self.outer = outer if self.outer is None else self.outer + _LEARNING * (outer - self.outer)
        self.agreed = self.agreed + outer_products(self.units, first, second)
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

    def _gain_and_error(self, information: Information) -> tuple[float, float]:
        """In nats: what the mean score promises, and what its noise costs."""
        pairs = np.array([list(map(information.along_axes, a.scores)) for a in self.records])
        pairs = pairs[..., information.is_curved]
        variances = np.mean(np.diff(pairs, axis=1) ** 2, (0, 1)) / 2
        return np.sum(pairs.mean((0, 1)) ** 2) / 2, np.sum(variances) / (4 * len(pairs))
