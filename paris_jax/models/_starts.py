"""The first law of a vector autoregression: stationary where it can be, and diffuse elsewhere."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from paris_jax.distributions import MultivariateNormal

from ._matrices import apply, matmul, symmetrize

Matrix = Float[Array, "n n"]

# Sums run over 2²² steps.
_DOUBLINGS = 22
# Beside a unit root, a root within this of the circle counts as one, lest rounding split them.
_MARGIN = 1e-3
# A diffuse variance. The second term, a multiple of the noise's, serves data in large units.
_DIFFUSE, _DIFFUSE_PER_NOISE = 1e7, 1e4


class Start(MultivariateNormal):
    """`diffuse` projects on the directions along which the mean is arbitrary."""

    diffuse: Matrix


def first_law(A: Matrix, Q: Matrix, push: Float[Array, " n"] | None) -> Start:
    """`push` is what the first input adds to a move. As the earlier ones are not known, the law
    is widened to reach the level to which that input would hold the state.
    """
    identity = jnp.eye(len(A), dtype=A.dtype)
    is_stable = _dies_out(A)
    # A branch that is not taken gets a harmless matrix, which keeps the gradients finite.
    diffuse = _onto_growing(jnp.where(is_stable, 0, A))
    diffuse = jnp.where(is_stable | _dies_out(matmul(identity - diffuse, A)), diffuse, identity)
    rest = identity - diffuse
    A, noise = matmul(rest, A, rest), matmul(rest, Q, rest)

    def double(_: int, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        power, total = carry
        return matmul(power, power), total + matmul(power, total, power.T)

    covariance = jax.lax.fori_loop(0, _DOUBLINGS, double, (A, noise))[1]  # Σ Aᵏ Q Aᵏᵀ
    if push is not None:
        level = jnp.linalg.solve(identity - A, apply(rest, push))
        covariance += jnp.outer(level, level)
    width = _DIFFUSE + _DIFFUSE_PER_NOISE * jnp.trace(Q)
    covariance = symmetrize(covariance + width * matmul(diffuse, diffuse.T))
    return Start(jnp.zeros_like(Q[0]), covariance, diffuse)


def _dies_out(A: Matrix) -> Array:
    power = jax.lax.fori_loop(0, _DOUBLINGS, lambda _, a: matmul(a, a), jax.lax.stop_gradient(A))
    return jnp.all(jnp.abs(power) < 1e-3)


def _onto_growing(A: Matrix) -> Matrix:
    """The orthogonal projection on the directions that A does not shrink.

    (I + Aᵏ)⁻¹ tends to the oblique projection on the others. Doubling k in that form needs no
    eigenvectors, of which a trend has too few.
    """
    identity = jnp.eye(len(A), dtype=A.dtype)

    def double(_: int, Z: Matrix) -> Matrix:
        square, other = matmul(Z, Z), matmul(identity - Z, identity - Z)
        return jnp.linalg.solve(square + other, square)

    first = jnp.linalg.inv(identity + A / (1 - _MARGIN))
    oblique = identity - jax.lax.fori_loop(0, _DOUBLINGS, double, first)
    return matmul(oblique, jnp.linalg.inv(oblique + oblique.T - identity))
