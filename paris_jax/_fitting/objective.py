"""The exact log-likelihood of one series or many, and its gradient, for an optimiser."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from paris_jax._exact.exact import Exact
from paris_jax._fitting.evaluation import lost_steps
from paris_jax._fitting.task import Point
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.rule import FilterOnly
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.status import Status, merge

# Series share a stack, and so a compiled loop, while padding does not multiply its steps by more
# than the first figure, or adds fewer than the second, which cost less than compiling again.
_MOST_PADDING, _FREE_STEPS = 3, 20_000
# With so few parameters and one series, forward derivatives compile and run sooner than reverse.
_MOST_FORWARD = 8


class Value(NamedTuple):
    point: Point
    height: float
    slope: Point


class Objective:
    """The height is -inf where the filter loses more steps than it did at the first point."""

    def __init__(
        self,
        frame: StateSpaceModel,
        coordinates: Coordinates,
        data: list[Series],
        on_sweep: Callable[[float], Any],
    ):
        self.frame, self.coordinates, self.on_sweep = frame, coordinates, on_sweep
        self.lengths = [series.length for series in data]
        self.groups = list(_groups(self.lengths))
        self.stacks = jax.device_put([_stack([data[k] for k in group]) for group in self.groups])
        self.most_lost = math.inf

    def __call__(self, point: Point) -> Value:
        height, slope, lost = jax.device_get(self._sweep(point)[:3])
        self.most_lost = lost if self.most_lost == math.inf else self.most_lost
        self.on_sweep(float(height))
        if lost > self.most_lost or not np.all(np.isfinite([height, *slope])):
            return Value(point, -math.inf, np.zeros_like(point))
        return Value(point, float(height), slope)

    def status_at(self, point: Point) -> Status:
        statuses: dict[int, Status] = {}
        for group, stacked in zip(self.groups, jax.device_get(self._sweep(point)[3]), strict=True):
            for row, index in enumerate(group):
                status = jax.tree.map(lambda counts, row=row: counts.reshape(-1)[row], stacked)
                padding = status.steps - self.lengths[index]
                statuses[index] = dataclasses.replace(
                    status, steps=status.steps - padding, missing=status.missing - padding
                )
        return merge([statuses[index] for index in range(len(statuses))])

    def _sweep(self, point: Point) -> tuple:
        return _sweep(point, self.frame, self.coordinates, self.stacks)


def _groups(lengths: list[int]) -> Iterator[list[int]]:
    """The indices of the series in each stack, the longest first."""
    group: list[int] = []
    steps = 0
    for index in np.argsort(lengths)[::-1].tolist():
        steps += lengths[index]
        if group and (len(group) + 1) * lengths[group[0]] > _MOST_PADDING * steps + _FREE_STEPS:
            yield group
            group, steps = [], lengths[index]
        group.append(index)
    yield group


def _stack(data: list[Series]) -> Series:
    """A series goes on with its last input and no observations, which changes no likelihood."""

    def stack(parts: tuple[np.ndarray, ...], **filling: Any) -> np.ndarray:
        others = [(0, 0)] * (parts[0].ndim - 1)
        return np.stack(
            [np.pad(a, [(0, data[0].length - len(a)), *others], **filling) for a in parts]
        )

    return Series(
        jax.tree.map(lambda *ys: stack(ys, constant_values=np.nan), *(one.ys for one in data)),
        jax.tree.map(lambda *us: stack(us, mode="edge"), *(one.us for one in data)),
    )


@eqx.filter_jit
def _sweep(
    point: Any, frame: StateSpaceModel, coordinates: Coordinates, stacks: list[Series]
) -> tuple[Array, Array, Any, list[Status]]:
    def height(point: Array) -> tuple[Any, list[Status]]:
        model, engine = coordinates.model_at_vector(point, frame), Engine(Exact(), FilterOnly())

        def one(series: Series) -> tuple[Array, Status]:
            state, _ = driver.differentiable_sweep(engine, jax.random.key(0), model, series)
            return state.log_likelihood, state.status

        results = [
            jax.vmap(one)(stack) if stack.length > 1 else one(Series(*stack.at(0)))
            for stack in stacks
        ]
        return sum(jnp.sum(values) for values, _ in results), [status for _, status in results]

    def along(direction: Array) -> tuple[Array, Array, list[Status]]:
        return jax.jvp(height, (point,), (direction,), has_aux=True)

    if len(point) <= _MOST_FORWARD and len(stacks) == stacks[0].length == 1:
        value, slope, statuses = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(point)))
    else:
        (value, statuses), slope = jax.value_and_grad(height, has_aux=True)(point)
    return value, slope, sum(jnp.sum(lost_steps(status)) for status in statuses), statuses
