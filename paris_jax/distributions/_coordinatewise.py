"""The base of the laws whose coordinates are independent."""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from paris_jax.distributions._protocol import BuiltIn, as_floats, check_shape


class Coordinatewise(BuiltIn):
    @abc.abstractmethod
    def _log_probs(self, x: Array) -> Float[Array, "..."]: ...

    @abc.abstractmethod
    def _mode(self) -> Array: ...

    def log_prob(self, x: ArrayLike) -> Float[Array, ""]:
        x = as_floats(x)
        check_shape(self, x, self._mode().shape)
        missing = jnp.isnan(x)
        # Filling the gaps first keeps NaN out of the gradient too.
        filled = jnp.where(missing, self._filler(), x)
        return jnp.sum(jnp.where(missing, 0, self._log_probs(filled)))

    def max_log_prob(self) -> Float[Array, ""]:
        return self.complete_log_prob(self._mode())

    def complete_log_prob(self, x: Array) -> Float[Array, ""]:
        return jnp.sum(self._log_probs(x))

    def _filler(self) -> ArrayLike:
        """A value with a finite density."""
        return jax.lax.stop_gradient(self._mode())
