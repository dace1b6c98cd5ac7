"""What every search works on."""

import dataclasses
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._fitting.panel import Panel
from paris_jax._fitting.watch import Watch
from paris_jax._modelling.constraints import Covariance, Interval, Probabilities
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._sweeping.series import Series

Point = Float[np.ndarray, " D"]
Axes = Float[np.ndarray, "D K"]
Outcome = TypeVar("Outcome")

# A filter stops at the end of its own series, so its padding costs memory alone.
_FREE_PADDING = 2_000_000

vector_of: Any = eqx.filter_jit(Coordinates.vector_of)


@dataclasses.dataclass
class Task:
    """`frame` is the start. Each sweep has a number, from which its random numbers follow."""

    key: PRNGKeyArray
    frame: StateSpaceModel
    coordinates: Coordinates
    data: list[Series]
    watch: Watch
    next_number: int = 0

    @functools.cached_property
    def num_steps(self) -> int:
        return sum(series.length for series in self.data)

    @functools.cached_property
    def start(self) -> Point:
        with jax.enable_x64(True):
            return np.asarray(vector_of(self.coordinates, in_float64(self.frame)))

    @functools.cached_property
    def bounded(self) -> Bool[np.ndarray, " D"]:
        """The coordinates that are logarithms, or log odds."""
        return self.coordinates.declared_as(Interval | Covariance | Probabilities, self.frame)

    @functools.cached_property
    def ranges(self) -> Float[np.ndarray, "2 D"]:
        """The ends of the range of each coordinate's parameter."""
        ends = [constraint.ends((1, 1)) for constraint in self.coordinates.constraints(self.frame)]
        return np.reshape(ends, (-1, 2)).T

    @functools.cached_property
    def panel(self) -> Panel:
        """For particle filters."""
        return Panel(self.data, _FREE_PADDING)

    @property
    def first_input(self) -> PyTree:
        return self.data[0].at(0)[1]

    def each(self, sweep: Callable[[Any, Any], Outcome], items: Sequence[Any]) -> list[Outcome]:
        """`sweep(number, item)` for each, on all cores."""
        self.watch.allow(len(items))
        double, outcomes = jnp.result_type(float) == jnp.float64, []

        def run(number: int, item: Any) -> Any:
            with jax.enable_x64(double):  # a caller's context does not reach other threads
                return sweep(np.asarray(number, np.uint32), item)

        numbers = range(self.next_number, self.next_number + len(items))
        self.next_number += len(items)
        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            for outcome in pool.map(run, numbers, items):
                outcomes.append(outcome)
                self.watch.swept()
        finally:
            pool.shutdown(cancel_futures=True)
        return outcomes


def keys_for(key: PRNGKeyArray, number: Any, stacks: list[Series]) -> list[PRNGKeyArray]:
    """One for each series of each stack, in the sweep with this number."""
    keys = jax.random.split(jax.random.fold_in(key, number), len(stacks))
    return [jax.random.split(keys[k], stack.length) for k, stack in enumerate(stacks)]


def in_float64(model: StateSpaceModel) -> StateSpaceModel:
    return trees.map_floats(lambda leaf: jnp.asarray(np.asarray(leaf, np.float64)), model)
