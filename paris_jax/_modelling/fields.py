"""Declaring a model's fields."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from paris_jax._modelling.constraints import (
    Constraint,
    Covariance,
    Interval,
    Persistence,
    Probabilities,
)
from paris_jax._numerics import trees
from paris_jax._numerics.meshes import eagerly

METADATA_KEY, CONSTANT_KEY = "paris_jax.constraint", "paris_jax.constant"


def real(**options: Any) -> Any:
    """Declare a field of any finite numbers. Unlike a bare field, it turns a list into an array.

    Args:
        options: Those of `equinox.field`, such as `default`.

    Example:
        >>> class Regression(pj.StateSpaceModel):
        ...     coefficients: jax.Array = pj.real()
    """
    return _declare(Constraint(), **options)


def persistence(**options: Any) -> Any:
    """Declare an autoregressive coefficient: any number, in a model that changes at ±1.

    `fit`, and EM without statistics, keep it inside (-1, 1) if it starts there. The other
    estimators leave it free.

    The options are those of `real`.

    Example:
        >>> class Autoregression(pj.StateSpaceModel):
        ...     phi: float = pj.persistence()
    """
    return _declare(Persistence(), **options)


def positive(**options: Any) -> Any:
    """Declare a field whose entries are all above zero. The options are those of `real`.

    Example:
        >>> class Walk(pj.StateSpaceModel):
        ...     scale: float = pj.positive(default=1.0)
    """
    return _declare(Interval(0, math.inf), **options)


def bounded(low: float, high: float, **options: Any) -> Any:
    """Declare a field whose entries lie inside an interval. The options are those of `real`.

    Args:
        low: The lower end, which is excluded.
        high: The upper end, likewise. One of the two may be infinite.

    Example:
        >>> class Colony(pj.StateSpaceModel):
        ...     survival: float = pj.bounded(0, 1)
    """
    if not low < high or (math.isinf(low) and math.isinf(high)):
        raise ValueError(
            f"`low` is {low} and `high` is {high}. Give low < high, with at least one finite."
        )
    return _declare(Interval(low, high), **options)


def covariance(**options: Any) -> Any:
    """Declare a field that is a covariance matrix. The options are those of `real`.

    Example:
        >>> class Tracker(pj.StateSpaceModel):
        ...     noise: jax.Array = pj.covariance()
    """
    return _declare(Covariance(), **options)


def probabilities(**options: Any) -> Any:
    """Declare a field whose last axis holds probabilities that sum to one.

    The options are those of `real`.

    Example:
        >>> class Regimes(pj.StateSpaceModel):
        ...     moves: jax.Array = pj.probabilities()
    """
    return _declare(Probabilities(), **options)


def constant() -> Any:
    """Declare a field of floats that are no parameters. Not part of the API."""
    return eqx.field(metadata={CONSTANT_KEY: True})


def _declare(constraint: Constraint, **options: Any) -> Any:
    metadata = {**options.pop("metadata", {}), METADATA_KEY: constraint}
    return eqx.field(**{"converter": as_parameter, **options}, metadata=metadata)


def as_parameter(value: ArrayLike) -> Float[Array, "..."]:
    """A float array that stays concrete inside `jit`, so that its value can still be checked."""
    if trees.is_traced(value):
        array = jnp.asarray(value)
        return array if eqx.is_inexact_array(array) else array.astype(float)
    with eagerly():
        if np.iscomplexobj(host := np.asarray(value)):
            raise TypeError(f"A field is {value}. Give its real and imaginary parts as two fields.")
        return jnp.asarray(host if host.dtype.kind == "f" else host.astype(float))
