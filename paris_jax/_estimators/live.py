"""One step from a Python loop, in which the work on the host outweighs that on the device."""

import functools
from typing import Any

import jax
from jaxtyping import Array, PyTree

from paris_jax._core.trees import Packed
from paris_jax._estimators.plan import Plan, check_layout
from paris_jax._sweeping import driver
from paris_jax._sweeping.reading import read_next
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import report_if_first


class LiveStep:
    """The engine is flattened once, and is checked against a state only when that is traced."""

    def __init__(self, plan: Plan):
        self._plan = plan
        # Equinox builds a module at each look-up of a method.
        self._check_model = plan.check_model
        self._arrays, self._layout = jax.tree.flatten(Packed(plan.engine))

    def __call__(self, state: State, y: Any, u: Any) -> tuple[State, StepInfo]:
        y, u = read_next(state, y, u)
        self._check_model(state)
        new, info = _step(self._layout, self._arrays, state, y, u)
        report_if_first(state.status, new.status)
        return new, info

    def __reduce__(self) -> tuple:
        return LiveStep, (self._plan,)


@functools.partial(jax.jit, static_argnums=0)
def _step(layout: Any, arrays: list[Array], state: State, y: PyTree, u: PyTree) -> Any:
    engine = layout.unflatten(arrays).unpack()
    check_layout(engine, state)
    return driver.step(engine, state, y, u)
