"""A score from central differences of plain filters (Kiefer and Wolfowitz 1952).

It needs nothing of the model, and has less bias than that of perturbations. But it takes two
filters for each coordinate, and each must be precise.
"""

from collections.abc import Sequence

import numpy as np

from paris_jax._fitting.likelihoods.particles import NoisyLikelihood
from paris_jax._fitting.likelihoods.perturbed import scales_of, unperturbed
from paris_jax._fitting.likelihoods.replicates import Sweep
from paris_jax._fitting.problem import FitProblem
from paris_jax._search.averaging import Mean
from paris_jax._search.evaluation import Evaluation, Rows
from paris_jax._smoothing.genealogy import PathSpace

# A difference is one standard error wide on each side, but at most this share of `scales_of`.
_WIDEST = 0.5
# Evaluations that only find those widths, from a tenth of the widest.
_WARM_UPS = 2
# Coordinates, and the sum over them of a log-likelihood's variance, up to which a few hundred
# filters place the maximum.
_MOST_COORDINATES, _MOST_VARIANCE = 8, 4.0


def can_be_differenced(problem: FitProblem, spread: float) -> bool:
    """`spread` is the standard deviation of one filter's log-likelihood."""
    size = problem.start_rows.size
    return not problem.per_unit and size <= _MOST_COORDINATES and size * spread**2 < _MOST_VARIANCE


class DifferencedLikelihood(NoisyLikelihood):
    def __init__(self, problem: FitProblem, size: int, start: Rows):
        super().__init__(problem, PathSpace(size), is_simulator=True)
        self.least = np.diag((_WIDEST * scales_of(problem)) ** -2)
        self.information, self.filters_each = 100 * self.least, 1 + 2 * start.size
        for _ in range(_WARM_UPS):
            self.information = super().evaluate(start).information[0]

    def describe(self) -> str:
        return f"differences of {self.num_particles:,} particles"

    def refine(self, mean: Mean) -> float:
        return 0.0

    def filters(self, point: Rows, count: int) -> list[Sweep]:
        return unperturbed(self.problem, self.num_particles, [point] * count)

    def evaluate(self, point: Rows) -> Evaluation:
        found = super().evaluate(point)
        self.information = (self.information + found.information[0]) / 2
        return found

    def sweeps(self, points: Sequence[Rows]) -> list[Sweep]:
        root = np.linalg.cholesky(self.information + self.least)
        axes = np.linalg.inv(root)
        offsets = np.vstack([0 * axes[0], axes, -axes])[:, None]
        around = [point + offset for point in points for offset in offsets]
        found, sweeps = unperturbed(self.problem, self.num_particles, around), []
        for first in range(0, len(around), len(offsets)):
            centre, *others = found[first : first + len(offsets)]
            above, below = np.split(np.array([a.log_densities for a in others]), 2)
            sweeps.append(centre._replace(increments=(root @ (above - below)).T / 2))
        return sweeps
