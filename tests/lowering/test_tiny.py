"""Spelt-out linear algebra and shared gradients, against NumPy and plain JAX."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MATRICES, seeded
from hypothesis import given
from hypothesis import strategies as st

from paris_jax._analysis.sharing import value_and_shared_grad
from paris_jax._lowering.rewriting import rewritten
from paris_jax._lowering.tiny import WITHOUT_LIBRARY_CALLS

pytestmark = pytest.mark.usefixtures("as_on_a_gpu")


def spelt_out(function, *arrays):
    program = jax.jit(lambda *a: rewritten(lambda: function(*a), WITHOUT_LIBRARY_CALLS)).lower(
        *arrays
    )
    assert "custom_call" not in program.as_text() and "dot_general" not in program.as_text()
    return program.compile()(*arrays)


@seeded(8)
@given(st.sampled_from(["ij,jk->ik", "bij,kbj->bki", "ijk,kj->i", "i,j->ij"]), st.integers(0, 99))
def test_products_are_those_of_numpy(pattern, seed):
    rng, sizes = np.random.default_rng(seed), {"b": 5, "i": 3, "j": 4, "k": 2}
    arrays = [
        rng.normal(size=[sizes[a] for a in axes]) for axes in pattern.split("-")[0].split(",")
    ]
    found = spelt_out(lambda *a: jnp.einsum(pattern, *a), *arrays)
    np.testing.assert_allclose(found, np.einsum(pattern, *arrays), atol=1e-5)


def test_a_factor_is_that_of_numpy_or_else_nan():
    roots = np.random.default_rng(0).normal(size=(3, 4, 9))
    matrices = roots @ roots.mT
    matrices[2, 1, 1] = -1
    found = spelt_out(jnp.linalg.cholesky, matrices)
    np.testing.assert_allclose(found[:2], np.linalg.cholesky(matrices[:2]), atol=1e-5)
    assert np.isnan(found[2, 0, 0])


@pytest.mark.parametrize("left, lower, transposed, unit", list(itertools.product([0, 1], repeat=4)))
def test_solves_are_those_of_numpy(left, lower, transposed, unit):
    matrix, sides = np.random.default_rng(0).normal(size=(2, 2, 3, 3)) + 3 * np.eye(3)
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    options = dict(zip(names, map(bool, (left, lower, transposed, unit)), strict=True))
    found = spelt_out(lambda *a: jax.lax.linalg.triangular_solve(*a, **options), matrix, sides)
    triangle = (np.tril if lower else np.triu)(np.where(unit * np.eye(3), 1, matrix))
    inverse = np.linalg.inv(triangle.mT if transposed else triangle)
    np.testing.assert_allclose(found, inverse @ sides if left else sides @ inverse, atol=1e-5)


def test_a_shared_gradient_is_the_plain_one():
    def density(point, x):
        root = jnp.linalg.cholesky(point["Q"] @ point["Q"].T)
        return jax.scipy.stats.multivariate_normal.logpdf(x, point["A"] @ x, root @ root.T)

    point = {"A": jnp.array(MATRICES[0]), "Q": jnp.array(MATRICES[1])}
    xs = np.random.default_rng(0).normal(size=(7, 2))
    ours = jax.jit(jax.vmap(lambda x: value_and_shared_grad(density, point, x)))(xs)
    plain = jax.jit(jax.vmap(lambda x: jax.value_and_grad(density)(point, x)))(xs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4)
