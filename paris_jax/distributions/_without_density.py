"""Laws that have no density."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from paris_jax._numerics import trees
from paris_jax.distributions._protocol import BuiltIn, GaussianForm, Marginals, check_shape


class Deterministic(BuiltIn):
    """Always the same value. In a `Joint`, it is a lag or a running total.

    Args:
        value: An array of floats or integers.

    Example:
        >>> int(pj.distributions.Deterministic(20).sample(key))
        20
    """

    value: Array = eqx.field(converter=jnp.asarray)

    def sample(self, key: PRNGKeyArray) -> Array:
        return self.value

    def log_prob(self, x: ArrayLike) -> Float[Array, ""]:
        """The log of the probability of `x`, which is 0 or -inf."""
        check_shape(self, x, self.value.shape)
        return jnp.where(jnp.all((x == self.value) | jnp.isnan(x)), 0.0, -jnp.inf)

    def max_log_prob(self) -> Float[Array, ""]:
        return jnp.asarray(0.0)

    def complete_log_prob(self, x: Array) -> Float[Array, ""]:
        return jnp.asarray(jnp.nan) if trees.is_float(self.value) else self.log_prob(x)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return jnp.array(False)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        value = self.value.astype(y.dtype)
        return Marginals(value, jnp.zeros_like(y), value < y, value == y, value > y)

    def gaussian_form(self) -> GaussianForm | None:
        if not trees.is_float(self.value):
            return None
        return GaussianForm.independent(self.value, jnp.zeros_like(self.value))

    def log_masses(self, size: int) -> Float[Array, "... size"] | None:
        if trees.is_float(self.value):
            return None
        return jnp.log(jax.nn.one_hot(self.value.astype(int), size))


class Simulator(eqx.Module):
    """A law that can only be drawn from. It has a score if its draws move continuously.

    Args:
        function: JAX code that takes a key and returns one state, of any types.

    Example:
        >>> dice = pj.distributions.Simulator(lambda key: jax.random.randint(key, (2,), 1, 7).sum())
        >>> total = dice.sample(key)
    """

    function: Callable[[PRNGKeyArray], PyTree]

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"`function` is {type(self.function).__name__}. Give Simulator a function of a "
                "key, as in Simulator(lambda key: advance(key, x))."
            )

    def sample(self, key: PRNGKeyArray) -> PyTree:
        return self.function(key)
