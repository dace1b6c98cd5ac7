"""One step of a random walk inside a range."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from paris_jax._numerics.linalg import product
from paris_jax.distributions._continuous import Normal
from paris_jax.distributions._protocol import BuiltIn, GaussianForm, Marginals


class Walk(BuiltIn):
    """The value's unconstrained coordinates move by Gaussian noise of this `scale`.

    It is a law of states only. The density is that of the coordinates: its Jacobian depends on
    neither the parameters nor the earlier state, so no smoother and no score can see it.
    """

    value: Float[Array, "..."]
    scale: Float[Array, "..."]
    constraint: Any = eqx.field(static=True)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        return self.moved_by(jax.random.normal(key, self.scale.shape, self.scale.dtype))

    def moved_by(self, noise: Float[Array, "..."]) -> Float[Array, "..."]:
        free = self._coordinates().loc + self.scale * noise
        return self.constraint.inside(self.constraint.from_free(free))

    def log_prob(self, x: Array) -> Float[Array, ""]:
        return self.complete_log_prob(x)

    def complete_log_prob(self, x: Array) -> Float[Array, ""]:
        return self._coordinates().complete_log_prob(self.constraint.to_free(x))

    def max_log_prob(self) -> Float[Array, ""]:
        return self._coordinates().max_log_prob()

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return self._coordinates().is_unresolved(self.constraint.to_free(x))

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        raise TypeError("A random walk of a field is a state, and cannot be an emission.")

    def moments(self) -> GaussianForm:
        """To first order, for a Kalman filter. One that has left the range is brought back."""
        slopes = jax.jacfwd(self.moved_by)(jnp.zeros_like(self.scale)).reshape(self.value.size, -1)
        return GaussianForm(self.constraint.inside(self.value), product(slopes, slopes.T))

    def _coordinates(self) -> Normal:
        return Normal(self.constraint.to_free(self.constraint.inside(self.value)), self.scale)
