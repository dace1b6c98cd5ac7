"""A log-likelihood without noise, and its gradient, as an optimiser sees them."""

import abc
import math
from typing import NamedTuple

import numpy as np

from paris_jax._fitting.panel import untroubled
from paris_jax._fitting.task import Point, Task
from paris_jax._sweeping.status import Status

# A few failures are the line search's overshoots. More mean that the maximum lies among them.
_MOST_FAILURES = 8


class Value(NamedTuple):
    """The height is -inf where it cannot be computed."""

    point: Point
    height: float
    slope: Point

    @classmethod
    def impossible(cls, point: Point) -> "Value":
        return cls(point, -math.inf, np.zeros_like(point))


class Objective(abc.ABC):
    """Its task is in float64."""

    def __init__(self, task: Task):
        self.task, self.highest = task, -math.inf

    def __call__(self, point: Point, afar: bool = False) -> Value:
        """`afar` says that the point is a long way from the last."""
        self.task.watch.allow(1)
        value = self.evaluate(point, afar)
        self.task.watch.swept()
        if not np.all(np.isfinite([value.height, *value.slope])):
            return Value.impossible(point)
        if value.height > self.highest:
            self.highest = value.height
            self.task.watch.reached(point, value.height)
        return value

    @abc.abstractmethod
    def evaluate(self, point: Point, afar: bool) -> Value: ...

    @abc.abstractmethod
    def status_at(self, point: Point) -> Status: ...

    @property
    @abc.abstractmethod
    def method(self) -> str: ...


class OutOfReach(Exception):
    """The method cannot serve where the search must go."""


class Approximate(Objective):
    """One that may fail at some points, and is then given up for another method."""

    failures = 0

    def status_at(self, point: Point) -> Status:
        return untroubled(self.task.data)

    def failed(self, point: Point, afar: bool) -> Value:
        self.failures += not afar
        if self.highest == -math.inf or self.failures > _MOST_FAILURES:
            raise OutOfReach
        return Value.impossible(point)
