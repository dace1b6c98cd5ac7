"""Monte Carlo evaluations of the log-likelihood and the score, on one series or several."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PRNGKeyArray

from paris_jax._filtering.proposals import why_not_automatic
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._smoothing.metropolis import Metropolis
from paris_jax._smoothing.particle_smoothers import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.score import ScoreSum
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import Status, merge, require_density

Point = Float[np.ndarray, " D"]

# A step with the automatic proposal costs about as much as one with so many times the particles.
_MOST_WASTE = 5.0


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

    key: PRNGKeyArray
    frame: StateSpaceModel
    coordinates: Coordinates
    data: list[Series]
    on_sweep: Callable[[float], Any]
    given: Smoother | None
    num_particles: int = 500
    num_sweeps: int = 0
    automatic: bool = False

    @property
    def num_steps(self) -> int:
        return sum(series.length for series in self.data)

    def model_at(self, point: Point) -> StateSpaceModel:
        return self.coordinates.model_at_vector(
            jnp.asarray(point, working_dtype(self.frame)), self.frame
        )

    @property
    def smoother(self) -> Smoother:
        if self.given is not None:
            return self.given
        offered = [hasattr(self.frame, name) for name in ("proposal", "log_lookahead")]
        derived = "automatic" if self.automatic else "bootstrap"
        proposal = "auxiliary" if all(offered) else "guided" if offered[0] else derived
        # Resampling half as often halves the bias and the variance of the score.
        return PaRIS(
            self.num_particles, backward=Metropolis(), ess_threshold=0.5, proposal=proposal
        )

    def choose_proposal(self, point: Point) -> None:
        """The automatic one, if the bootstrap filter wastes its particles at this point."""
        if self.given or hasattr(self.frame, "proposal"):
            return
        if why_not_automatic(self.frame, self.data[0].at(0)[1]) is None:
            self.automatic = False
            (blind,) = self([point])
            self.automatic = blind.waste > _MOST_WASTE or bool(blind.status.collapsed)

    def __call__(self, points: Sequence[Point]) -> list[Evaluation]:
        engine = Engine(self.smoother, ScoreSum(self.coordinates))
        double = jnp.result_type(float) == jnp.float64

        def evaluate(number: int, point: Point) -> Evaluation:
            with jax.enable_x64(double):  # a caller's context does not reach other threads
                return self._sweep_all(engine, number, point)

        numbers = range(self.num_sweeps, self.num_sweeps + len(points))
        self.num_sweeps += len(points)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            evaluations = list(pool.map(evaluate, numbers, points))
        if numbers[0] == 0:  # at the user's own start
            require_density(evaluations[0].status)
        for evaluation in evaluations:
            self.on_sweep(evaluation.log_likelihood)
        return evaluations

    def _sweep_all(self, engine: Engine, number: int, point: Point) -> Evaluation:
        longest = max(series.length for series in self.data)
        point = point.astype(working_dtype(self.frame))
        steps, statuses = [], []
        for index, series in enumerate(self.data):
            label = np.array([number, index], np.uint32)
            rows, status = jax.device_get(
                _sweep(engine, self.key, label, point, self.frame, series.padded_to(longest))
            )
            steps.append(rows[: series.length].astype(float))
            statuses.append(status)
        table = np.concatenate(steps)
        waste = float(np.mean(self.num_particles / table[:, 1]))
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
    key = jax.random.fold_in(jax.random.fold_in(key, label[0]), label[1])
    model = engine.rule.coordinates.model_at_vector(point, frame)
    recorder = driver.Recorder(_increment, cure="Freeze some fields, or use pj.recursive_ml.")
    state, increments = driver.sweep(engine, key, model, series, recorder)
    return increments, state.status
