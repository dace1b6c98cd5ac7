"""Step sizes: a number, or any function of the step count."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from paris_jax._numerics import trees
from paris_jax._numerics.meshes import eagerly

Schedule = Callable[[Int[Array, ""]], ArrayLike] | ArrayLike


@dataclasses.dataclass(frozen=True)  # equal schedules then share one compiled program
class _PowerDecay:
    exponent: float

    def __call__(self, count: ArrayLike) -> Float[Array, "..."]:
        return jnp.asarray(count, float) ** -self.exponent


def power_decay(exponent: float = 0.6) -> Callable[[ArrayLike], Float[Array, "..."]]:
    """The step size t ** -exponent, for t = 1, 2, ...

    Args:
        exponent: Online EM converges for one in (0.5, 1].

    Example:
        >>> estimator = pj.online_em(model, step_size=pj.power_decay(0.8))
    """
    if not (isinstance(exponent, numbers.Real) and 0 <= exponent <= 1):
        raise ValueError(f"`exponent` is {exponent!r}. Give a number from 0 to 1, such as 0.6.")
    return _PowerDecay(float(exponent))


def as_data(schedule: Schedule) -> Schedule:
    """A number as an array, so that another value needs no other program."""
    return np.asarray(schedule, float) if isinstance(schedule, numbers.Real) else schedule


def evaluate(schedule: Schedule, count: Int[Array, ""]) -> Array:
    return jnp.asarray(schedule(count) if callable(schedule) else schedule)


def check_schedule(name: str, schedule: Any, length: int, low: float, high: float) -> None:
    """Raise unless the schedule is in (low, high] at the start, middle and end of a run."""
    if not (callable(schedule) or isinstance(schedule, numbers.Real | jax.Array | np.ndarray)):
        raise TypeError(f"`{name}` is {schedule!r}. Give a number or a function of the step count.")
    for count in sorted({1, max(length // 2, 1), max(length - 1, 1)}):
        with eagerly():
            value = evaluate(schedule, jnp.int32(count))
        if value.shape or not (trees.is_traced(value) or low < float(value) <= high):
            raise ValueError(
                f"`{name}` is {value} at step {count}. Make it one number in ({low}, {high}] "
                "at every step."
            )
