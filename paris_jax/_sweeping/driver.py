"""The one loop over a series, line 3 of Algorithm 2, which every estimator and filter runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from paris_jax._analysis.derivatives import held_constant, without_derivative
from paris_jax._data.series import Series
from paris_jax._filtering.step import Step
from paris_jax._lowering.columns import Columns, unpacked
from paris_jax._lowering.device import for_the_device
from paris_jax._lowering.gather import IN_BOUNDS
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_storage
from paris_jax._numerics.meshes import call_apart
from paris_jax._sweeping.audit import audited, audited_now_and_then, with_flaws
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.state import State
from paris_jax._sweeping.stepping import (
    Extract,
    Replaying,
    advance,
    loop,
    nothing,
    packed,
    rewound,
)

Outputs = TypeVar("Outputs")


class Recorder(NamedTuple):
    """Keeps `extract(state, step)` after every `every`-th observation."""

    extract: Extract = nothing
    every: int = 1
    cure: str = "Split the series."

    def allocate(self, engine: Engine, state: State, series: Series, passes: int) -> PyTree:
        entry = jax.eval_shape(lambda: self.entry(*engine.step(state, *series.at(0), first=True)))
        rows = passes * series.length // self.every
        check_storage("The record of the run", rows * trees.num_elements(entry), self.cure)
        return jax.tree.map(lambda leaf: jnp.zeros((rows + 1, *leaf.shape), leaf.dtype), entry)

    def write(self, rows: PyTree, t: Array, entry: PyTree) -> PyTree:
        """`t` is one step or several. All but the last of a stretch go to the spare row."""
        every = jnp.asarray(self.every, t.dtype)
        row, is_kept = jax.lax.div(t, every), jax.lax.rem(t + 1, every) == 0

        def put(buffer: Array, leaf: Array) -> Array:
            return buffer.at[jnp.where(is_kept, row, len(buffer) - 1)].set(leaf, **IN_BOUNDS)

        return jax.tree.map(put, rows, entry)

    def entry(self, state: State, step: Step) -> PyTree:
        """A model's fields are joined into one row, which takes one write."""

        def joined(node: Any) -> Any:
            leaves = jax.tree.leaves(node)
            is_uniform = len(leaves) > 1 and len({leaf.dtype for leaf in leaves}) == 1
            return Columns.of(node, leading_axes=0) if is_uniform else node

        entry = self.extract(state, step)
        return jax.tree.map(joined, entry, is_leaf=lambda node: isinstance(node, trees.Packed))


class Both(NamedTuple):
    """Two records of one run, which may be kept at different rates."""

    first: Recorder
    second: Recorder

    def allocate(self, *run: Any) -> PyTree:
        return tuple(recorder.allocate(*run) for recorder in self)

    def write(self, rows: PyTree, t: Array, entry: PyTree) -> PyTree:
        return tuple(a.write(own, t, new) for a, own, new in zip(self, rows, entry, strict=True))

    def entry(self, state: State, step: Step) -> PyTree:
        return tuple(recorder.entry(state, step) for recorder in self)


NO_RECORD = Recorder()

_BIASED = (
    "This result has no derivative: that of a particle filter is biased, as resampling has none. "
    "Differentiate pj.log_likelihood, whose gradient is the score, or pj.predict with a "
    "deterministic smoother. Or apply jax.lax.stop_gradient to this result."
)


