"""A user's log prior on the parameters, and its checks."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees

Prior = Callable[[StateSpaceModel], Any]


def check_prior(prior: Any, model: StateSpaceModel) -> None:
    check_is_function(prior)
    try:
        value = eqx.filter_eval_shape(prior, model)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace `prior`. Write it with jax.numpy and jax.scipy.stats, and with "
            "jnp.where in place of `if`."
        ) from error
    if np.shape(value) != () or value is None:
        raise ValueError(
            f"`prior` returns {value}. Return one number, the sum of the log densities."
        )
    if not trees.is_traced(value := prior(model)) and not np.isfinite(value):
        raise ValueError(
            f"`prior` is {value} at the start. Start where its density is positive, and declare "
            "the limits of a field with pj.bounded, not in the prior."
        )


def check_is_function(prior: Any) -> None:
    if not callable(prior):
        raise TypeError(f"`prior` is {prior!r}. Pass a function from the model to its log density.")
