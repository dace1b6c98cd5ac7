"""What a user sees of a search, and how it is stopped."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

# The sweeps that a noisy search keeps back, to measure its point if it is stopped.
SWEEPS_TO_MEASURE = 2


class Stopped(Exception):
    """The search may do no more work. The text says why."""


class Visit(NamedTuple):
    """A point on the way. Its `log_likelihood` may be that of a perturbed filter."""

    num_sweeps: int
    chain: int
    point: np.ndarray
    log_likelihood: float


@dataclasses.dataclass
class Progress:
    """Counts the sweeps, shows them on a tqdm `bar`, and keeps the best point so far.

    With `only_evaluates`, it stops the search once the likelihood of the start is known.

    Attributes:
        estimate: The point that the search would return now, even if it has not been measured.
        measure: Of a noisy search: from a point to a fresh log-likelihood and its error.
    """

    bar: Any
    max_sweeps: float = math.inf
    only_evaluates: bool = False
    num_sweeps: int = 0
    stage: str = "compiling"
    best: tuple[np.ndarray, float, float] | None = None
    estimate: np.ndarray | None = None
    measure: Callable[[np.ndarray], tuple[float, float]] | None = None
    visits: list[Visit] = dataclasses.field(default_factory=list)

    def begin(self, stage: str) -> None:
        self.stage = stage
        self.bar.set_description_str(f"fit: {stage}")

    def allow(self, count: int) -> None:
        if self.num_sweeps + count + SWEEPS_TO_MEASURE * bool(self.measure) > self.max_sweeps:
            raise Stopped("It reached `max_sweeps`")

    def swept(self) -> None:
        self.num_sweeps += 1
        self.bar.update()

    @contextlib.contextmanager
    def sweep(self) -> Iterator[None]:
        self.allow(1)
        yield
        self.swept()

    def reached(self, point: np.ndarray, log_likelihood: float, error: float = math.inf) -> None:
        """`log_likelihood` must be that of the model at the point, with this Monte Carlo error."""
        if self.best is None or log_likelihood > self.best[1]:
            self.best, self.estimate = (point, log_likelihood, error), point
            self.visited(point, log_likelihood)
        if self.only_evaluates:
            raise Stopped("Nothing is free")

    def visited(self, point: np.ndarray, log_likelihood: float, chain: int = 0) -> None:
        self.visits.append(Visit(self.num_sweeps, chain, point, log_likelihood))
        self.bar.set_postfix_str(f"log-likelihood {log_likelihood:.1f}", refresh=False)

    def at_the_stop(self) -> tuple[np.ndarray, float, float] | None:
        """The best of many noisy values is too high, so the estimate is measured afresh."""
        measure, self.measure = self.measure, None
        with contextlib.suppress(Stopped, KeyboardInterrupt):
            if measure and self.best and self.estimate is not None:
                fresh = self.estimate, *measure(self.estimate)
                is_lower = fresh[1] < self.best[1] - 2 * math.hypot(fresh[2], self.best[2])
                return self.best if is_lower and self.estimate is not self.best[0] else fresh
        return self.best