def _compiled(function: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """Jitted, and with no derivative in the model, the data or an estimator's settings.

    The rule of a fixed model stays differentiable: its sums are linear in its terms.
    """

    @functools.wraps(function)
    def guarded(engine: Engine, *arguments: Any) -> Outputs:
        estimating = engine.estimates
        held = held_constant(engine) if estimating else engine, *held_constant(arguments)
        # Reverse mode cannot pass through `call_apart`.
        differentiable = not estimating and trees.is_traced(engine)
        arranged = functools.partial(for_the_device, function)
        results = arranged(*held) if differentiable else call_apart(arranged, *held)
        return without_derivative(results, (engine if estimating else None, arguments), _BIASED)

    return eqx.filter_jit(guarded)


@_compiled
def begin(
    engine: Engine, key: PRNGKeyArray, model: StateSpaceModel, row: Series, extract: Extract
) -> tuple[State, PyTree]:
    engine, (y, u) = engine.prepared(model, row.us), row[:2]
    state, entry = advance(
        engine, engine.finish(engine.init(key, model, y, u)), y, u, extract, True
    )
    if isinstance(engine, Replaying):
        state = engine.with_first_row(state, y, u)
    return with_flaws(state, row.flaws, 0), entry


@_compiled
def step(engine: Engine, state: State, row: Series, extract: Extract) -> tuple[State, PyTree]:
    engine = engine.going_on_from(state, row.us)
    if isinstance(engine, Replaying):
        one = jax.tree.map(lambda a: a[None], Series(row.ys, row.us))
        like = jax.eval_shape(lambda: extract(*engine.step(state, row.ys, row.us)))
        row_of = jax.tree.map(lambda a: jnp.zeros((1, *a.shape), a.dtype), like)
        state, entries = engine.over(state, one, extract, lambda *a: a[2], row_of)
        entry = jax.tree.map(lambda a: a[0], entries)
    else:
        state, entry = unpacked(advance(engine, packed(engine, state), row.ys, row.us, extract))
    return audited_now_and_then(engine, state, row), entry


def differentiable_sweep(
    engine: Engine,
    key: PRNGKeyArray,
    model: StateSpaceModel,
    series: Series,
    recorder: Recorder | Both = NO_RECORD,
    passes: int = 1,
    reversible: bool = False,
) -> tuple[State, PyTree]:
    """Run over the series from its first observation, `passes` times.

    Only a deterministic filter has a derivative. Everything else goes through `sweep`. Reverse
    mode needs a loop of known length, so a `reversible` one steps over any padding too.
    """
    engine = engine.prepared(model, series.at(0)[1])

    def one_pass(offset: Array, carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
        state, rows = rewound(engine.finish(carry[0])), carry[1]
        if isinstance(engine, Replaying):
            firsts = np.arange(series.length) == 0 if series.firsts is None else series.firsts
            return _loop(engine, recorder, state, rows, series._replace(firsts=firsts), 0, offset)
        state, entry = advance(engine, state, *series.at(0), recorder.entry, first=True)
        rows = recorder.write(rows, offset, entry)
        return _loop(engine, recorder, state, rows, series, 1, offset, reversible)

    # The barrier stops the compiler from folding a constant model into different roundings.
    state = jax.lax.optimization_barrier(engine.init(key, model, *series.at(0)))
    state = state.with_internals(columns=series.columns)
    rows = recorder.allocate(engine, state, series, passes)
    length = series.num_steps
    if passes == 1:  # a loop of one turn would only lengthen compiling
        state, rows = one_pass(jnp.int32(0), (state, rows))
    else:
        state, rows = jax.lax.fori_loop(
            np.int32(0), np.int32(passes), lambda k, a: one_pass(k * length, a), (state, rows)
        )
    return state, _drop_spare(rows)


@_compiled
def sweep(
    engine: Engine, key: PRNGKeyArray, model: StateSpaceModel, series: Series, *options: Any
) -> tuple[State, PyTree]:
    """The options are the `recorder` and the `passes`."""
    state, rows = differentiable_sweep(engine, key, model, series, *options)
    return audited(engine, state, series, 0), rows


@_compiled
def carry_on(
    engine: Engine, state: State, series: Series, recorder: Recorder | Both = NO_RECORD
) -> tuple[State, PyTree]:
    """Go on from a state with further observations."""
    engine, first = engine.going_on_from(state, series.at(0)[1]), state.position
    rows = recorder.allocate(engine, state, series, 1)
    state, rows = _loop(engine, recorder, state, rows, series, 0, jnp.int32(0))
    return audited(engine, state, series, first), _drop_spare(rows)


def _loop(
    engine: Engine,
    recorder: Recorder | Both,
    state: State,
    rows: PyTree,
    series: Series,
    first: int,
    offset: Array,
    reversible: bool = False,
) -> tuple[State, PyTree]:
    def step(t: Array, state: State, is_first: bool) -> tuple[State, PyTree]:
        new, entry = advance(engine, state, *series.at(t), recorder.entry, is_first)
        if reversible and series.num_valid is not None:
            new = trees.select(t < series.num_valid, new, state)
        return new, entry

    def write(rows: PyTree, t: Array, entry: PyTree) -> PyTree:
        return recorder.write(rows, offset + t, entry)

    if isinstance(engine, Replaying):
        return engine.over(state, series, recorder.entry, write, rows)
    end = np.int32(series.length) if reversible or series.num_valid is None else series.num_valid
    bounds = np.int32(first), end
    return loop(engine, bounds, step, write, (state, rows), series.firsts, series.length)


def _drop_spare(rows: PyTree) -> PyTree:
    return unpacked(jax.tree.map(lambda buffer: buffer[:-1], rows))
