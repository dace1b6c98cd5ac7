"""One step from a Python loop, in which the work on the host outweighs that on the device.

JAX takes some microseconds for each array that a call passes, and a state has fifty. So the state
goes from step to step as one array of each type, and is split only if someone reads it.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from paris_jax._data.reading import Reader
from paris_jax._data.series import Series
from paris_jax._estimators.plan import Plan, check_layout
from paris_jax._filtering.step import Step
from paris_jax._lowering.device import for_the_device
from paris_jax._numerics import trees
from paris_jax._numerics.meshes import eagerly
from paris_jax._numerics.trees import Packed
from paris_jax._sweeping import driver
from paris_jax._sweeping.diagnostics import step_info
from paris_jax._sweeping.predictions import Prediction, predicted, without_unknown
from paris_jax._sweeping.state import State, StepInfo, check_state
from paris_jax._sweeping.status import is_void, report


class _Programs:
    """Those for one form of engine and one of state."""

    def __init__(self, engine_layout: Any, layout: Any, types: tuple[jax.ShapeDtypeStruct, ...]):
        self._engine_layout, self._layout, self._types = engine_layout, layout, types
        self.join, self.split = jax.jit(self._join), jax.jit(self._split)
        self.step = jax.jit(functools.partial(for_the_device, self._step))

    def _join(self, state: State) -> dict[str, Array]:
        groups: dict[str, list[Array]] = {}
        for leaf in jax.tree.leaves(state):
            groups.setdefault(str(leaf.dtype), []).append(leaf.ravel())
        return {name: jnp.concatenate(group) for name, group in groups.items()}

    def _split(self, joined: dict[str, Array]) -> State:
        ends, leaves = dict.fromkeys(joined, 0), []
        for like in self._types:
            name = str(like.dtype)
            ends[name] = end = ends[name] + like.size
            leaves.append(joined[name][end - like.size : end].reshape(like.shape))
        return self._layout.unflatten(leaves)

    def _step(self, arrays: list[Array], joined: dict[str, Array], row: Series) -> tuple:
        state = self._split(joined)
        new, info = _plain_step(self._engine_layout, arrays, state, row)
        is_first = (state.status.first_troubled_step < 0) & (new.status.first_troubled_step >= 0)
        is_first |= is_void(new.status) & ~is_void(state.status)
        return self._join(new), new.internals.last_u, is_first, info


_programs = functools.lru_cache(_Programs)


class _Run(NamedTuple):
    """`state` is the one last returned, and `reader` knows its last input."""

    state: State
    reader: Reader
    programs: _Programs
    joined: dict[str, Array]


class LiveStep:
    def __init__(self, plan: Plan):
        self._plan = plan
        self._arrays, self._layout = jax.tree.flatten(Packed((plan.engine, plan.predicts)))
        self._latest: _Run | None = None

    def __call__(self, state: State, y: Any, u: Any) -> tuple[State, StepInfo]:
        run = self._latest
        if run is None or run.state is not state:
            run = self._begin(state)
        row = (self._plan.reader(state) if run is None else run.reader).row(y, u)
        if run is None or trees.is_traced(row):
            return _plain_step(self._layout, self._arrays, state, row)
        _, reader, programs, joined = run
        joined, last_u, is_first_problem, info = programs.step(self._arrays, joined, row)
        if isinstance(is_first_problem, jax.core.Tracer):
            return programs.split(joined), info
        state = State.deferred(functools.partial(_split_now, programs, joined))
        if np.asarray(is_first_problem):
            report(state.status)
        self._latest = _Run(
            state, reader if last_u is None else reader.after(last_u), programs, joined
        )
        return state, info

    def _begin(self, state: State) -> _Run | None:
        """None under a transformation, which passes no arrays from the host."""
        check_state(state)
        self._plan.check_model(state)
        leaves, layout = jax.tree.flatten(state)
        if trees.is_traced((leaves, self._arrays)):
            return None
        types = tuple(jax.ShapeDtypeStruct(a.shape, jnp.result_type(a)) for a in leaves)
        programs = _programs(self._layout, layout, types)
        return _Run(state, self._plan.reader(state), programs, programs.join(state))

    def __reduce__(self) -> tuple:
        return LiveStep, (self._plan,)


def _split_now(programs: _Programs, joined: dict[str, Array]) -> State:
    with eagerly():  # it may first be read inside `jit`
        return programs.split(joined)


@functools.partial(jax.jit, static_argnums=0)
def _plain_step(layout: Any, arrays: list[Array], state: State, row: Series) -> Any:
    engine, predicts = layout.unflatten(arrays).unpack()
    check_layout(engine, state)
    if not predicts:
        return driver.step(engine, state, row, step_info)
    state, (info, prediction) = driver.step(engine, state, row, _with_prediction)
    mean, variance, log_density, residuals = without_unknown(prediction, row)
    prediction = Prediction(mean, variance, log_density, residuals, state.status)
    return state, replace(info, prediction=prediction)


def _with_prediction(state: State, step: Step) -> tuple[StepInfo, tuple]:
    return step_info(state, step), predicted(state, step)
