"""An estimator's compiled programs, on data that have been read and checked."""

import abc
import functools
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from paris_jax._data.frames import Labels, labelled
from paris_jax._data.reading import Reader
from paris_jax._data.series import Series
from paris_jax._estimators import verdict
from paris_jax._estimators.online_em import OnlineEM
from paris_jax._estimators.result import Result
from paris_jax._estimators.schedules import Schedule, check_schedule
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.step import Step
from paris_jax._lowering.device import compiled_quickly
from paris_jax._modelling.densities import input_threshold_moves
from paris_jax._modelling.feedback import own_input
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.trial import Functional
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import zero_count
from paris_jax._numerics.arguments import check_count, warn
from paris_jax._numerics.padding import coarse_length, first_rows
from paris_jax._numerics.trees import Packed
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping import driver
from paris_jax._sweeping.averaging import Averaged, averages_in
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.predictions import AsMade
from paris_jax._sweeping.replicas import HEALTHY_VARIANCE
from paris_jax._sweeping.rule import Constrained, Rule
from paris_jax._sweeping.score import ScoreRule
from paris_jax._sweeping.state import State, check_state
from paris_jax._sweeping.status import Status, record
from paris_jax._sweeping.stepping import Extract, nothing

# The observations seen, and what is recorded then: for one step, or on a leading time axis.
Rows = tuple[Array, PyTree]
# Those, and any predictions, which have a row for every step.
Records = tuple[Rows, AsMade | None]


