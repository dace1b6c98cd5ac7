"""Steps of an engine, and loops of them, arranged for speed. That changes no result."""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
from jaxtyping import Array, PyTree

from paris_jax._analysis.derivatives import EITHER_MODE
from paris_jax._data.series import Series
from paris_jax._filtering.step import Step
from paris_jax._lowering.columns import unpacked
from paris_jax._lowering.fusion import long_loop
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
        """Go through the series, with `rows = write(rows, t, entry)` for each step."""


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


def advance_or_restart(
    engine: Engine, state: State, y: PyTree, u: PyTree, first: Array, extract: Extract
) -> tuple[State, PyTree]:
    """If the observation is the `first` of another series, the filter and its sums begin anew."""

    def restart(state: State) -> tuple[State, PyTree]:
        state = state.with_internals(deviations=trees.zeros_like(state.internals.deviations))
        return advance(engine, state, y, u, extract, first=True)

    return jax.lax.cond(first, restart, lambda state: advance(engine, state, y, u, extract), state)


def rewound(state: State) -> State:
    """Ready for the first observation again, with its estimate and its rule's memory."""
    names = "log_likelihood", "deviations", "replicas", "error"
    zeros = {name: trees.zeros_like(getattr(state.internals, name)) for name in names}
    return replace(state.with_internals(**zeros), position=zero_count())


def loop(
    engine: Engine,
    first: Any,
    end: Any,
    body: Callable[..., Any],
    state: State,
    rest: PyTree,
    most: int = 0,
) -> tuple[State, PyTree]:
    """`state, rest = body(t, state, rest)` for t in range(first, end): a `lax.scan` if it can.

    `most` is a bound on an `end` that is traced.
    """

    def packed(state: State, rest: PyTree) -> tuple[State, PyTree]:
        deviations = engine.smoother.packed(state.internals.deviations)
        return state.with_internals(deviations=deviations), rest

    def turn(t: Array, carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
        return packed(*body(t, unpacked(carry[0]), carry[1]))

    state, rest = long_loop(first, end, turn, packed(state, rest), most)
    return unpacked(state), rest
