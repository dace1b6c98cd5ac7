"""What a distribution is, and the four functions through which the package uses any."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.keys import portable_key

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def as_floats(value: ArrayLike) -> Float[Array, "..."]:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


class Distribution(eqx.Module):
    """The law of a state or an observation. Subclass it for a law of your own.

    Every method sees one value, in the types that `sample` draws. An observation that is wholly
    missing adds nothing, whatever `log_prob` makes of it.
    """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> PyTree:
        """One draw."""

    @abc.abstractmethod
    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        """The log density of `x`, a scalar, and -inf outside the support.

        To accept an observation with some floats missing, leave out those that are NaN.
        """

    def max_log_prob(self) -> Float[Array, ""] | None:
        """An upper bound on `log_prob`, for accept-reject sampling, or None if none is known."""
        return None


class BuiltIn(Distribution):
    """A law whose `log_prob` takes floats whatever it draws, and leaves out those that are NaN."""

    @abc.abstractmethod
    def complete_log_prob(self, x: PyTree) -> Float[Array, ""]:
        """`log_prob` without the cost of looking for NaN, for states. Not part of the API."""


def check_shape(law: Distribution, x: ArrayLike, shape: tuple[int, ...]) -> None:
    if jnp.shape(x) != shape:
        raise ValueError(
            f"`x` has shape {jnp.shape(x)}, but this {type(law).__name__} draws values of shape "
            f"{shape}. Give its parameters the shape of `x`, or map `log_prob` with jax.vmap."
        )


def draw(law: Any, key: PRNGKeyArray) -> PyTree:
    return law.sample(key if _is_ours(law) else portable_key(key))


def peak_log_prob(law: Any) -> Float[Array, ""] | None:
    return law.max_log_prob() if hasattr(law, "max_log_prob") else None


def state_log_prob(law: Any, x: PyTree) -> Float[Array, ""]:
    return law.complete_log_prob(x) if _is_ours(law) else law.log_prob(x)


def observed_log_prob(law: Any, y: PyTree) -> Float[Array, ""]:
    """The log density of an observation, which is held in floats so that it can be NaN."""
    if isinstance(law, BuiltIn):
        return law.log_prob(y)

    def in_own_type(leaf: Array, own: jax.ShapeDtypeStruct) -> Array:
        return leaf if jnp.issubdtype(own.dtype, jnp.floating) else leaf.astype(own.dtype)

    given = jax.tree.map(in_own_type, y, jax.eval_shape(lambda: draw(law, jax.random.key(0))))
    # An integer law must not be shown a fraction or a NaN rounded into its support.
    intact = trees.everywhere(lambda new, old: (new == old) | jnp.isnan(new), given, y)
    absent = trees.everywhere(jnp.isnan, y)
    return jnp.where(absent, 0, jnp.where(intact, law.log_prob(given), -jnp.inf))


def _is_ours(law: Any) -> bool:
    """False for a user's subclass too, whose methods may differ."""
    return type(law).__module__.startswith("paris_jax.distributions.")
