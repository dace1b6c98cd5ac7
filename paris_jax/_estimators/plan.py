"""An estimator's compiled programs, on data that have been read and checked."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from paris_jax._core import trees
from paris_jax._core.trees import Packed
from paris_jax._estimators.result import Result
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State, StepInfo

# The observations seen, and the estimate then: for one step, or on a leading time axis.
Rows = tuple[Array, Packed]


class Plan(eqx.Module):
    """What `stream` and `replicate` need of an estimator, beside its public functions."""

    engine: Engine
    start: StateSpaceModel
    record_every: int = eqx.field(static=True)

    @eqx.filter_jit
    def run(self, key: PRNGKeyArray, series: Series, passes: int) -> Result:
        recorder = _recorder(self.record_every)
        return self.summarize(*driver.sweep(self.engine, key, self.start, series, recorder, passes))

    @eqx.filter_jit
    def resume(self, state: State, series: Series) -> Result:
        recorder = _recorder(self.record_every)
        return self.summarize(*driver.carry_on(self.engine, state, series, recorder))

    def advance(self, state: State, series: Series) -> tuple[State, Rows]:
        """Go on, with a row for every step, and leave the pass open."""
        return driver.carry_on(self.engine, state, series, _recorder(1))

    @eqx.filter_jit
    def summarize(self, state: State, rows: Rows) -> Result:
        steps, history = rows
        concluded = self.engine.conclude(state)
        # A rule that updates when its pass ends does so after the last entry was written.
        last = jax.tree.map(
            lambda new, old: jnp.broadcast_to(new, old.shape), history_row(concluded)[1], history
        )
        return Result(
            state, steps, trees.select(steps == state.status.steps, last, history), concluded
        )


def history_row(state: State, info: StepInfo | None = None) -> Rows:
    return state.status.steps, state.internals.estimate.latest


def _recorder(every: int) -> driver.Recorder:
    return driver.Recorder(history_row, every, "Raise `record_every`.")
