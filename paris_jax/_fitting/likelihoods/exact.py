"""The likelihood from a deterministic smoother, such as `Exact`. JAX differentiates its filter."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from paris_jax._core import trees
from paris_jax._core.lowering import compiled
from paris_jax._data.series import Series
from paris_jax._exact.exact import Exact
from paris_jax._fitting.likelihoods.deterministic import Likelihood, Value
from paris_jax._fitting.maximum import Point
from paris_jax._fitting.panel import StackedPanel, map_series
from paris_jax._fitting.problem import FitProblem
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.nonlinear_kalman import Linearising
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.status import Status, lost_steps

# So many steps of padding cost less than compiling again.
_FREE_PADDING = 20_000
# With one series, and so few parameters and readings a step, forward derivatives compile and
# run sooner than reverse.
_MOST_FORWARD = 8


class ExactLikelihood(Likelihood):
    """A point is impossible if the filter loses more steps there than it did at the first."""

    def __init__(self, problem: FitProblem, smoother: Smoother):
        super().__init__(problem)
        self.engine, self.error = Engine(smoother), 0.0 if type(smoother) is Exact else math.inf
        self.panel, self.most_lost = StackedPanel(problem.data, _FREE_PADDING), math.inf

    def describe(self) -> str:
        return self.engine.smoother.describe()

    def evaluate(self, point: Point, distant: bool) -> Value:
        log_likelihood, score, lost = jax.device_get(self._sweep(point)[:3])
        self.most_lost = lost if self.most_lost == math.inf else self.most_lost
        return Value(point, -math.inf if lost > self.most_lost else float(log_likelihood), score)

    def status_at(self, point: Point) -> Status:
        statuses = jax.device_get(self._sweep(point)[3])
        return self.value_at(point)[1] if statuses is None else self.panel.status(statuses)

    def value_at(self, point: Point) -> tuple[float, Status]:
        """Without the score, which is slow to compile."""
        value, statuses = jax.device_get(self._sweep(point, scored=False))
        return float(value), self.panel.status(statuses)

    def _sweep(self, point: Point, scored: bool = True) -> tuple:
        frame, coordinates = self.problem.frame, self.problem.coordinates
        return _sweep(self.engine, point, frame, coordinates, self.panel.stacks, scored)


@compiled
def _sweep(
    engine: Engine,
    point: Any,
    frame: StateSpaceModel,
    coordinates: Coordinates,
    stacks: list[Series],
    scored: bool,
) -> tuple:
    def log_likelihood(point: Array) -> tuple[Any, list[Status]]:
        model = coordinates.model_at_vector(point, frame)

        def one(series: Series) -> tuple[Array, Status]:
            whole = series._replace(num_valid=None)  # a loop of unknown length has no gradient
            state, _ = driver.differentiable_sweep(engine, jax.random.key(0), model, whole)
            return state.log_likelihood, state.status

        results = [map_series(one, stack, stack.length) for stack in stacks]
        return sum(jnp.sum(values) for values, _ in results), [status for _, status in results]

    def along(direction: Array) -> tuple[Array, Array, list[Status]]:
        return jax.jvp(log_likelihood, (point,), (direction,), has_aux=True)

    if not scored:
        return log_likelihood(point)
    is_linearised = isinstance(engine.smoother, Linearising)
    is_large = is_linearised and trees.num_elements(stacks[0].at((0, 0))[0]) > _MOST_FORWARD
    if len(point) <= _MOST_FORWARD and len(stacks) == stacks[0].length == 1 and not is_large:
        value, score, statuses = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(point)))
    else:
        (value, statuses), score = jax.value_and_grad(log_likelihood, has_aux=True)(point)
    lost = sum(jnp.sum(lost_steps(status)) for status in statuses)
    # Judging each step's linearisation would take longer than the score.
    return value, score, lost, None if is_linearised else statuses
