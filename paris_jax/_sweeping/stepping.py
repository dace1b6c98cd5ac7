"""Steps of an engine, and loops of them, arranged for speed. That changes no result."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxtyping import Array, PyTree

from paris_jax._analysis.derivatives import EITHER_MODE
from paris_jax._data.series import Series
from paris_jax._filtering.step import Step
from paris_jax._lowering.columns import unpacked
from paris_jax._lowering.loops import over_steps
from paris_jax._lowering.rewriting import rewritten
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import zero_count
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.state import State

# What to keep of a step, from the state after it.
Extract = Callable[[State, Step], PyTree]


class Replaying(Engine):
    """An engine that goes back over earlier steps, and so has a loop of its own."""

    @abc.abstractmethod
    def with_first_row(self, state: State, y: PyTree, u: PyTree) -> State:
        """Keep the first observation of all, whose step has been made."""

    @abc.abstractmethod
    def over(
        self, state: State, series: Series, extract: Extract, write: Callable, rows: PyTree
    ) -> tuple[State, PyTree]:
        """Go through the series, with `rows = write(rows, t, entry)` for runs of steps."""


def nothing(state: State, step: Step) -> None:
    return None


def advance(
    engine: Engine, state: State, y: PyTree, u: PyTree, extract: Extract, first: bool = False
) -> tuple[State, PyTree]:
    """`engine.step`, and what is kept of it."""

    def plain() -> tuple[State, PyTree]:
        new, step = engine.step(state, y, u, first)
        return new, extract(new, step)

    # JAX may go on to differentiate a deterministic step.
    return rewritten(plain, EITHER_MODE) if engine.smoother.deterministic else plain()


def rewound(state: State) -> State:
    """Ready for the first observation again, with its estimate and its rule's memory."""
    names = "log_likelihood", "deviations", "replicas", "error"
    zeros = {name: trees.zeros_like(getattr(state.internals, name)) for name in names}
    return replace(state.with_internals(**zeros), position=zero_count())


def loop(
    engine: Engine,
    bounds: tuple[Any, Any],
    step: Callable[[Array, State, bool], tuple[State, PyTree]],
    write: Callable[[PyTree, Array, PyTree], PyTree],
    carry: tuple[State, PyTree],
    firsts: Any,
    most: int,
) -> tuple[State, PyTree]:
    """`over_steps`. At the first observation of another series, the sums begin anew."""

    def turn(t: Array, state: State, first: bool) -> tuple[State, PyTree]:
        if first:
            state = state.with_internals(deviations=trees.zeros_like(state.internals.deviations))
        return step(t, state, first)

    carry = packed(engine, carry[0]), carry[1]
    state, rows = over_steps(*bounds, turn, write, carry, firsts, most)
    return unpacked(state), rows


def packed(engine: Engine, state: State) -> State:
    """In the form that steps fastest. `unpacked` undoes it."""
    return state.with_internals(deviations=engine.smoother.packed(state.internals.deviations))
