"""What the likelihoods of `fit` share: the prior, and the way from a start to an outcome."""

import abc
import math
from typing import Any

import jax
import numpy as np

from paris_jax._fitting.outcome import EXACT_TOLERANCE, Outcome
from paris_jax._fitting.panel import untroubled
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._search.evaluation import Evaluation, Rows
from paris_jax._search.maximum import Maximum, Objective, maximize

# A few failures are steps that went too far. More mean that the maximum lies among them.
_MOST_FAILURES = 8


def aim_for(num_steps: int) -> float:
    """The nats that a search may leave. They then change the information by under 0.01%."""
    return min(1e-9 * num_steps, EXACT_TOLERANCE / 20)


class Likelihood(Objective):
    """One without Monte Carlo error, unless a subclass says otherwise."""

    error = math.inf  # that of an approximation is not known until it is checked

    def __init__(self, problem: FitProblem):
        self.problem, self.space = problem, problem.space
        self.highest, self.failures = -math.inf, 0

    @abc.abstractmethod
    def evaluate(self, point: Rows) -> Evaluation:
        """Without the prior. It counts its sweeps."""

    @abc.abstractmethod
    def describe(self) -> str: ...

    def __call__(self, point: Rows) -> Evaluation:
        found = self.evaluate(point)
        if not all(np.isfinite(part).all() for part in found):
            return self.impossible(point)
        self.highest = max(self.highest, float(found.value))
        found = jax.tree.map(lambda a: np.asarray(a, float), self.problem.with_prior(found))
        if not np.isfinite(found.value):
            return self.impossible(point)
        self.problem.reached(point, found.value, self.error)
        return found

    def scores(self, points: Any, wanted: Any) -> Any:
        scores = np.zeros(points.shape)
        for k, score in zip(np.flatnonzero(wanted), self.own_scores(points[wanted]), strict=True):
            scores[k] = self.problem.with_prior(Evaluation.exact(points[k], 0.0, score)).score
        return scores

    def own_scores(self, points: Any) -> list[Rows]:
        """Without the prior."""
        return [np.where(np.isfinite(a.value), a.score, np.nan) for a in map(self.evaluate, points)]

    def maximum_from(self, start: Rows) -> Outcome:
        self.problem.progress.begin("maximising")
        maximum = maximize(self, start, aim_for(self.problem.num_steps))
        return self.checked(self.outcome_at(maximum))

    def outcome_at(self, maximum: Maximum) -> Outcome:
        status = untroubled(self.problem.data)
        return Outcome(maximum, status, self.describe(), tolerance=EXACT_TOLERANCE)

    def checked(self, found: Outcome) -> Outcome:
        """With its `objection`, if an approximation does not hold at its maximum."""
        return found

    def impossible(self, point: Rows) -> Evaluation:
        return Evaluation.exact(point, -math.inf, np.zeros_like(point))

    def failed(self, point: Rows, reason: str) -> Evaluation:
        """For an approximation, which is given up if it fails at the start, or often."""
        self.failures += 1
        if self.highest == -math.inf or self.failures > _MOST_FAILURES:
            place = "where the search must go" if self.failures > 1 else "at the start"
            raise Unsuitable(f"{reason} {place}")
        return self.impossible(point)
