"""Polynomial-decay averaging of estimates (Polyak and Juditsky 1992; Shamir and Zhang 2013).

    average += 4 / (k + 3) · (estimate - average)    at the k-th update

Update k then weighs like k³, so the average forgets a poor start.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._filtering.step import Step
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import Total, count_up, zero_count
from paris_jax._numerics.trees import Packed
from paris_jax._sweeping.drift import Drift
from paris_jax._sweeping.misfit import Misfit
from paris_jax._sweeping.rule import Update, Wrapper

_POWER = 3
# An estimate that moves steadily is ahead of its average by a fifth of the way that it has come.
# One that is ahead by less than this share has stopped.
_NEGLIGIBLE_LAG = 0.01


class Averages(NamedTuple):
    inner: PyTree
    average: Total
    num_updates: Int[Array, ""]
    drift: Drift
    misfit: Misfit

    def have_stopped(self, start: StateSpaceModel, latest: StateSpaceModel) -> Bool[Array, ""]:
        """Whether the estimate has moved, and its average has caught up with it."""
        now = numbers_of(latest)
        way = jnp.abs(now - numbers_of(start))
        lag = jnp.abs(now - numbers_of(self.average.value.arrays))
        limits = _NEGLIGIBLE_LAG * jnp.minimum(way, jnp.abs(now))
        return (self.num_updates > 1) & jnp.any(way > 0) & jnp.all(lag <= limits)


def averages_in(memory: Any) -> Averages | None:
    return memory if isinstance(memory, Averages) else None


class Averaged(Wrapper):
    """Keeps the average, and the sums that show whether the estimates still drift.

    If the estimates are `efficient` as they are, the average is just the latest.
    """

    efficient: bool = eqx.field(static=True, default=False)

    def init(self, step: Step, x: PyTree) -> Averages:
        average, drift = Total.starting_at(Packed(step.model)), Drift.zeros(numbers_of(step.model))
        return Averages(
            self.inner.init(step, x),
            average,
            zero_count(),
            drift,
            Misfit.zeros(working_dtype(step.model)),
        )

    def update(
        self, memory: Averages, step: Step, increment: PyTree
    ) -> tuple[PyTree, Update | None]:
        misfit = memory.misfit.add(step)
        step = step._replace(misfit=misfit.of(step))
        return super().update(memory._replace(misfit=misfit), step, increment)

    def after(
        self, memory: Averages, update: Update | None, model: StateSpaceModel
    ) -> tuple[Averages, Update | None]:
        if update is None:
            return memory, None
        count = count_up(memory.num_updates, update.due)
        if self.efficient:
            latest = trees.select(update.due, Packed(update.model), Packed(model))
            return memory._replace(average=Total.starting_at(latest), num_updates=count), update
        rate = (_POWER + 1) / (count + float(_POWER))

        def change(new: Array, mean: Array) -> Array:
            return jnp.where(update.due, rate.astype(new.dtype) * (new - mean), 0)

        changes = trees.map_floats(change, Packed(update.model), memory.average.value)
        move = jnp.where(update.due, numbers_of(update.model) - numbers_of(model), 0)
        decay = jnp.where(update.due, 1 - _POWER / (count + float(_POWER)), 1).astype(move.dtype)
        drift = memory.drift.add(move, decay, jnp.asarray(update.due))
        average = memory.average.add(changes)
        return memory._replace(average=average, num_updates=count, drift=drift), update


def numbers_of(model: StateSpaceModel) -> Float[Array, " D"]:
    floats = [leaf.ravel() for leaf in jax.tree.leaves(model) if trees.is_float(leaf)]
    return jnp.concatenate([jnp.zeros(0, working_dtype(model)), *floats])
