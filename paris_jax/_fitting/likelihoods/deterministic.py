"""A log-likelihood without Monte Carlo error, and its score, as an optimiser sees them."""

import abc
import math
from typing import NamedTuple

import numpy as np

from paris_jax._fitting.maximum import Point
from paris_jax._fitting.panel import untroubled
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._sweeping.status import Status

# A few failures are the line search's overshoots. More mean that the maximum lies among them.
_MOST_FAILURES = 8


class Value(NamedTuple):
    """The log-likelihood is -inf where it cannot be computed."""

    point: Point
    log_likelihood: float
    score: Point

    @classmethod
    def impossible(cls, point: Point) -> "Value":
        return cls(point, -math.inf, np.zeros_like(point))

    def is_below(self, other: "Value") -> bool:
        return self.log_likelihood < other.log_likelihood


class Likelihood(abc.ABC):
    """Its problem is in float64."""

    error = math.inf  # that of an approximation is not known until it is checked

    def __init__(self, problem: FitProblem):
        self.problem, self.highest, self.failures = problem, -math.inf, 0

    def __call__(self, point: Point, distant: bool = False) -> Value:
        """`distant` says that the point is a mere trial, a long way from the last."""
        self.problem.progress.allow(1)
        value = self.evaluate(point, distant)
        self.problem.progress.swept()
        if not np.all(np.isfinite([value.log_likelihood, *value.score])):
            return Value.impossible(point)
        if value.log_likelihood > self.highest:
            self.highest = value.log_likelihood
            self.problem.progress.reached(point, value.log_likelihood, self.error)
        return value

    @abc.abstractmethod
    def evaluate(self, point: Point, distant: bool) -> Value: ...

    @abc.abstractmethod
    def describe(self) -> str: ...

    def status_at(self, point: Point) -> Status:
        return untroubled(self.problem.data)

    def failed(self, point: Point, distant: bool, reason: str) -> Value:
        """For an approximation, which is given up if it fails at the start, or often."""
        self.failures += not distant
        if self.highest == -math.inf or self.failures > _MOST_FAILURES:
            raise Unsuitable(
                f"{reason} {'where the search must go' if self.failures > 1 else 'at the start'}"
            )
        return Value.impossible(point)
