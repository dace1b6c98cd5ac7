"""The functions that every estimator offers."""

from typing import Any

from jaxtyping import PRNGKeyArray

from paris_jax._core.accumulators import MAX_COUNT
from paris_jax._core.arguments import check_count
from paris_jax._core.keys import check_key
from paris_jax._estimators.plan import Plan
from paris_jax._estimators.result import Result
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.reading import read_continuation, read_first, read_next, read_series
from paris_jax._sweeping.rule import Rule
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import report, report_if_first


class Estimator:
    """Pure functions that estimate a model, as `online_em` and its siblings return them.

    Do not construct one yourself. It is not a pytree, so that `jax.jit(estimator.run)` can hash it.
    """

    def __init__(self, model: StateSpaceModel, smoother: Smoother, rule: Rule, record_every: int):
        self._engine = Engine.build(model, smoother, rule)
        self._model = model
        self._record_every = check_count("record_every", record_every)

    @property
    def internals(self) -> Plan:
        """Not part of the API."""
        return Plan(self._engine, self._model, self._record_every)

    def init(self, key: PRNGKeyArray, y0: Any, u0: Any = None) -> State:
        """The state after the first observation."""
        check_key(key)
        return driver.begin(self._engine, key, self._model, *read_first(self._model, y0, u0))

    def step(self, state: State, y: Any, u: Any = None) -> tuple[State, StepInfo]:
        """Take in one more observation."""
        observation = read_next(state, y, u)
        self._engine.check_continues(state)
        new, info = driver.step(self._engine, state, *observation)
        report_if_first(state.status, new.status)
        return new, info

    def run(self, key: PRNGKeyArray, ys: Any, *, inputs: Any = None, passes: int = 1) -> Result:
        """Sweep the series `passes` times. Each pass restarts the filter and keeps the estimate."""
        check_key(key)
        series = read_series(self._model, ys, inputs)
        passes = check_count("passes", passes, 1, MAX_COUNT // series.length)
        self._engine.rule.check_length(passes * series.length)
        self._engine.rule.warn_if_short(passes * series.length)
        result = self.internals.run(key, series, passes)
        report(result.status)
        return result

    def resume(self, state: State, ys: Any, *, inputs: Any = None) -> Result:
        """Go on with the observations that follow those `state` has seen."""
        series = read_continuation(state, ys, inputs)
        self._engine.check_continues(state)
        result = self.internals.resume(state, series)
        report(result.status)
        return result
