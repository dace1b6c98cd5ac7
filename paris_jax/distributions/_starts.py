"""The first law of a linear model: stationary where it can be, and diffuse elsewhere."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from paris_jax._numerics.linalg import apply, matmul
from paris_jax.distributions._continuous import Normal
from paris_jax.distributions._multivariate_normal import MultivariateNormal
from paris_jax.distributions._protocol import Diffuse, as_floats

Scalar = Float[Array, ""]
Matrix = Float[Array, "n n"]

# Sums run over 2²² steps.
_DOUBLINGS = 22
# Beside a unit root, a root within this of the circle counts as one, lest rounding split them.
_MARGIN = 1e-3
# A diffuse variance, in the units of the observations. Under a Kalman filter it only sets the
# constant of the log-likelihood.
_DIFFUSE = 1e7
# A direction that shows in the observations by less than this share of C is not seen.
_FAINTEST = 1e-5


def linear_start(
    A: ArrayLike, Q: ArrayLike, C: ArrayLike, R: ArrayLike, push: ArrayLike | None = None
) -> Normal | MultivariateNormal:
    """A law for `initial`: stationary where it can be, and diffuse along any other root of A::

        x' ~ N(A x, Q)    y ~ N(C x, R)

    The Kalman filters then give the exact diffuse likelihood, up to a constant.

    Args:
        A: The transition matrix. For a state that is one number, all the arguments are numbers.
        Q: The covariance of the state's noise.
        C: The observation matrix.
        R: The covariance of the observation's noise.
        push: What the first input adds to a move. As the earlier inputs are not known, the law is
            widened to reach the level at which this one would hold the state.

    Example:
        >>> print(f"{pj.distributions.linear_start(0.6, 1.0, 1.0, 0.5).scale:.2f}")
        1.25
    """
    a = as_floats(A)
    q, c, r = (jnp.asarray(given, a.dtype) for given in (Q, C, R))
    shift = None if push is None else jnp.asarray(push, a.dtype)
    if a.ndim == q.ndim == c.ndim == r.ndim == 0:
        return ScalarStart(a, q, c, r, shift)
    if not (c.ndim == 2 and a.shape == q.shape == 2 * c.shape[1:] and r.shape == 2 * c.shape[:1]):
        raise ValueError(
            f"`A`, `Q`, `C` and `R` have the shapes {[m.shape for m in (a, q, c, r)]}. Give four "
            "numbers, or matrices of n × n, n × n, m × n and m × m."
        )
    return _vector_start(a, q, c, r, shift)


class ScalarStart(Normal):
    diffuse: Diffuse

    def __init__(self, a: Scalar, q: Scalar, c: Scalar, r: Scalar, push: Scalar | None):
        grows, gain, one = jnp.abs(a) >= 1, _gain(c), jnp.ones((1, 1), a.dtype)
        a = jnp.where(grows, 0, a)
        rest = q / ((1 - a) * (1 + a)) + (0 if push is None else (push / (1 - a)) ** 2)
        super().__init__(0.0, jnp.sqrt(jnp.where(grows, _DIFFUSE / gain, rest)))
        seen = (grows & (c != 0)).astype(a.dtype)
        self.diffuse = Diffuse(
            jnp.where(grows, one, 0),
            jnp.where(grows, 0, rest * one),
            _DIFFUSE / gain,
            q + r / gain,
            seen,
        )


class VectorStart(MultivariateNormal):
    diffuse: Diffuse


@jax.jit  # a filter asks for it many times over
def _vector_start(A: Matrix, Q: Matrix, C: Array, R: Array, push: Array | None) -> VectorStart:
    identity = jnp.eye(len(A), dtype=A.dtype)
    is_stable = _dies_out(A)
    # A branch that is not taken gets a harmless matrix, which keeps the gradients finite.
    growing = _onto_growing(jnp.where(is_stable, 0, A))
    growing = jnp.where(is_stable | _dies_out(matmul(identity - growing, A)), growing, identity)
    others = identity - growing
    stable, noise = matmul(others, A, others), matmul(others, Q, others)

    def double(_: int, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        power, total = carry
        return matmul(power, power), total + matmul(power, total, power.T)

    rest = jax.lax.fori_loop(0, _DOUBLINGS, double, (stable, noise))[1]  # Σ Aᵏ Q Aᵏᵀ
    if push is not None:
        level = jnp.linalg.solve(identity - stable, apply(others, push))
        rest += jnp.outer(level, level)
    gain = _gain(C)
    seen = _num_seen(*jax.lax.stop_gradient((A, C / jnp.sqrt(gain), growing)))
    size = jnp.trace(Q) + jnp.trace(R) / gain
    diffuse = Diffuse(growing, _symmetrize(rest), _DIFFUSE / gain, size, seen)
    covariance = diffuse.rest + diffuse.variance * _symmetrize(matmul(growing, growing.T))
    return VectorStart(jnp.zeros_like(Q[0]), covariance, diffuse)


def _gain(C: Array) -> Scalar:
    """From the state's variance to the observation's."""
    return jnp.where(jnp.any(C != 0), jnp.sum(C**2), 1)


def _symmetrize(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) / 2


def _num_seen(A: Matrix, C: Array, directions: Matrix) -> Scalar:
    """The rank of the observability matrix, on these directions."""
    _, rows = jax.lax.scan(lambda a, _: (matmul(A, a), matmul(C, a)), directions, length=len(A))
    sizes = jnp.linalg.svdvals(rows.reshape(-1, len(A)))
    return jnp.minimum(jnp.sum(sizes > _FAINTEST, dtype=A.dtype), jnp.round(jnp.trace(directions)))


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
    nearly = _symmetrize(matmul(oblique, jnp.linalg.inv(oblique + oblique.T - identity)))
    return matmul(nearly, nearly, 3 * identity - 2 * nearly)  # it squares the errors of 0 and 1
