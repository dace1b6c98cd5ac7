"""The one loop over a series, shared by every estimator and smoother."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.arguments import check_storage
from paris_jax._core.columns import Columns, unpacked
from paris_jax._core.derivatives import held_constant, without_derivative
from paris_jax._core.meshes import call_apart
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.replay import KEPT_STEPS
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State, StepInfo

Outputs = TypeVar("Outputs")


class Recorder(NamedTuple):
    """Keeps `extract(state, info)` after every `every`-th observation."""

    extract: Callable[[State, StepInfo], PyTree]
    every: int = 1
    cure: str = "Split the series."

    def allocate(self, engine: Engine, state: State, series: Series, passes: int) -> PyTree:
        entry = jax.eval_shape(lambda: self._entry(*engine.start(state, *series.at(0))))
        rows = passes * series.length // self.every
        check_storage("The record of the run", rows * trees.num_elements(entry), self.cure)
        # The spare row takes the steps after the last full stretch.
        return jax.tree.map(lambda leaf: jnp.zeros((rows + 1, *leaf.shape), leaf.dtype), entry)

    def write(self, rows: PyTree, t: Array, state: State, info: StepInfo) -> PyTree:
        row = jax.lax.div(t, jnp.asarray(self.every, t.dtype))
        return jax.tree.map(
            lambda buffer, leaf: jax.lax.dynamic_update_index_in_dim(
                buffer, leaf, row, 0, allow_negative_indices=False
            ),
            rows,
            self._entry(state, info),
        )

    def _entry(self, state: State, info: StepInfo) -> PyTree:
        """A model is one row, and so one write."""

        def joined(node: Any) -> Any:
            leaves = jax.tree.leaves(node)
            is_uniform = len(leaves) > 1 and len({leaf.dtype for leaf in leaves}) == 1
            return Columns.of(node, leading_axes=0) if is_uniform else node

        entry = self.extract(state, info)
        return jax.tree.map(joined, entry, is_leaf=lambda node: isinstance(node, trees.Packed))


def _nothing(state: State, info: StepInfo) -> None:
    return None


NO_RECORD = Recorder(_nothing)


_BIASED = (
    "This result has no derivative: that of a particle filter is biased, as resampling has none. "
    "Differentiate pj.log_likelihood, whose gradient is the score, or apply "
    "jax.lax.stop_gradient to this result."
)


def _compiled(function: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """Jitted, and with no derivative in the model, the data or an estimator's settings.

    The rule of a fixed model stays differentiable: its sums are linear in its terms.
    """

    @functools.wraps(function)
    def guarded(engine: Engine, *arguments: Any) -> Outputs:
        estimating = engine.rule.frozen is not None
        held = held_constant(engine) if estimating else engine, *held_constant(arguments)
        # Reverse mode cannot pass through `call_apart`.
        differentiable = not estimating and trees.is_traced(engine)
        results = function(*held) if differentiable else call_apart(function, *held)
        return without_derivative(results, (engine if estimating else None, arguments), _BIASED)

    return eqx.filter_jit(guarded)


@_compiled
def begin(engine: Engine, key: PRNGKeyArray, model: StateSpaceModel, y: PyTree, u: PyTree) -> State:
    engine = engine.ready(model, u)
    return engine.start(engine.blank(key, model, y, u), y, u)[0]


@_compiled
def step(engine: Engine, state: State, y: PyTree, u: PyTree) -> tuple[State, StepInfo]:
    return engine.ready(state.model, u).step(state, y, u)


def differentiable_sweep(
    engine: Engine,
    key: PRNGKeyArray,
    model: StateSpaceModel,
    series: Series,
    recorder: Recorder = NO_RECORD,
    passes: int = 1,
) -> tuple[State, PyTree]:
    """Run over the series from its first observation, `passes` times.

    Only an exact filter has a derivative. Everything else goes through `sweep`.
    """
    engine = engine.ready(model, series.at(0)[1])

    def one_pass(carry: tuple[State, PyTree], offset: Array) -> tuple[tuple[State, PyTree], None]:
        state, rows = carry
        state, info = engine.start(state, *series.at(0))
        rows = recorder.write(rows, offset, state, info)
        return _loop(engine, recorder, state, rows, series, 1, offset), None

    # The barrier stops the compiler from folding a constant model into different roundings.
    state = jax.lax.optimization_barrier(engine.blank(key, model, *series.at(0)))
    rows = recorder.allocate(engine, state, series, passes)
    offsets = jnp.arange(passes, dtype=jnp.int32) * series.length
    (state, rows), _ = jax.lax.scan(one_pass, (state, rows), offsets)
    return state, _drop_spare(rows)


sweep = _compiled(differentiable_sweep)


@_compiled
def carry_on(
    engine: Engine, state: State, series: Series, recorder: Recorder = NO_RECORD
) -> tuple[State, PyTree]:
    """Go on from a state with further observations."""
    engine = engine.ready(state.model, series.at(0)[1])
    rows = recorder.allocate(engine, state, series, 1)
    state, rows = _loop(engine, recorder, state, rows, series, 0, jnp.int32(0))
    return state, _drop_spare(rows)


def _loop(
    engine: Engine,
    recorder: Recorder,
    state: State,
    rows: PyTree,
    series: Series,
    first: int,
    offset: Array,
) -> tuple[State, PyTree]:
    def over(start: Any, end: Any, step: Callable[..., Any], *carry: Any) -> tuple[State, PyTree]:
        def body(t: Array, state: State, rows: PyTree) -> tuple[State, PyTree]:
            state, info = step(state, *series.at(t))
            return state, recorder.write(rows, offset + t, state, info)

        return engine.loop(start, end, body, *carry)

    if series.num_valid is not None:
        return over(jnp.int32(first), series.num_valid, engine.step, state, rows)
    start, warm, end = map(np.int32, (first, KEPT_STEPS + 1, series.length))
    if end <= warm or engine.rule.wants_replay(state.internals.memory) is None:
        return over(start, end, engine.step, state, rows)
    # A step that may replay makes a GPU wait for the host, so the later ones get their own loop.
    return over(warm, end, engine.step_after_warm_up, *over(start, warm, engine.step, state, rows))


def _drop_spare(rows: PyTree) -> PyTree:
    return unpacked(jax.tree.map(lambda buffer: buffer[:-1], rows))
