"""A function that is arranged for the device gives what the plain one gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, seeded
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from paris_jax._lowering import kernels
from paris_jax._lowering.device import for_the_device
from paris_jax._lowering.fusion import materialize
from paris_jax._lowering.settings import MAKES_KERNELS

X = np.random.default_rng(0).uniform(0.1, 0.9, (6, 4)).astype(np.float32)


def assert_same(function, *arrays):
    program = jax.jit(lambda *a: for_the_device(function, *a)).lower(*arrays).compile()
    assert ("xla_cpu_small_call" in program.as_text()) == MAKES_KERNELS
    found, plain = program(*arrays), jax.jit(function)(*arrays)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-5, atol=1e-6)


def long_enough(x):
    for _ in range(5):
        x = jnp.sin(x) + 1
    return x


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_each_operation_that_is_said_to_fit_runs_in_a_kernel(dtype):
    def everything(x, key):
        k, results = (9 * x).astype(jnp.int32), []
        for name in kernels._ELEMENTWISE:
            function = getattr(lax, name, None) or getattr(lax, f"bitwise_{name}", None)
            for operands in (x,), (x, 1 - x), (k,), (k, k + 1), (x, x, x):
                try:
                    results.append(function(*operands))
                    break
                except (TypeError, ValueError):
                    continue
        assert len(results) > len(kernels._ELEMENTWISE) - 6  # the others take more than arrays
        results += [f(x, axis=0) for f in (jnp.argmax, jnp.argmin, jnp.cumsum, jnp.all, jnp.sum)]
        results += [jnp.pad(x, 1), x[::-1].T, x[k[:, 0] % 6], jnp.tile(x, 2), x**3]
        results += [lax.cond(x[0, 0] > 0.5, jnp.sin, jnp.cos, x), lax.optimization_barrier(x)]
        draws = jax.random.gamma, jax.random.poisson, jax.random.categorical
        return results, [draw(key, x) for draw in draws]

    with jax.enable_x64(dtype == "float64"):
        assert_same(everything, X.astype(dtype), KEY)


def test_library_calls_stay_between_kernels():
    def mixed(x):
        x = long_enough(x)
        big = long_enough(jnp.tile(x, (200, 3)))
        parts = jnp.sort(x), jnp.linalg.eigvalsh(x.T @ x), big.sum(0), big.T @ big, jnp.fft.fft(x)
        return [long_enough(jnp.abs(part)) for part in parts]

    assert_same(mixed, X)


def test_a_large_sum_over_no_axes_does_not_split_a_kernel():
    def function(x):
        return long_enough(long_enough(x).sum(axis=()))

    x = np.tile(X, (200, 3))
    assert len(kernels.in_kernels(jax.make_jaxpr(function)(x)).eqns) == 1
    assert_same(function, x)


def test_large_lone_results_need_no_threads():
    def branch(x):
        return lax.cond(x[0, 0] > 0.5, long_enough, jnp.exp, jnp.cos(x))

    def loop(x):
        return lax.while_loop(lambda x: x[0, 0] < 1.9, long_enough, x)

    for function in long_enough, branch, loop, lambda x: materialize(long_enough(x).T):
        assert_same(function, np.tile(X, (64, 128)))


def test_unread_constant_and_empty_arguments_do_not_abort_the_compiler():
    table = jnp.asarray(np.random.default_rng(1).normal(size=(1000, 3)), jnp.float32)

    def function(x, idle, empty):
        def step(x, row):
            return long_enough(jnp.sort(x) + table[x.argmax()].sum() + row[0] + empty.sum()), None

        return lax.scan(step, long_enough(x + jnp.where(False, idle, 0)), table)[0]

    assert_same(function, X, X, X[:0])
    assert_same(lambda: function(jnp.asarray(X), X, X[:0]))


@seeded(8)
@given(st.sampled_from(["set", "add", "min", "max"]), st.integers(0, 3), st.integers(0, 99))
def test_scatters_are_those_of_jax(method, form, seed):
    rows = np.random.default_rng(seed).choice(9, 5, replace=method != "set")  # some out of range

    def scatter(x, rows):
        def one(x, index):
            return getattr(x.at[index], method)(
                jnp.cos(1.0 * rows.sum()) + x[index] ** 2, mode="drop"
            )

        if form == 3:
            return long_enough(jax.vmap(one)(x[:5], rows))
        return long_enough(one(x, [rows, (rows, rows % 4), (slice(1, 3), rows[0])][form]))

    assert_same(scatter, X, rows)


def test_a_clipped_scatter_takes_the_nearest_end():
    rows = np.array([-20, 2, 20])
    assert_same(lambda x, rows: long_enough(x.at[rows].add(1, mode="clip")), X, rows)


def test_vmap_and_grad_pass_through():
    def plain(x, y):
        return long_enough(x) * y.sum(), y

    def arranged(x, y):
        return for_the_device(plain, x, y)

    for transform in (
        lambda f: jax.vmap(jax.vmap(f, (0, None)), (1, 1)),
        lambda f: jax.vmap(lambda x, y: f(x, y)[1], (0, None)),
        lambda f: jax.grad(lambda x, y: jax.vmap(f)(x, y)[0].sum(), 1),
        lambda f: jax.vmap(jax.hessian(lambda x, y: f(x, y)[0].sum())),
    ):
        found, expected = (jax.jit(transform(f))(X, 2 * X) for f in (arranged, plain))
        for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-5)
