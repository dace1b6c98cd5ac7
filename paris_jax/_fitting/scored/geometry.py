"""What repeated sweeps at one point tell of the likelihood's shape, and of their own noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from paris_jax._fitting.scored.evaluation import Evaluation, Evaluator
from paris_jax._fitting.task import Point

# Below this, a correlation matrix of float32 scores is singular.
_RANK_TOLERANCE = 1e-8
# Sweeps agree in a direction if they share more of their increments than so many standard errors of
# chance would give. That limit stays between the two shares: a tenth is too little to use.
_BY_CHANCE, _SHARES = 4.0, (0.1, 0.5)
# A point is worse if it is lower by the first figure in nats, twice the spread of the sweeps, and
# the second times the root of the steps: two sweeps may agree by chance.
_SLACK, _SLACK_A_STEP = 2.0, 0.05


class Survey(NamedTuple):
    """Independent evaluations at one point."""

    point: Point
    evaluations: Sequence[Evaluation]

    @classmethod
    def of(cls, evaluate: Evaluator, point: Point, count: int = 2) -> "Survey":
        return cls(point, evaluate([point] * count))

    def extended(self, evaluate: Evaluator, count: int) -> "Survey":
        return Survey(self.point, [*self.evaluations, *evaluate([self.point] * count)])

    def is_worse_than(self, other: "Survey") -> bool:
        if self.lost_steps != other.lost_steps:
            return self.lost_steps > other.lost_steps
        return not self.height > other.height - other.slack

    @property
    def height(self) -> float:
        return float(self.log_likelihoods.mean())

    @property
    def slack(self) -> float:
        """The nats by which another survey of this point may well differ."""
        num_steps = len(self.evaluations[0].increments)
        return _SLACK + 2 * np.ptp(self.log_likelihoods) + _SLACK_A_STEP * np.sqrt(num_steps)

    @property
    def log_likelihoods(self) -> Float[np.ndarray, " sweeps"]:
        return np.array([evaluation.log_likelihood for evaluation in self.evaluations])

    @property
    def scores(self) -> Float[np.ndarray, "sweeps D"]:
        return np.array([evaluation.score for evaluation in self.evaluations])

    @property
    def score(self) -> Point:
        return self.scores.mean(axis=0)

    @property
    def lost_steps(self) -> int:
        return min(evaluation.lost_steps for evaluation in self.evaluations)

    def axes(self) -> Float[np.ndarray, "D K"]:
        """Directions of about one standard error each, by the outer product of the increments.

        That product includes Monte Carlo noise, which damps the steps where it is large.
        Directions that the score never touches are left out.
        """
        values, directions = self._spectrum()
        kept = values > _RANK_TOLERANCE
        return directions[:, kept] / np.sqrt(values[kept])

    def complement(self, axes: Float[np.ndarray, "D K"]) -> Float[np.ndarray, "D D-K"]:
        """The directions that `axes` leave out, as long as the outer product would have them."""
        values, directions = self._spectrum()
        whole = directions / np.sqrt(np.maximum(values, _RANK_TOLERANCE))
        basis = np.linalg.qr(np.linalg.solve(whole, axes), mode="complete").Q
        return whole @ basis[:, axes.shape[1] :]

    def informed_axes(self) -> Float[np.ndarray, "D K"]:
        """`axes`, less the directions in which independent sweeps do not agree.

        There the increments are all noise: the likelihood is flat.
        """
        axes = self.axes()
        white = np.array([e.increments @ axes for e in self.evaluations])
        count, num_steps = white.shape[:2]
        total = white.sum(axis=0)
        agreement = (total.T @ total - count * np.eye(axes.shape[1])) / (count * (count - 1))
        shares, vectors = np.linalg.eigh(agreement)
        chance = _BY_CHANCE / np.sqrt(num_steps * count * (count - 1) / 2)
        informed = shares > np.clip(chance, *_SHARES)
        return axes @ vectors[:, informed] / np.sqrt(shares[informed])

    def gain(self, axes: Float[np.ndarray, "D K"]) -> float:
        """The nats that a step to the top of the quadratic with these axes would gain."""
        return float(np.sum((self.score @ axes) ** 2) / 2)

    def noise(self, axes: Float[np.ndarray, "D K"]) -> float:
        """The nats that one sweep's Monte Carlo error costs such a step."""
        return float(np.sum(np.var(self.scores @ axes, axis=0, ddof=1)) / 2)

    def _spectrum(self) -> tuple[Point, Float[np.ndarray, "D D"]]:
        """The eigenvalues of the increments' correlation, and its axes in the point's units."""
        outer = np.mean([e.increments.T @ e.increments for e in self.evaluations], axis=0)
        scales = np.sqrt(np.where(np.diag(outer) > 0, np.diag(outer), 1))
        values, vectors = np.linalg.eigh(outer / np.outer(scales, scales))
        return values, vectors / scales[:, None]
