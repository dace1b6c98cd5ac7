"""The linear Gaussian model with vector states and observations."""

from collections.abc import Collection
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from paris_jax import StateSpaceModel, Statistics, covariance, real
from paris_jax.distributions import MultivariateNormal, linear_start

from ._matrices import apply, divide, matmul, restrict, symmetrize
from ._updates import significant, updated

StateVector = Float[Array, " n"]
Reading = Float[Array, " m"]
Moments = tuple[Float[Array, "n n"], Float[Array, "k n"], Float[Array, "k k"]]


def _optional(matrix: Any) -> Array | None:
    return None if matrix is None else jnp.asarray(matrix, float)


class VectorLinearGaussian(StateSpaceModel):
    """A vector autoregression that is observed with noise::

        x' ~ N(A x + B u, Q)    y ~ N(C x + D u, R)

    The first state has the stationary law where there is one. Along a random walk, a trend or a
    seasonal it is diffuse, and a simulation starts at zero. Any coordinates of y may be missing.

    Args:
        A: The transition matrix, n × n.
        Q: The covariance of the state's noise, n × n.
        C: The observation matrix, m × n.
        R: The covariance of the observation's noise, m × m.
        B: The effect of k inputs on the state, n × k, or None.
        D: Their effect on the observation, m × k, or None.

    Example:
        >>> pair = pj.models.VectorLinearGaussian(0.9 * np.eye(2), np.eye(2), [[1, 1]], [[0.5]])
        >>> pj.simulate(key, pair, 100)[1].shape
        (100, 1)
    """

    A: Float[Array, "n n"] = real()
    Q: Float[Array, "n n"] = covariance()
    C: Float[Array, "m n"] = real()
    R: Float[Array, "m m"] = covariance()
    B: Float[Array, "n k"] | None = real(default=None, converter=_optional)
    D: Float[Array, "m k"] | None = real(default=None, converter=_optional)

    def __check_init__(self) -> None:
        n, m = self.Q.shape[-1], self.R.shape[-1]
        for name, matrix, shape in (("A", self.A, (n, n)), ("C", self.C, (m, n))):
            if matrix.shape[-2:] != shape:
                raise ValueError(
                    f"`{name}` has shape {matrix.shape}. To match Q and R, give it shape {shape}."
                )
        for name, effect, rows in (("B", self.B, n), ("D", self.D, m)):
            if effect is not None and effect.shape[-2:-1] != (rows,):
                raise ValueError(
                    f"`{name}` has shape {effect.shape}. Give it {rows} rows, and a column for "
                    "each input."
                )

    def initial(self, u: PyTree) -> MultivariateNormal:
        push = None if self.B is None else apply(self.B, jnp.nan_to_num(_inputs(self.B, u)))
        return cast(MultivariateNormal, linear_start(self.A, self.Q, self.C, self.R, push))

    def transition(self, x: StateVector, u: PyTree) -> MultivariateNormal:
        return MultivariateNormal(
            apply(_beside(self.A, self.B), _with_inputs(x, self.B, u)), self.Q
        )

    def emission(self, x: StateVector, u: PyTree) -> MultivariateNormal:
        return MultivariateNormal(
            apply(_beside(self.C, self.D), _with_inputs(x, self.D, u)), self.R
        )

    def statistics(self, x_prev: StateVector, x: StateVector, y: Reading, u: PyTree) -> Statistics:
        change, before, now = (
            x - x_prev,
            _with_inputs(x_prev, self.B, u),
            _with_inputs(x, self.D, u),
        )
        transition = jnp.outer(before, before), jnp.outer(change, before), jnp.outer(change, change)

        # Missing coordinates are integrated out given x and the others (Shumway and Stoffer 1982).
        seen = ~jnp.isnan(y)
        fitted = self.emission(x, u).loc
        gain = divide(self.R * seen, restrict(self.R, seen))
        noise = matmul(gain, jnp.where(seen, y - fitted, 0))
        spread = jnp.where(seen[:, None] | seen, 0, self.R - matmul(gain, self.R))
        full = fitted + noise
        moments = jnp.outer(now, now), jnp.outer(full, now), jnp.outer(full, full) + spread
        # With C and D frozen the noise's own moment gives R, free of the others' cancellation.
        return Statistics(transition, (moments, jnp.outer(noise, noise) + spread))

    def maximize(
        self, statistics: Statistics, frozen: Collection[str] = ()
    ) -> "VectorLinearGaussian":
        size, (moments, noise) = len(self.A), statistics.emission
        identity = jnp.eye(size, dtype=self.A.dtype)

        def free(slopes: Array, of_state: str, of_inputs: str) -> np.ndarray:
            return np.where(
                np.arange(slopes.shape[1]) < size, of_state not in frozen, of_inputs not in frozen
            )

        moves, fits = _beside(self.A - identity, self.B), _beside(self.C, self.D)
        moves, Q = _regress(statistics.transition, moves, free(moves, "A", "B"))
        is_free = free(fits, "C", "D")
        fits, R = _regress(moments, fits, is_free) if is_free.any() else (fits, symmetrize(noise))
        new = {"A": identity + moves[:, :size], "Q": Q, "C": fits[:, :size], "R": R}
        effects = {"B": moves[:, size:], "D": fits[:, size:]}
        return updated(self, frozen, **new, **{name: a for name, a in effects.items() if a.size})

    def q_function(self, statistics: Statistics) -> Float[Array, ""]:
        """For frozen entries, of which `maximize` knows nothing."""
        moves = _beside(self.A - jnp.eye(len(self.A), dtype=self.A.dtype), self.B)
        parts = (
            (statistics.transition, moves, self.Q),
            (statistics.emission[0], _beside(self.C, self.D), self.R),
        )
        misfits = [
            jnp.linalg.slogdet(noise)[1] + jnp.trace(divide(_residual(moments, slopes), noise))
            for moments, slopes, noise in parts
        ]
        return -(misfits[0] + misfits[1]) / 2

    def initial_proposal(self, y: Reading, u: PyTree) -> MultivariateNormal:
        return self._given(y, u, self.initial(u))

    def proposal(self, x: StateVector, y: Reading, u: PyTree) -> MultivariateNormal:
        return self._given(y, u, self.transition(x, u))

    def log_lookahead(self, x: StateVector, y: Reading, u: PyTree) -> Float[Array, ""]:
        spread = matmul(self.C, self.Q, self.C.T) + self.R
        return MultivariateNormal(self.emission(self.transition(x, u).loc, u).loc, spread).log_prob(
            y
        )

    def _given(self, y: Reading, u: PyTree, prior: MultivariateNormal) -> MultivariateNormal:
        """The Kalman update, in Joseph's form, which stays positive when R is tiny."""
        seen = ~jnp.isnan(y)
        C, R, P = self.C * seen[:, None], restrict(self.R, seen), prior.covariance
        gain = divide(matmul(P, C.T), matmul(C, P, C.T) + R)
        kept = jnp.eye(len(P), dtype=P.dtype) - matmul(gain, C)
        mean = prior.loc + apply(gain, jnp.where(seen, y - self.emission(prior.loc, u).loc, 0))
        spread = symmetrize(matmul(kept, P, kept.T) + matmul(gain, R, gain.T))
        return MultivariateNormal(mean, spread)


