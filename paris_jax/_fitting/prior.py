"""A log prior as one more term of an evaluation."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._fitting.units import Units
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.prior import Prior, check_is_function, check_prior
from paris_jax._numerics import trees
from paris_jax._search.evaluation import Evaluation, Rows, Space
from paris_jax._search.information import differenced, offsets_along


def plus(first: Evaluation, second: Evaluation) -> Evaluation:
    return Evaluation(first.point, *(a + b for a, b in zip(first[1:], second[1:], strict=True)))


@eqx.filter_jit
def prior_at(prior: Prior, units: Units, space: Space, point: Rows) -> Evaluation:
    """Its curvature stands for its outer product, so that a right model's sandwich is unchanged."""
    point = jnp.asarray(point, working_dtype(units.model))
    (value, score), along = jax.linearize(jax.value_and_grad(_of_rows(prior, units)), point)
    offsets = offsets_along(
        jnp.tile(jnp.eye(point.shape[1], dtype=point.dtype), (len(point), 1, 1))
    )
    curvature = differenced(space, offsets, -jax.vmap(along)(offsets)[1])
    rough = space.on_diagonal(jnp.abs(space.diagonal(curvature)))
    return Evaluation.exact(point, value, score, rough, curvature)


def is_traced_prior(prior: Any, model: StateSpaceModel | None) -> bool:
    """It is if it closes over an argument of `vmap`."""
    check_is_function(prior)
    with contextlib.suppress(jax.errors.JAXTypeError):  # `check_start` explains those
        return model is not None and trees.is_traced(prior(model))
    return False


def check_start(prior: Prior, units: Units, point: Rows) -> None:
    check_prior(prior, units.model)
    if len(point) > 1 and _ties_units(prior, units, point):
        raise ValueError(
            "`prior` ties the values of one unit to those of another. Give each unit a term of its "
            "own, around a shared field, or make the effect a state."
        )


@eqx.filter_jit
def _ties_units(prior: Prior, units: Units, point: Rows) -> Array:
    point = jnp.asarray(point, working_dtype(units.model))
    # Unequal moves, lest two effects cancel.
    move = jnp.zeros_like(point).at[0].set(units.own * jnp.sqrt(jnp.arange(point.shape[1]) + 2))
    change = jax.jvp(jax.grad(_of_rows(prior, units)), (point,), (move,))[1]
    return jnp.any(jnp.abs(change[1:] * units.own) > 0)


def _of_rows(prior: Prior, units: Units) -> Callable[[Array], Array]:
    @in_either_mode
    def log_density(rows: Array) -> Array:
        size = jax.eval_shape(lambda: units.coordinates.vector_of(units.model)).size
        shares = jnp.where(units.own, rows, rows / len(rows))
        point = jnp.zeros(size, rows.dtype).at[units.places].add(shares)
        return jnp.asarray(prior(units.coordinates.model_at_vector(point, units.model)), rows.dtype)

    return log_density
