"""Monte Carlo evaluations of the log-likelihood and the score, on one series or several."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from paris_jax._fitting.task import Point, Task, key_for
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.score import ScoreSum
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import Status, merge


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


def lost_steps(status: Status) -> Int[Array, ""]:
    """Steps left out of the sums, which a worse model must not profit from."""
    return status.impossible + status.not_finite + status.no_density


@dataclasses.dataclass
class Evaluator:
    """Sweeps the data at points in unconstrained coordinates, each time with a new key."""

    task: Task
    smoother: Any

    def change(self, **options: Any) -> None:
        self.smoother = dataclasses.replace(self.smoother, **options)

    def __call__(self, points: Sequence[Point]) -> list[Evaluation]:
        return self.task.each(self._sweep_all, points)

    def _sweep_all(self, number: int, point: Point) -> Evaluation:
        task, steps, statuses = self.task, [], []
        engine = Engine(self.smoother, ScoreSum(task.coordinates))
        point = point.astype(working_dtype(task.frame))
        for label, series, length in task.pieces(number):
            rows, status = jax.device_get(
                _sweep(engine, task.key, label, point, task.frame, series)
            )
            steps.append(rows[:length].astype(float))
            statuses.append(status)
        table = np.concatenate(steps)
        waste = float(np.mean(self.smoother.num_particles / table[:, 1]))
        return Evaluation(table[:, 0], table[:, 2:], merge(statuses), waste)


def _increment(state: State, info: StepInfo) -> Float[Array, " 2+D"]:
    return ravel_pytree((info.log_likelihood, info.ess, state.internals.memory.increment))[0]


@eqx.filter_jit
def _sweep(
    engine: Any,
    key: PRNGKeyArray,
    label: Any,
    point: Any,
    frame: StateSpaceModel,
    series: Series,
) -> tuple[Float[Array, "T 2+D"], Status]:
    model = engine.rule.coordinates.model_at_vector(point, frame)
    recorder = driver.Recorder(_increment, cure="Freeze some fields, or use pj.recursive_ml.")
    state, increments = driver.sweep(engine, key_for(key, label), model, series, recorder)
    return increments, state.status
