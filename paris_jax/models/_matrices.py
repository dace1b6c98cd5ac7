"""The matrix arithmetic of the built-in models."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Longer sums are faster as a matrix product.
_LONGEST_SPELT_OUT = 8


def matmul(*factors: Array) -> Array:
    """A plain `@` is rounded to fewer bits on GPUs and TPUs."""
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), factors)


def apply(matrix: Float[Array, "m n"], x: Float[Array, " n"]) -> Float[Array, " m"]:
    """A matrix times one particle, in a form that fuses with the rest of the step."""
    if len(x) > _LONGEST_SPELT_OUT:
        return matmul(matrix, x)
    return functools.reduce(jnp.add, (matrix[:, j] * x[j] for j in range(len(x))))


def symmetrize(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (matrix + matrix.T) / 2


def restrict(matrix: Float[Array, "n n"], kept: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix, with the rows and columns of the identity where they are not kept."""
    return jnp.where(kept[:, None] & kept, matrix, jnp.eye(len(kept), dtype=matrix.dtype))


def divide(numerator: Float[Array, "m n"], covariance: Float[Array, "n n"]) -> Float[Array, "m n"]:
    """numerator · covariance⁻¹."""
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(covariance), True), numerator.T).T
