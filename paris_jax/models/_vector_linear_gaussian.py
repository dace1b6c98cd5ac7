"""The linear Gaussian model with vector states and observations."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from paris_jax import StateSpaceModel, Statistics, covariance, real
from paris_jax.distributions import MultivariateNormal

from ._matrices import apply, divide, matmul, restrict, symmetrize
from ._updates import significant, updated

StateVector = Float[Array, " n"]
Reading = Float[Array, " m"]
Moments = tuple[Float[Array, "n n"], Float[Array, "k n"], Float[Array, "k k"]]


class VectorLinearGaussian(StateSpaceModel):
    """A vector autoregression that is observed with noise::

        x' ~ N(A x, Q)    y ~ N(C x, R)

    The first state has the stationary law, or N(0, Q) where there is none. Any coordinates of y may
    be missing.

    Args:
        A: The transition matrix, n × n.
        Q: The covariance of the state's noise, n × n.
        C: The observation matrix, m × n.
        R: The covariance of the observation's noise, m × m.

    Example:
        >>> pair = pj.models.VectorLinearGaussian(0.9 * np.eye(2), np.eye(2), [[1, 1]], [[0.5]])
        >>> pj.simulate(key, pair, 100)[1].shape
        (100, 1)
    """

    A: Float[Array, "n n"] = real()
    Q: Float[Array, "n n"] = covariance()
    C: Float[Array, "m n"] = real()
    R: Float[Array, "m m"] = covariance()

    def __check_init__(self) -> None:
        n, m = self.Q.shape[-1], self.R.shape[-1]
        for name, matrix, shape in (("A", self.A, (n, n)), ("C", self.C, (m, n))):
            if matrix.shape[-2:] != shape:
                raise ValueError(
                    f"`{name}` has shape {matrix.shape}. To match Q and R, give it shape {shape}."
                )

    def initial(self, u: PyTree) -> MultivariateNormal:
        return MultivariateNormal(jnp.zeros_like(self.Q[0]), self._initial_covariance())

    def transition(self, x: StateVector, u: PyTree) -> MultivariateNormal:
        return MultivariateNormal(apply(self.A, x), self.Q)

    def emission(self, x: StateVector, u: PyTree) -> MultivariateNormal:
        return MultivariateNormal(apply(self.C, x), self.R)

    def statistics(self, x_prev: StateVector, x: StateVector, y: Reading, u: PyTree) -> Statistics:
        change = x - x_prev
        transition = jnp.outer(x_prev, x_prev), jnp.outer(change, x_prev), jnp.outer(change, change)

        # Missing coordinates are integrated out given x and the others (Shumway and Stoffer 1982).
        seen = ~jnp.isnan(y)
        fitted = apply(self.C, x)
        gain = divide(self.R * seen, restrict(self.R, seen))
        noise = apply(gain, jnp.where(seen, y - fitted, 0))
        spread = jnp.where(seen[:, None] | seen, 0, self.R - matmul(gain, self.R))
        full = fitted + noise
        moments = jnp.outer(x, x), jnp.outer(full, x), jnp.outer(full, full) + spread
        # With C frozen the noise's own moment gives R, free of the cancellation in the others.
        return Statistics(transition, (moments, jnp.outer(noise, noise) + spread))

    def maximize(
        self, statistics: Statistics, frozen: Collection[str] = ()
    ) -> "VectorLinearGaussian":
        identity = jnp.eye(len(self.A), dtype=self.A.dtype)
        drift, Q = _regress(statistics.transition, self.A - identity if "A" in frozen else None)
        moments, noise = statistics.emission
        C, R = (self.C, symmetrize(noise)) if "C" in frozen else _regress(moments, None)
        return updated(self, frozen, A=identity + drift, Q=Q, C=C, R=R)

    def q_function(self, statistics: Statistics) -> Float[Array, ""]:
        """For frozen entries, of which `maximize` knows nothing."""
        drift = self.A - jnp.eye(len(self.A), dtype=self.A.dtype)
        parts = (statistics.transition, drift, self.Q), (statistics.emission[0], self.C, self.R)
        misfits = [
            jnp.linalg.slogdet(noise)[1] + jnp.trace(divide(_regress(moments, slopes)[1], noise))
            for moments, slopes, noise in parts
        ]
        return -(misfits[0] + misfits[1]) / 2

    def initial_proposal(self, y: Reading, u: PyTree) -> MultivariateNormal:
        return self._given(y, self.initial(u))

    def proposal(self, x: StateVector, y: Reading, u: PyTree) -> MultivariateNormal:
        return self._given(y, self.transition(x, u))

    def log_lookahead(self, x: StateVector, y: Reading, u: PyTree) -> Float[Array, ""]:
        spread = matmul(self.C, self.Q, self.C.T) + self.R
        return MultivariateNormal(apply(self.C, apply(self.A, x)), spread).log_prob(y)

    def _given(self, y: Reading, prior: MultivariateNormal) -> MultivariateNormal:
        """The Kalman update, in Joseph's form, which stays positive when R is tiny."""
        seen = ~jnp.isnan(y)
        C, R, P = self.C * seen[:, None], restrict(self.R, seen), prior.covariance
        gain = divide(matmul(P, C.T), matmul(C, P, C.T) + R)
        kept = jnp.eye(len(P), dtype=P.dtype) - matmul(gain, C)
        mean = prior.loc + apply(gain, jnp.where(seen, y, 0) - apply(C, prior.loc))
        spread = symmetrize(matmul(kept, P, kept.T) + matmul(gain, R, gain.T))
        return MultivariateNormal(mean, spread)

    def _initial_covariance(self) -> Float[Array, "n n"]:
        def doubled(A: Array) -> tuple[Array, Array]:
            def double(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                power, total = carry
                return matmul(power, power), total + matmul(power, total, power.T)

            return jax.lax.fori_loop(0, 22, double, (A, self.Q))

        # Σ Aᵏ Q Aᵏᵀ over 2²² terms. It is summed only if it converges, to keep gradients finite.
        stable = jnp.all(jnp.abs(doubled(jax.lax.stop_gradient(self.A))[0]) < 1e-3)
        return symmetrize(doubled(jnp.where(stable, self.A, 0))[1])


def _regress(moments: Moments, held: Float[Array, "k n"] | None) -> tuple[Array, Array]:
    """The slopes and the residual covariance of a multivariate regression."""
    gram, cross, response = moments
    slopes = divide(cross, gram) if held is None else held
    residual = response - 2 * matmul(slopes, cross.T) + matmul(slopes, gram, slopes.T)
    variances = significant(jnp.diag(residual), jnp.diag(response))
    return slopes, jnp.where(jnp.eye(len(residual), dtype=bool), variances, symmetrize(residual))
