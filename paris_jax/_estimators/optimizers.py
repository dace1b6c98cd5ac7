"""Accepting an optax optimiser."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree


def check_optimizer(optimizer: Any, point: PyTree) -> optax.GradientTransformationExtraArgs:
    """The optimiser as one that takes `value`, once a step of it has been tried on shapes."""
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