class Plan(eqx.Module):
    """What to run, what to record on the way, and what to make of it."""

    engine: Engine
    start: StateSpaceModel
    record_every: int = eqx.field(static=True)
    predicts: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def entry(self, state: State) -> PyTree: ...

    @abc.abstractmethod
    def summarize(self, state: State, rows: Rows, made: AsMade | None) -> Any: ...

    def with_labels(self, result: Any, labels: Labels, of_rows: Any = None) -> Any:
        """`labels` are those of the steps of a pass, and `of_rows` those of the entries."""
        for part in result.state, *(getattr(result, "_made", None) or ()):
            labelled(part, labels)
        return result

    @property
    def each_step(self) -> Extract:
        return AsMade.of if self.predicts else nothing

    @property
    def functional(self) -> Functional:
        """What reads the inputs, beside the model."""
        return None

    def reader(self, state: State | None = None) -> Reader:
        """Of a series from its start, or of what follows this state."""
        if state is None:
            return Reader(self.start, self.functional)
        check_state(state)
        return Reader(state.model, self.functional, state)

    def check_continues(self, state: State) -> None:
        self.check_model(state)
        check_layout(self.engine, state)

    def check_length(self, length: int, planned: bool) -> None:
        """Raise or warn if a run of so many steps will not do. If not `planned`, it is over."""

    def check_model(self, state: State) -> None:
        """Raise if the state's model will not do. An estimator goes on from any."""

    def row(self, state: State, step: Step | None = None) -> Rows:
        return state.status.steps, self.entry(state)

    def begin(self, key: PRNGKeyArray, row: Series) -> tuple[State, AsMade | None]:
        state, made = driver.begin(self.engine, key, self.start, row, self.each_step)
        return state.with_internals(columns=row.columns), made and made.of_rows(row)

    def run(self, key: PRNGKeyArray, series: Series, passes: int, progress: bool) -> Any:
        recorder, padded = self._recorder(self.record_every), self._padded(series, passes)
        state, records = driver.sweep(self.engine, key, self.start, padded, recorder, passes)
        return self.summarize(state, *self._unpadded(records, series, passes))

    def resume(self, state: State, series: Series) -> Any:
        recorder, padded = self._recorder(self.record_every), self._padded(series, 1)
        state, records = driver.carry_on(self.engine, state, padded, recorder)
        return self.summarize(state, *self._unpadded(records, series, 1))

    def advance(self, state: State, series: Series, size: int) -> tuple[State, Records]:
        """Go on by a block of at most this size. The records are on the host, with every step."""
        state, records = driver.carry_on(
            self.engine, state, series.padded_to(size), self._recorder(1)
        )
        rows, made = jax.tree.map(lambda leaf: np.asarray(leaf)[: series.length], records)
        return state, (rows, made and made.of_rows(series))

    def _unpadded(self, records: Records, series: Series, passes: int) -> Records:
        """The predictions are those of the last pass."""
        rows, made = records
        made = first_rows(made, passes * series.length)
        if passes > 1:
            made = jax.tree.map(lambda leaf: leaf[-series.length :], made)
        rows = first_rows(rows, passes * series.length // self.record_every)
        return rows, made and made.of_rows(series)

    def _padded(self, series: Series, passes: int) -> Series:
        """A sum may be differentiated in its terms, for which a loop's length must be known."""
        is_differentiable = not self.engine.estimates and trees.is_traced(self.engine)
        return series.padded_to(None if is_differentiable else coarse_length(series.length, passes))

    def _recorder(self, every: int) -> driver.Both:
        rows = driver.Recorder(self.row, every, "Raise `record_every`, or split the series.")
        return driver.Both(rows, driver.Recorder(self.each_step))


def check_layout(engine: Engine, state: State) -> None:
    """Raise unless the engine would itself make a state of this form."""
    like = eqx.filter_eval_shape(_initial_state, engine, state)
    theirs, ours = (
        f"{type(a.particles).__name__} {trees.layout(a.particles)}" for a in (state, like)
    )
    if theirs != ours:
        raise ValueError(
            f"`state` holds the filter {theirs}, but this estimator's is {ours}. Resume it with "
            "the same smoother and the same `num_particles`, or start a new run from its `.model`."
        )
    if trees.layout(state.internals.memory) != trees.layout(like.internals.memory):
        raise ValueError(
            "`state` is not from this estimator. Resume it with the same method, or start a new "
            "run from its `.model`."
        )


@eqx.filter_jit  # for its cache of traces
def _initial_state(engine: Engine, state: State) -> State:
    y, u = state.internals.last_y, state.internals.last_u
    return engine.going_on_from(state, u).init(jax.random.key(0), state.model, y, u)


def _the_input(x_prev: PyTree, x: PyTree, y: PyTree, u: PyTree) -> PyTree:
    """A user's own rule may read all of it."""
    return own_input(u)


class EstimationPlan(Plan):
    """A plan whose rule estimates the model.

    Attributes:
        wait: The steps before the first update, and the argument that sets them.
        step_size: A schedule to check over the length of a run.
        converges: Whether the estimates tend to a point, as batch EM's do, instead of fluctuating
            around it. Their moves then shrink but keep their direction, and never look random.
    """

    wait: tuple[float, str] = eqx.field(static=True, default=(0, ""))
    step_size: Schedule | None = None
    converges: bool = eqx.field(static=True, default=False)
    is_users_own: bool = eqx.field(static=True, default=False)

    @property
    def functional(self) -> Functional:
        return _the_input if self.is_users_own else None

    @classmethod
    def build(
        cls,
        model: StateSpaceModel,
        smoother: Smoother,
        rule: Rule,
        frozen: Frozen,
        record_every: int,
    ) -> "EstimationPlan":
        engine = Engine.build(model, smoother, Averaged(Constrained(rule, frozen)), estimates=True)
        return cls(engine, model, check_count("record_every", record_every))

    def check_length(self, length: int, planned: bool) -> None:
        if planned and self.step_size is not None:
            check_schedule("step_size", self.step_size, length, 0, 1)
        if length <= self.wait[0]:
            warn(
                f"The run has {length} steps, too few to get past `{self.wait[1]}`, so the "
                f"estimate stays at its start. Lower `{self.wait[1]}`, give `run` more `passes`, "
                "or use pj.fit."
            )

    def entry(self, state: State) -> Packed:
        return state.internals.model

    def summarize(self, state: State, rows: Rows, made: AsMade | None) -> Result:
        (steps, history), (concluded, doubt, errors) = rows, self._conclude(state)
        library = trees.library_of(rows, concluded)
        is_last = library.equal(steps, state.status.steps)

        def with_last(entries: Array, last: Array) -> Array:
            """A rule that updates when its pass ends does so after the last entry was written."""
            return library.where(is_last.reshape(-1, *[1] * last.ndim), last, entries)

        history = jax.device_put(jax.tree.map(with_last, history, self.entry(concluded)))
        return Result(
            state,
            steps,
            doubt,
            history,
            concluded,
            errors,
            _made=made and made.results(concluded.status),
        )

    @compiled_quickly
    def _conclude(self, state: State) -> tuple[State, Array, Packed | None]:
        """The state once its pass has ended, the verdict's doubt, and any standard errors."""
        concluded = self.engine.finish(state)
        averages: Any = averages_in(concluded.internals.memory)
        passes = (state.status.steps / state.position).astype(state.log_likelihood.dtype)
        errors, doubts, status = self.findings(state, concluded, passes)
        deterministic = state.particles.monte_carlo_error is not None
        doubts["degenerate"] = verdict.is_degenerate(averages, passes)
        doubts["unreached"] = verdict.is_out_of_reach(averages) & (not deterministic)
        is_unreliable = doubts["degenerate"] & (averages.misfit.noise > HEALTHY_VARIANCE)
        status = record(status, zero_count(), unreliable=state.position * is_unreliable)
        if isinstance(rule := self.engine.rule.inner.inner, ScoreRule):  # type: ignore[union-attr]
            model_at = functools.partial(rule.coordinates.model_at, frame=state.model)
            point = rule.coordinates.of(state.model)
            doubts["threshold"] = input_threshold_moves(model_at, point, state.internals.last_u)
        doubts["troubled"] = ~status.ok
        return (
            replace(concluded, status=status),
            verdict.first_doubt(doubts),
            None if errors is None else Packed(errors),
        )

    def findings(
        self, state: State, concluded: State, passes: Array
    ) -> tuple[StateSpaceModel | None, dict[str, Any], Status]:
        """Any standard errors, the doubts that are particular to this method, and the status."""
        averages: Any = averages_in(concluded.internals.memory)
        doubts = {"moving": ~averages.drift.is_settled()}
        if self.converges:
            doubts["moving"] &= ~averages.have_stopped(self.start, concluded.model)
        else:
            doubts["moving"] |= verdict.lags_far_behind(concluded.averaged, concluded.model)
            doubts["outlier"] = verdict.has_forgotten_an_outlier(averages, passes)
        rule, inner = self.engine.rule.inner.inner, state.internals  # type: ignore[union-attr]
        if isinstance(rule, OnlineEM) and type(state.particles) is Particles and not self.converges:
            noise = rule.noise_of_a_move(
                inner.memory.inner.inner, state.model, state.particles, inner.deviations
            )
            doubts["noisy"] = averages.drift.share_of(noise) > verdict.MOST_NOISE
        return None, doubts, concluded.status
