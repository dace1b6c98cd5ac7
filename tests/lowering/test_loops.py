"""A GPU's blocks of steps, and its trials side by side, give what a CPU's loops give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, LG, flat, series

import paris_jax as pj
from paris_jax._lowering.loops import over_steps
from paris_jax.distributions import Binomial, Gamma, Poisson

LENGTH = 2600
RESTARTS = np.isin(np.arange(LENGTH), [5, 32, 2599])


def rows_of(first, end, restarts):
    def step(t, total, is_first):
        return (t if is_first else (3 * total + t) % 1009,) * 2

    carry = jnp.int32(0), jnp.zeros(LENGTH, jnp.int32)
    return over_steps(first, end, step, lambda a, t, b: a.at[t].set(b), carry, restarts, LENGTH)[1]


def in_python(first, end, restarts):
    total, rows = 0, np.zeros(LENGTH, int)
    for t in range(first, end):
        total = rows[t] = t if restarts is not None and restarts[t] else (3 * total + t) % 1009
    return rows


@pytest.mark.parametrize("restarts", [None, RESTARTS], ids=["one series", "a panel"])
def test_blocks_make_each_step_once(restarts, as_on_a_gpu):
    flags = None if restarts is None else jnp.asarray(restarts)
    firsts, ends = np.int32([[1, 1, 1, 0, 40, 40, 1], [1, 33, 34, 100, 71, 72, LENGTH]])
    alone = jax.jit(lambda first, end: rows_of(first, end, flags))
    for rows, first, end in zip(jax.vmap(alone)(firsts, ends), firsts, ends, strict=True):
        expected = in_python(first, end, restarts)
        np.testing.assert_array_equal([rows, alone(first, end)], [expected] * 2)
    known = jax.jit(lambda: rows_of(np.int32(1), np.int32(LENGTH), flags))()
    np.testing.assert_array_equal(known, in_python(1, LENGTH, restarts))


@pytest.mark.parametrize(
    "method", [pj.online_em, pytest.param(pj.recursive_ml, marks=pytest.mark.integration)]
)
def test_a_gpu_records_the_history_of_a_cpu(method, request):
    def run():
        estimator = method(LG, pj.Exact(), record_every=7)
        return flat(estimator.run(KEY, [series(LG, 150), series(LG, 75)]).history)

    expected = run()
    request.getfixturevalue("as_on_a_gpu")
    with jax.default_matmul_precision("float32"):  # so that no cached trace is taken
        np.testing.assert_allclose(run(), expected, rtol=1e-3)


def test_a_gpu_draws_what_a_cpu_does_with_no_loop(request):
    def draws(key):
        return [law.sample(key) for law in (Gamma(0.7, 1), Poisson(11.0), Binomial(50, 0.3))]

    keys = jax.random.split(KEY, 2000)
    expected = jax.vmap(draws)(keys)
    request.getfixturevalue("as_on_a_gpu")
    with jax.default_matmul_precision("float32"):
        program = jax.jit(jax.vmap(draws)).trace(keys)
    assert "while" not in str(program.jaxpr)
    # Another rounding may now and then tip a count.
    assert np.isclose(program.lower().compile()(keys), expected, rtol=1e-4).mean() > 0.999
