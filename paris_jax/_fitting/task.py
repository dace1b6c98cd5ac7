"""What every search with particles works on."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree, UInt32

from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._sweeping.series import Series

Point = Float[np.ndarray, " D"]
Axes = Float[np.ndarray, "D K"]
Label = UInt32[np.ndarray, "2"]
Outcome = TypeVar("Outcome")


@dataclasses.dataclass
class Task:
    """`frame` is the start. Each sweep has a number, from which its random numbers follow."""

    key: PRNGKeyArray
    frame: StateSpaceModel
    coordinates: Coordinates
    data: list[Series]
    on_sweep: Callable[[float], Any]
    num_sweeps: int = 0

    @property
    def num_steps(self) -> int:
        return sum(series.length for series in self.data)

    @property
    def start(self) -> Point:
        return np.asarray(self.coordinates.vector_of(self.frame), float)

    @property
    def first_input(self) -> PyTree:
        return self.data[0].at(0)[1]

    def each(self, sweep: Callable[[int, Any], Outcome], items: Sequence[Any]) -> list[Outcome]:
        """`sweep(number, item)` for each, on all cores. An outcome has a `log_likelihood`."""
        double = jnp.result_type(float) == jnp.float64

        def run(number: int, item: Any) -> Any:
            with jax.enable_x64(double):  # a caller's context does not reach other threads
                return sweep(number, item)

        numbers = range(self.num_sweeps, self.num_sweeps + len(items))
        self.num_sweeps += len(items)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            outcomes = list(pool.map(run, numbers, items))
        for outcome in outcomes:
            self.on_sweep(outcome.log_likelihood)
        return outcomes

    def pieces(self, number: int) -> Iterator[tuple[Label, Series, int]]:
        """Each series of a sweep, padded so that all share a program, and its own length."""
        longest = max(series.length for series in self.data)
        for index, series in enumerate(self.data):
            yield np.array([number, index], np.uint32), series.padded_to(longest), series.length


def key_for(key: PRNGKeyArray, label: Any) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.fold_in(key, label[0]), label[1])
