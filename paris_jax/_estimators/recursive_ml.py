"""Recursive maximum likelihood (Olsson and Westerborn Alenlöv 2020).

After each observation, an optimiser steps along ∇ log p(y_t | earlier ys), in unconstrained
coordinates.
"""

from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.accumulators import Total, count_up, zero_count
from paris_jax._core.arguments import check_count
from paris_jax._estimators.estimator import Estimator
from paris_jax._estimators.natural_gradient import default_step_size, natural_gradient
from paris_jax._estimators.optimizers import check_optimizer
from paris_jax._estimators.schedules import Schedule, check_schedule, warn_if_never_updated
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen, check_frozen, is_valid, with_structural_zeros
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import prepare_model
from paris_jax._smoothing.particle_smoothers import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping.rule import Step, Update
from paris_jax._sweeping.score import ScoreRule, Scores


class RecursiveMLMemory(NamedTuple):
    point: Total
    optimizer_state: PyTree
    num_observed: Int[Array, ""]


class _RecursiveML(ScoreRule):
    frozen: Frozen = eqx.field(static=True)
    step_size: Schedule
    optimizer: optax.GradientTransformationExtraArgs | None
    burn_in: int = eqx.field(static=True)
    Memory: ClassVar[type] = RecursiveMLMemory

    def point(self, memory: RecursiveMLMemory, model: StateSpaceModel) -> PyTree:
        return memory.point.value

    def blank(self, step: Step, x: PyTree) -> tuple[RecursiveMLMemory, PyTree]:
        point = self.coordinates.of(step.model)
        optimizer_state = jax.tree.map(jnp.asarray, self._optimizer.init(point))
        zeros = trees.zeros_like(point)
        memory = RecursiveMLMemory(Total.starting_at(point), optimizer_state, zero_count())
        return memory, Scores(zeros, self.extra(zeros))

    def extra(self, term: PyTree) -> PyTree:
        return jax.tree.map(jnp.square, term) if self.optimizer is None else None

    def absorb(
        self, memory: RecursiveMLMemory, step: Step, increment: Scores
    ) -> tuple[RecursiveMLMemory, Update]:
        descent = jax.tree.map(jnp.negative, increment.total)  # optax minimises
        extras = {"value": -step.log_likelihood} if self.optimizer else {"squares": increment.extra}
        change, optimizer_state = self._optimizer.update(
            descent, memory.optimizer_state, memory.point.value, **extras
        )
        point = memory.point.add(trees.cast_like(change, descent))
        candidate = self.coordinates.model_at(point.value, step.model)
        optimizer_state = trees.cast_like(optimizer_state, memory.optimizer_state)

        num_observed = count_up(memory.num_observed, step.observed)
        due = step.observed & (num_observed > self.burn_in)
        # Some optimisers keep an infinity as "no best value yet".
        intact = trees.everywhere(
            lambda new, old: trees.is_finite(new) | jnp.all(new == old),
            optimizer_state,
            memory.optimizer_state,
        )
        sound = step.observed & is_valid(candidate, self.frozen) & intact
        memory = RecursiveMLMemory(
            trees.select(sound & due, point, memory.point),
            trees.select(sound, optimizer_state, memory.optimizer_state),
            num_observed,
        )
        return memory, Update(candidate, due, sound)

    def warn_if_short(self, length: int) -> None:
        warn_if_never_updated(length, self.burn_in, "burn_in")

    @property
    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        return self.optimizer or natural_gradient(self.step_size)


def recursive_ml(
    model: StateSpaceModel,
    smoother: Smoother = PaRIS(),
    *,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    step_size: Schedule | None = None,
    burn_in: int = 60,
    frozen: Iterable[str] = (),
    record_every: int = 1,
) -> Estimator:
    """Online maximum likelihood for any model, with the score from automatic differentiation.

    Args:
        model: The starting point. Declare its constrained fields, with `pj.positive()` and so on.
        smoother: `PaRIS`, `FFBSm` or `PathSpace`.
        optimizer: An optax optimiser without a line search. It minimises, on a tree shaped like
            the model, of unconstrained coordinates, and gets -log p(y | earlier ys) as `value`.
            None takes guarded stochastic Newton steps.
        step_size: The length of those Newton steps, where 1 is a whole one: a number, or a
            function of the step count. None takes 6 / (count + 1000).
        burn_in: Observed steps in which the optimiser sees gradients but the model stays.
        frozen: What to hold at its start: fields, nested fields or entries, such as "A[1, 0]".
        record_every: Keep every so-manyth estimate in the history.
    """
    model = prepare_model(model)
    coordinates = Coordinates(with_structural_zeros(check_frozen(model, frozen), model))
    coordinates.check_interior(model)
    if optimizer is not None and step_size is not None:
        raise ValueError(
            "`step_size` belongs to the default optimiser. Give `optimizer` its own learning rate."
        )
    step_size = default_step_size if step_size is None else step_size
    check_schedule("step_size", step_size, 1, 0, 1)
    rule = _RecursiveML(
        frozen=coordinates.frozen,
        coordinates=coordinates,
        step_size=step_size,
        optimizer=None if optimizer is None else check_optimizer(optimizer, coordinates.of(model)),
        burn_in=check_count("burn_in", burn_in, minimum=0),
    )
    return Estimator(model, smoother, rule, record_every)