def _inputs(effect: Float[Array, "rows k"], u: PyTree) -> Float[Array, " k"]:
    if not hasattr(u, "shape") or u.size != effect.shape[1]:
        found = (
            "no `inputs`" if u is None else f"{jax.tree.map(jnp.shape, u)} as the shape of `inputs`"
        )
        raise ValueError(
            f"`B` or `D` has {effect.shape[1]} columns, but a step has {found}. Pass an array or "
            "a table with one column for each."
        )
    return jnp.ravel(u).astype(effect.dtype)


def _with_inputs(x: StateVector, effect: Array | None, u: PyTree) -> Float[Array, " n+k"]:
    return x if effect is None else jnp.concat([x, _inputs(effect, u)])


def _beside(matrix: Array, effect: Array | None) -> Array:
    return matrix if effect is None else jnp.hstack([matrix, effect])


def _regress(moments: Moments, slopes: Array, free: np.ndarray) -> tuple[Array, Array]:
    """The slopes and the residual covariance of a regression with some columns free."""
    gram, cross, _ = moments
    if free.all():
        slopes = divide(cross, gram)
    elif free.any():
        rest = cross[:, free] - matmul(slopes[:, ~free], gram[~free][:, free])
        slopes = slopes.at[:, free].set(divide(rest, gram[free][:, free]))
    return slopes, _residual(moments, slopes)


def _residual(moments: Moments, slopes: Array) -> Array:
    gram, cross, response = moments
    residual = response - 2 * matmul(slopes, cross.T) + matmul(slopes, gram, slopes.T)
    variances = significant(jnp.diag(residual), jnp.diag(response))
    return jnp.where(jnp.eye(len(residual), dtype=bool), variances, symmetrize(residual))
