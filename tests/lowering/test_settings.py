"""The switch of the lowering, and the settings that a GPU needs."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, LG, series
from scipy import stats

import paris_jax as pj
from paris_jax._data.reading import Data
from paris_jax._fitting.placement import device_for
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


@pytest.mark.parametrize("size, smoother", [(7, pj.RaoBlackwellised(20)), (20, pj.Exact())])
def test_rounded_products_do_not_make_a_linear_model_look_bent(size, smoother):
    class Linear(pj.StateSpaceModel):
        A: jax.Array = pj.real()

        def initial(self, u):
            return Normal(jnp.zeros(size), 1)

        def transition(self, x, u):
            return Normal(x - 0.1 * product_on_a_gpu(self.A, x), 0.3)

        def emission(self, x, u):
            return Normal(x[0], 1)

    A, ys = np.random.default_rng(0).normal(size=(size, size)), np.array([0.5, -1.0, 2.0])
    F, covariance = np.eye(size) - 0.1 * A, np.zeros((3, 3))
    variances = [np.eye(size)]
    for _ in range(2):
        variances.append(F @ variances[-1] @ F.T + 0.09 * np.eye(size))
    for s, t in zip(*np.triu_indices(3), strict=True):
        moved = np.linalg.matrix_power(F, t - s) @ variances[s]
        covariance[s, t] = covariance[t, s] = moved[0, 0] + (s == t)
    result = pj.filter(KEY, Linear(A), ys, smoother=smoother)
    exact = stats.multivariate_normal.logpdf(ys, cov=covariance)
    assert result.status.ok and result.log_likelihood == pytest.approx(exact, abs=1e-4)


def test_a_small_fit_goes_to_the_host_unless_a_device_was_chosen(monkeypatch):
    class Spy(pj.FitMethod):
        def maximize(self, problem):
            raise LookupError(jax.default_device.value)

    def device(ys):
        with pytest.raises(LookupError) as seen:
            pj.fit(KEY, LG, ys, method=Spy())
        return seen.value.args[0]

    ys, host = np.asarray(series(LG, 20)), jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert device(ys) == host
    assert device([ys, ys[:9]]) is None
    assert device(jax.device_put(ys, host)) is None
    assert device_for(Data([(ys, None)], None), LG, 50_000, ()) is None
