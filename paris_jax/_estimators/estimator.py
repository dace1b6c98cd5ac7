"""The functions that every estimator offers."""

from typing import Any, Generic, TypeVar

from jaxtyping import PRNGKeyArray

from paris_jax._core.accumulators import MAX_COUNT
from paris_jax._core.arguments import check_count
from paris_jax._core.keys import check_key
from paris_jax._estimators.live import LiveStep
from paris_jax._estimators.plan import Plan
from paris_jax._sweeping import driver
from paris_jax._sweeping.reading import (
    following,
    read_continuation,
    read_first,
    read_series,
)
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import report

Outcome = TypeVar("Outcome", bound=Any)


class Estimator(Generic[Outcome]):
    """Pure functions that go through a series, as `online_em` and its siblings return them.

    Do not construct one yourself. It is generic in what `run` returns. It is not a pytree, so that
    `jax.jit(estimator.run)` can hash it.

    Example:
        >>> estimator = pj.online_em(model)
        >>> state = estimator.init(key, ys[0])
        >>> state, info = estimator.step(state, ys[1])
        >>> int(estimator.resume(state, ys[2:]).state.position)
        200
    """

    def __init__(self, plan: Plan):
        self._plan, self._step = plan, LiveStep(plan)

    @property
    def internals(self) -> Plan:
        """Not part of the API."""
        return self._plan

    def init(self, key: PRNGKeyArray, y0: Any, u0: Any = None) -> State:
        """The `State` after the first observation `y0`, whose input is `u0`."""
        check_key(key)
        return driver.begin(
            self._plan.engine, key, self._plan.start, *read_first(self._plan.start, y0, u0)
        )

    def step(self, state: State, y: Any, u: Any = None) -> tuple[State, StepInfo]:
        """The state after the observation `y`, whose input is `u`, and a `StepInfo`."""
        return self._step(state, y, u)

    def run(self, key: PRNGKeyArray, ys: Any, *, inputs: Any = None, passes: int = 1) -> Outcome:
        """Sweep the series `passes` times. Each pass restarts the filter and keeps the estimate.

        Under `jax.jit`, make `passes` static.
        """
        check_key(key)
        series = read_series(self._plan.start, ys, inputs)
        passes = check_count("passes", passes, 1, MAX_COUNT // series.length)
        self._plan.engine.rule.check_length(passes * series.length)
        self._plan.engine.rule.warn_if_short(passes * series.length)
        result = self._plan.run(key, series, passes)
        report(result.status)
        return result

    def resume(self, state: State, ys: Any, *, inputs: Any = None) -> Outcome:
        """Go on with the observations that follow those `state` has seen, as if in one run."""
        series = read_continuation(state, ys, inputs)
        self._plan.check_continues(state)
        result = self._plan.resume(state, following(state, series))
        report(result.status)
        return result
