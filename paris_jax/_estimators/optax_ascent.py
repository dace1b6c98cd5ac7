"""Stochastic gradient ascent by an optax optimiser."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from paris_jax._estimators.ascent import Ascent, AscentMemory
from paris_jax._filtering.step import Step
from paris_jax._smoothing.sums import Scores


class OptaxAscent(Ascent):
    optimizer: Any  # one that takes `value`

    def first_state(self, point: PyTree) -> PyTree:
        return jax.tree.map(jnp.asarray, self.optimizer.init(point))

    def move(self, memory: AscentMemory, step: Step, increment: Scores) -> tuple[PyTree, PyTree]:
        descent = jax.tree.map(jnp.negative, increment.total)  # optax minimises
        state, point = memory.optimizer_state, memory.point.value
        return self.optimizer.update(descent, state, point, value=-step.log_likelihood)


def check_optimizer(optimizer: Any, point: PyTree) -> Any:
    """The optimiser as one that takes `value`, once a step of it has been tried on shapes."""
    import optax  # it takes a while, and the user who has an optimiser has imported it

    if isinstance(optimizer, type) or not (
        hasattr(optimizer, "init") and hasattr(optimizer, "update")
    ):
        raise TypeError(f"`optimizer` is {optimizer!r}. Pass one such as optax.adam(1e-3).")
    if not isinstance(optimizer, optax.GradientTransformationExtraArgs):
        arguments = inspect.signature(optimizer.update).parameters.values()
        if any(a.kind is a.VAR_KEYWORD or a.name == "value" for a in arguments):
            optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
        else:
            optimizer = optax.with_extra_args_support(optimizer)
    try:
        jax.eval_shape(
            lambda p: optimizer.update(p, optimizer.init(p), p, value=jnp.zeros(())), point
        )
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            f"`optimizer` failed on a trial step: {error}. It gets the gradient, the point and "
            "`value`. A line search (optax.lbfgs) cannot work, as past observations are gone, nor "
            "can one with two sets of parameters (optax.lookahead). Pass one such as "
            "optax.adam(1e-3), or use pj.fit."
        ) from error
    return optimizer
