"""Linear Gaussian moves, singular or not, under emissions that are quadratic in the state.

Near a path, log g(x + δ, y) ≈ log g(x, y) + b · δ - δᵀ J δ / 2. A Kalman filter takes that in by

    M = I + J P        P' = P M⁻¹

which inverts no covariance, and whose cost does not depend on the size of an observation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._fitting.likelihoods.joint_density import JointDensity
from paris_jax._modelling.linearity import Linear, prior_of
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.elimination import checked, factorize
from paris_jax._numerics.linalg import product
from paris_jax.distributions._any_law import masked_log_prob

Rows = Float[Array, "T d"]


class Shifts(NamedTuple):
    """The log of the integral over δ, and its mean. Step t's noise has the mean Q[t] pulls[t]."""

    log_integral: Float[Array, ""]
    shifts: Rows
    pulls: Rows


class NearPath(NamedTuple):
    """The model near a path. `moves` are those of δ, and all is on a leading time axis."""

    moves: Linear
    fits: Float[Array, " T"]
    gradients: Rows
    precisions: Float[Array, "T d d"]

    @classmethod
    def near(cls, joint: JointDensity, point: Array, path: Float[Array, " n"]) -> "NearPath":
        model = joint.coordinates.model_at_vector(point, joint.frame)
        like, rows = state_like(model, joint.inputs_at(0)), path.reshape(joint.num_steps, -1)
        is_first = jnp.zeros(len(rows), bool).at[joint.firsts].set(True)

        def move(u: PyTree, is_first: Array, before: Array, x: Array) -> Linear:
            first = Linear.of(lambda _: model.initial(u), like)
            law = trees.select(is_first, first, Linear.of(prior_of(model, u), like))
            return law._replace(offset=law.offset + product(law.slope, before) - x)

        @in_either_mode
        def fit(x: Array, y: PyTree, u: PyTree) -> Array:
            return masked_log_prob(model.emission(ravel_pytree(like)[1](x), u), y)

        def expanded(x: Array, y: PyTree, u: PyTree) -> tuple[Array, Array, Array]:
            def gradient(x: Array) -> tuple[Array, tuple]:
                return (both := jax.value_and_grad(fit)(x, y, u))[1], both

            hessian, both = jax.jacfwd(gradient, has_aux=True)(x)
            return *both, -hessian

        moves = jax.vmap(move)(joint.us, is_first, jnp.roll(rows, 1, 0), rows)
        # Padding stands still, and is not observed.
        is_valid, fits = (
            jnp.arange(len(rows)) < joint.num_valid,
            jax.vmap(expanded)(rows, joint.ys, joint.us),
        )
        moves, fits = trees.select(is_valid, (moves, fits), trees.zeros_like((moves, fits)))
        return cls(moves, *fits)

    def smoothed(self) -> Shifts:
        """The pass backward is Bryson and Frazier's (1962)."""
        identity = jnp.eye(self.gradients.shape[1], dtype=self.fits.dtype)

        def forward(filtered: tuple[Array, Array], row: Any) -> tuple[tuple, tuple]:
            (offset, slope, noise), fit, gradient, precision = row
            mean = offset + product(slope, filtered[0])
            spread = product(slope, filtered[1], slope.T) + noise
            factors = jax.scipy.linalg.lu_factor(identity + product(precision, spread))
            inverse = jax.scipy.linalg.lu_solve(factors, identity)
            error = gradient - product(precision, mean)
            narrower = product(spread, inverse)
            shift = product(narrower, error)
            log_det = jnp.sum(jnp.log(jnp.abs(jnp.diag(factors[0]))))
            term = fit + (jnp.sum((gradient + error) * mean + error * shift) - log_det) / 2
            return (mean + shift, (narrower + narrower.T) / 2), (term, mean, spread, inverse, error)

        def backward(later: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
            slope, mean, spread, inverse, error = row
            pull = product(inverse, error + later)
            return product(slope.T, pull), (mean + product(spread, pull), pull)

        terms, *rows = jax.lax.scan(forward, (0 * identity[0], 0 * identity), self)[1]
        back = jax.lax.scan(backward, 0 * identity[0], (self.moves.slope, *rows), reverse=True)[1]
        return Shifts(jnp.sum(terms), *back)

    def centred_draw(self, normals: Float[Array, "2 T d"]) -> Rows:
        """δ less its mean, by the simulation smoother of Durbin and Koopman (2002)."""

        def noise(covariance: Array, normal: Array) -> Array:
            return product(checked(factorize(covariance), covariance).root, normal)

        def step(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (product(row[0], x) + row[1],) * 2

        pushes, errors = map(jax.vmap(noise), (self.moves.noise, self.precisions), normals)
        prior = jax.lax.scan(step, 0 * pushes[0], (self.moves.slope, pushes))[1]
        gradients = errors - jax.vmap(product)(self.precisions, prior)
        moves = self.moves._replace(offset=0 * self.moves.offset)
        return prior + self._replace(moves=moves, gradients=gradients).smoothed().shifts
