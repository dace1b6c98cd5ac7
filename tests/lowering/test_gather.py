"""The gather with its own batching rule, against plain indexing."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import seeded
from hypothesis import given
from hypothesis import strategies as st

from paris_jax._lowering.gather import gather

AXES = st.sampled_from([(0, 0), (0, None), (None, 0)])


@seeded(25)
@given(st.lists(AXES, max_size=2), st.sampled_from([(), (2,)]), st.sampled_from([(), (4,), (2, 3)]))
def test_any_nesting_of_vmap_gives_plain_indexing(nesting, entry_shape, index_shape):
    ours, plain, table_shape = gather, lambda table, indices: table[indices], (5, *entry_shape)
    for size, axes in enumerate(nesting, start=2):
        ours, plain = jax.vmap(ours, axes), jax.vmap(plain, axes)
        table_shape = table_shape if axes[0] is None else (size, *table_shape)
        index_shape = index_shape if axes[1] is None else (size, *index_shape)
    rng = np.random.default_rng(0)
    arguments = (
        np.float32(rng.normal(size=table_shape)),
        np.int32(rng.integers(5, size=index_shape)),
    )
    chex.assert_trees_all_equal(jax.jit(ours)(*arguments), jax.jit(plain)(*arguments))


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
def test_derivatives_are_those_of_plain_indexing(derivative):
    tables, indices = jnp.arange(6.0).reshape(2, 3), jnp.array([[2, 2], [0, 1]])

    def of(take):
        return jax.jit(derivative(lambda t: jnp.sum(jax.vmap(take)(t, indices) ** 3)))(tables)

    chex.assert_trees_all_close(of(gather), of(lambda table, indices: table[indices]))


def test_tables_too_long_to_join_keep_their_own_indices():
    shapes = jax.ShapeDtypeStruct((2**12, 2**20), "float32"), jnp.zeros((2**12, 1), "int32")
    assert str(2**32) not in jax.jit(jax.vmap(gather)).lower(*shapes).as_text()
