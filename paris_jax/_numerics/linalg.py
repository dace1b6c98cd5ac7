"""Small dense linear algebra, at full precision on every device."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Multiplications up to which a product is faster spelt out than by a library call.
TINY_PRODUCT = 1024
# A sum of more terms is left as a reduction, which keeps the program short.
_SHORT = 8
# Code in a `jax.named_scope` of this name compares numbers, as to pivot, but does not jump.
CONTINUOUS_SCOPE = "continuous"


def matmul(*factors: Array) -> Array:
    """A chain of products that GPUs and TPUs may not round to fewer bits."""
    product = factors[0]
    for factor in factors[1:]:
        product = jnp.matmul(product, factor, precision="highest")
    return product


def apply(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    """A matrix times one particle. Short sums are spelt out so that they fuse."""
    if not 0 < vector.shape[0] <= _SHORT:
        return matmul(matrix, vector)
    first, *rest = (matrix[:, column] * vector[column] for column in range(vector.shape[0]))
    return sum(rest, first)


def total(vector: Float[Array, " n"]) -> Float[Array, ""]:
    """The sum of one particle's entries, spelt out likewise."""
    return sum(vector[1:], vector[0]) if 0 < len(vector) <= _SHORT else jnp.sum(vector)


def cholesky(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor, or NaN if the matrix is singular to within rounding."""
    factor = jnp.linalg.cholesky(covariance)
    rounding = 2 * len(factor) * jnp.finfo(factor.dtype).eps * jnp.diag(covariance)
    return jnp.where(jnp.all(jnp.diag(factor) ** 2 > rounding), factor, jnp.nan)


def restrict(covariance: Float[Array, "n n"], kept: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """Replace the other coordinates by independent ones of variance 1, keeping the shape."""
    return jnp.where(kept[:, None] & kept, covariance, jnp.eye(len(kept), dtype=covariance.dtype))


def divide(numerator: Float[Array, "m n"], covariance: Float[Array, "n n"]) -> Float[Array, "m n"]:
    """numerator · covariance⁻¹."""
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(covariance), True), numerator.T).T


def product(*factors: Array) -> Array:
    """`matmul` of matrices and a last vector. Tiny ones are sums, which cost no library call."""
    result = factors[0]
    for factor in factors[1:]:
        if len(result) * factor.size > TINY_PRODUCT:
            result = matmul(result, factor)
        else:
            result = jnp.sum((result if factor.ndim == 1 else result[..., None]) * factor, axis=1)
    return result


def outer_like(vector: Float[Array, " n"], like: Array) -> Array:
    """The outer product, or only its diagonal if `like` is a vector."""
    return jnp.outer(vector, vector) if like.ndim == 2 else vector**2


def block_diagonal(*blocks: Array) -> Array:
    sizes = [len(block) for block in blocks]
    margins = [((0, 0), (sum(sizes[:k]), sum(sizes[k + 1 :]))) for k in range(len(sizes))]
    return jnp.concatenate(list(map(jnp.pad, blocks, margins)))


@jax.jit
def safe_root(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """With a derivative of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))
