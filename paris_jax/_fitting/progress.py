"""What a user sees of a search, and how it is stopped."""

import dataclasses
import math
from typing import Any

import numpy as np


class Stopped(Exception):
    """The search may do no more work. The text says why."""


@dataclasses.dataclass
class Progress:
    """Counts the sweeps, shows them on a tqdm `bar`, and keeps the best point so far.

    With `only_evaluates`, it stops the search once the likelihood of the start is known.
    """

    bar: Any
    max_sweeps: float = math.inf
    only_evaluates: bool = False
    num_sweeps: int = 0
    stage: str = "compiling"
    best: tuple[np.ndarray, float, float] | None = None

    def begin(self, stage: str) -> None:
        self.stage = stage
        self.bar.set_description_str(f"fit: {stage}")

    def allow(self, count: int) -> None:
        if self.num_sweeps + count > self.max_sweeps:
            raise Stopped("It reached `max_sweeps`")

    def swept(self) -> None:
        self.num_sweeps += 1
        self.bar.update()

    def reached(self, point: np.ndarray, log_likelihood: float, error: float = math.inf) -> None:
        """`log_likelihood` must be that of the model at the point, with this Monte Carlo error."""
        if self.best is None or log_likelihood > self.best[1]:
            self.best = point, log_likelihood, error
        self.show(log_likelihood)
        if self.only_evaluates:
            raise Stopped("Nothing is free")

    def show(self, log_likelihood: float) -> None:
        self.bar.set_postfix_str(f"log-likelihood {log_likelihood:.1f}", refresh=False)
