"""The switch of the lowering, and the settings that a GPU needs."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, series

import paris_jax as pj
from paris_jax._lowering.settings import is_for_a_cpu
from paris_jax.distributions import Normal

RUNS = """
import jax, numpy as np, paris_jax as pj
jax.config.update("jax_enable_x64", True)
key, identity = jax.random.key(0), np.eye(2)
scalar = pj.models.StochasticVolatility(0.8, 0.1, 1)
vector = pj.models.VectorLinearGaussian(identity / 2, identity, identity, identity)
runs = [
    (scalar, pj.online_em(scalar, pj.PaRIS(100))),
    (scalar, pj.recursive_ml(scalar)),
    (vector, pj.online_em(vector, pj.PaRIS(100, backward=pj.Metropolis()), frozen="C")),
    (vector, pj.online_em(vector, pj.Exact(), frozen="C")),
]
for model, estimator in runs:
    ys = np.random.default_rng(0).normal(size=(150, 2)[: 1 + (model is vector)])
    result = jax.vmap(lambda key: estimator.run(key, ys))(jax.random.split(key, 2))
    print(*np.hstack([a.ravel() for a in jax.tree.leaves(result.model)]), end=" ")
"""


def output_with(level, code):
    environment = os.environ | {"PARIS_JAX_LOWERING": level}
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)


@pytest.mark.integration
def test_the_answers_are_the_same_without_the_lowering():
    usual, *others = (
        np.array(output_with(level, RUNS).stdout.split(), float)
        for level in ("", "no-kernels", "off")
    )
    assert len(usual) == 76
    np.testing.assert_allclose(others, [usual, usual], rtol=1e-6, atol=1e-9)


def test_an_unknown_level_is_refused():
    assert b"or unset it" in output_with("0", "import paris_jax").stderr


def test_the_default_device_counts(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not is_for_a_cpu()
    with jax.default_device(jax.devices("cpu")[0]):
        assert is_for_a_cpu()


@jax.custom_jvp
def rounded(array):
    return jax.lax.reduce_precision(array, exponent_bits=8, mantissa_bits=10)


rounded.defjvp(lambda arrays, tangents: (rounded(*arrays), *tangents))


def product_on_a_gpu(matrix, vector):
    if jax.default_matmul_precision.value == "highest":
        return matrix @ vector
    return rounded(matrix) @ rounded(vector)


def test_a_model_is_traced_at_full_precision_unless_the_caller_chooses():
    class Damped(pj.StateSpaceModel):
        A: jax.Array = pj.real()

        def initial(self, u):
            return Normal(jnp.full(len(self.A), 100), 1)

        def transition(self, x, u):
            return Normal(x - 0.1 * product_on_a_gpu(self.A, x), 1e-3)

        def emission(self, x, u):
            return Normal(x[0], 1)

    model = Damped(np.random.default_rng(0).normal(size=(7, 7)))

    def misses():
        xs = np.asarray(pj.simulate(KEY, model, 5)[0], float)
        return np.abs(xs[1:] - xs[:-1] + 0.1 * xs[:-1] @ np.asarray(model.A).T).max()

    assert misses() < 5e-3
    with jax.default_matmul_precision("tensorfloat32"):
        assert misses() > 5e-3
    assert jax.default_matmul_precision.value is None
    assert pj.filter(KEY, model, series(model, 3), smoother=pj.Exact()).status.ok
