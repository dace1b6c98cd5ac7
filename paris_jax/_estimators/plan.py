"""An estimator's compiled programs, on data that have been read and checked."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.arguments import check_count
from paris_jax._core.trees import Packed
from paris_jax._estimators.result import Result
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.rule import Rule
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State, StepInfo

# The observations seen, and what is recorded then: for one step, or on a leading time axis.
Rows = tuple[Array, PyTree]


class Plan(eqx.Module):
    """What to run, what to record on the way, and what to make of it."""

    engine: Engine
    start: StateSpaceModel
    record_every: int = eqx.field(static=True)

    @abc.abstractmethod
    def entry(self, state: State) -> PyTree: ...

    @abc.abstractmethod
    def summarize(self, state: State, rows: Rows) -> Any: ...

    def check_continues(self, state: State) -> None:
        self.engine.check_continues(state)
        self.check_model(state)

    def check_model(self, state: State) -> None:
        """Raise if the state's model will not do. An estimator goes on from any."""

    def row(self, state: State, info: StepInfo | None = None) -> Rows:
        return state.status.steps, self.entry(state)

    @eqx.filter_jit
    def run(self, key: PRNGKeyArray, series: Series, passes: int) -> Any:
        recorder = self._recorder(self.record_every)
        return self.summarize(*driver.sweep(self.engine, key, self.start, series, recorder, passes))

    @eqx.filter_jit
    def resume(self, state: State, series: Series) -> Any:
        recorder = self._recorder(self.record_every)
        return self.summarize(*driver.carry_on(self.engine, state, series, recorder))

    def advance(self, state: State, series: Series) -> tuple[State, Rows]:
        """Go on, with a row for every step, and leave the pass open."""
        return driver.carry_on(self.engine, state, series, self._recorder(1))

    def _recorder(self, every: int) -> driver.Recorder:
        return driver.Recorder(self.row, every, "Raise `record_every`, or split the series.")


class EstimationPlan(Plan):
    @classmethod
    def build(
        cls, model: StateSpaceModel, smoother: Smoother, rule: Rule, record_every: int
    ) -> "EstimationPlan":
        every = check_count("record_every", record_every)
        return cls(Engine.build(model, smoother, rule), model, every)

    def entry(self, state: State) -> Packed:
        return state.internals.estimate.latest

    @eqx.filter_jit
    def summarize(self, state: State, rows: Rows) -> Result:
        steps, history = rows
        concluded = self.engine.conclude(state)
        # A rule that updates when its pass ends does so after the last entry was written.
        last = jax.tree.map(
            lambda new, old: jnp.broadcast_to(new, old.shape), self.entry(concluded), history
        )
        history = trees.select(steps == state.status.steps, last, history)
        passes = (state.status.steps / state.position).astype(state.log_likelihood.dtype)
        errors: Any = self.engine.rule.standard_errors(
            state.internals.memory, state.averaged, passes
        )
        drift: Any = concluded.internals.estimate.drift
        settled = drift.is_settled(self.engine.rule.drift_allowance)
        if self.engine.rule.may_stop:
            settled |= concluded.internals.estimate.has_stopped(self.start)
        errors = None if errors is None else Packed(errors)
        return Result(state, steps, settled, history, concluded, errors)
