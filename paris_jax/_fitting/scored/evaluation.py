"""Monte Carlo evaluations of the log-likelihood and the score, on one series or several."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray

from paris_jax._fitting.panel import map_series
from paris_jax._fitting.task import Point, Task, keys_for
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.score import ScoreSum
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import Status, lost_steps

# Particles, over all series, that an accelerator moves at once. A CPU takes one series at a time,
# which keeps it in the cache, and stops at its end.
_PARTICLES_AT_ONCE = 2**20


class Evaluation(NamedTuple):
    """One sweep at one point. `increments` holds ∇ log p(y_t | earlier ys) for every step.

    `waste` is the mean number of particles that an effective one takes.
    """

    log_densities: Float[np.ndarray, " T"]
    increments: Float[np.ndarray, "T D"]
    status: Status
    waste: float

    @property
    def log_likelihood(self) -> float:
        return float(self.log_densities.sum())

    @property
    def score(self) -> Point:
        return self.increments.sum(axis=0)

    @property
    def lost_steps(self) -> int:
        return int(lost_steps(self.status))


@dataclasses.dataclass
class Evaluator:
    """Sweeps the data at points in unconstrained coordinates, each time with a new key."""

    task: Task
    smoother: Any

    def change(self, **options: Any) -> None:
        self.smoother = dataclasses.replace(self.smoother, **options)

    def __call__(self, points: Sequence[Point]) -> list[Evaluation]:
        return self.task.each(self._sweep_all, points)

    def _sweep_all(self, number: Any, point: Point) -> Evaluation:
        task, size = self.task, self.smoother.num_particles
        engine = Engine(self.smoother, ScoreSum(task.coordinates))
        point = point.astype(working_dtype(task.frame))
        results = _sweep(
            engine, task.key, number, point, task.frame, task.panel.stacks, _width(size)
        )
        rows, statuses = zip(*jax.device_get(results), strict=True)
        table = task.panel.rows(rows).astype(float)
        waste = float(np.mean(size / table[:, 1]))
        return Evaluation(table[:, 0], table[:, 2:], task.panel.status(statuses), waste)


def _width(num_particles: int) -> int:
    return 1 if jax.default_backend() == "cpu" else _PARTICLES_AT_ONCE // num_particles


def _increment(state: State, info: StepInfo) -> Float[Array, " 2+D"]:
    return ravel_pytree((info.log_likelihood, info.ess, state.internals.memory.increment))[0]


@eqx.filter_jit
def _sweep(
    engine: Any,
    key: PRNGKeyArray,
    number: Any,
    point: Any,
    frame: StateSpaceModel,
    stacks: list[Series],
    width: int,
) -> list[tuple[Float[Array, "series T 2+D"], Status]]:
    model = engine.rule.coordinates.model_at_vector(point, frame)
    recorder = driver.Recorder(_increment, cure="Freeze some fields, or use pj.recursive_ml.")

    def one(given: tuple[PRNGKeyArray, Series]) -> tuple[Array, Status]:
        state, increments = driver.sweep(engine, given[0], model, given[1], recorder)
        return increments, state.status

    pairs = zip(keys_for(key, number, stacks), stacks, strict=True)
    return [map_series(one, pair, width) for pair in pairs]
