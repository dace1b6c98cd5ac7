"""Quasi-random particles, against Kalman's filter, the forward algorithm and SciPy's laws."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from exact import grid, kalman
from helpers import (
    CHAIN,
    KEY,
    LG,
    SV,
    VECTOR,
    assert_unbiased,
    flat,
    moving,
    over_keys,
    seeded,
    series,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import paris_jax as pj
from paris_jax import distributions as laws
from paris_jax._filtering.indexing import order_of
from paris_jax._filtering.ordering import hilbert_curve
from paris_jax._filtering.quasi_random import Lattice
from paris_jax._smoothing import neighbours

YS = series(LG, 200, gaps=[0, 50, 51])
THREE = pj.models.VectorLinearGaussian(0.8 * np.eye(3), 0.2 * np.eye(3), np.eye(3), np.eye(3))
integration = pytest.mark.integration


def quasi(size=500, **options):
    return pj.PaRIS(size, quasi_random=True, **options)


@pytest.mark.parametrize(
    "model, options",
    [
        (LG, {}),
        (VECTOR, {"ess_threshold": 0.7}),
        pytest.param(THREE, {}, marks=integration),
        pytest.param(CHAIN, {}, marks=integration),
        pytest.param(VECTOR, {"proposal": "automatic"}, marks=integration),
        pytest.param(LG, {"proposal": "auxiliary", "resampling": "residual"}, marks=integration),
    ],
)
@pytest.mark.integration
def test_the_likelihood_and_its_sums_are_unbiased_with_seven_particles(model, options, monkeypatch):
    """The estimate of p(ys) times that of a sum is unbiased too, which tests the backward step."""
    monkeypatch.setattr(neighbours, "_BEST_GAP", np.inf)  # groups that do not depend on the draws
    ys = series(model, 6, gaps=[3])

    def pair(smoother, key):
        result = pj.smooth(key, model, ys, lambda a, b, y, u: jnp.sum(1.0 * a * b), smoother)
        return result.log_likelihood, result.value

    exact, value = pair(pj.Exact(), KEY)
    logs, values = over_keys(lambda key: pair(quasi(7, **options), key), 40_000)
    assert_unbiased(np.exp(logs - exact), 1)
    assert_unbiased(np.exp(logs - exact) * values, value)


def test_the_likelihood_and_the_score_have_far_less_error():
    exact = np.append(kalman.smooth(flat(LG), YS).log_likelihood, kalman.score(flat(LG), YS))

    def errors(smoother):
        both = jax.value_and_grad(lambda model, key: pj.log_likelihood(key, model, YS, smoother))
        return np.mean(
            (np.stack(jax.tree.leaves(over_keys(lambda k: both(LG, k))), 1) - exact) ** 2, 0
        )

    gains = errors(pj.PaRIS(backward=pj.Metropolis())) / errors(quasi())
    assert gains[0] > 100 and np.all(gains[1:] > 3), gains


@pytest.mark.parametrize("model", [SV, pytest.param(VECTOR, marks=integration)])
@pytest.mark.integration
def test_the_error_bar_is_the_error(model):
    ys = series(model, 200)
    exact = grid.volatility(flat(SV), ys).filter()[0] if model is SV else None
    exact = exact or pj.log_likelihood(KEY, model, ys, pj.Exact())
    runs = over_keys(lambda key: pj.filter(key, model, ys, smoother=quasi(128)), 100)
    actual, stated = (
        np.sqrt(np.mean(np.square(a)))
        for a in (runs.log_likelihood - exact, runs.log_likelihood_error)
    )
    assert stated == pytest.approx(actual, rel=0.3) and runs.status.ok.all()


@integration
def test_sums_stay_stable_where_the_state_hardly_moves():
    model = pj.models.LinearGaussian(0.99, 0.002, 1)

    def variance(length):
        run = pj.online_smoother(model, lambda a, b, y, u: (b - a) ** 2, quasi(128)).run
        ys = series(model, length)
        return np.var(over_keys(lambda key: run(key, ys).value, 100))

    assert variance(16_000) / variance(2000) < 16  # it would be 64 if they degenerated


@pytest.mark.parametrize(
    "law, cdf",
    [
        (laws.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e).cdf),
        (laws.StudentT(1.5, 2, 3), stats.t(1.5, 2, 3).cdf),
        (laws.StudentT(np.inf), stats.norm.cdf),
        (npd.Laplace(1.0, 2.0), stats.laplace(1, 2).cdf),
        (npd.Normal(1.0, 2.0), stats.norm(1, 2).cdf),
        (laws.Bernoulli(0.3), stats.bernoulli(0.3).cdf),
        (laws.Categorical([0.2, 0, 0.8, 0]), lambda k: np.array([0.2, 0.2, 1])[k]),
    ],
)
def test_children_follow_their_law_closely(law, cdf):
    joint = laws.Joint({"x": law, "lag": laws.Deterministic(3)})
    lattice = Lattice(jnp.array([1, 2], jnp.uint32), 4000, jnp.float32)
    children = jax.jit(lambda: lattice.children(lambda parent: joint, jnp.zeros(4000), ""))()
    values, counts = np.unique(children["x"], return_counts=True)
    # Independent draws would miss by about 0.014.
    assert np.max(np.abs(np.cumsum(counts) / 4000 - cdf(values))) < 0.005
    assert np.all(children["lag"] == 3)


@pytest.mark.parametrize("size, bits", [(2, 1), (2, 5), (3, 4)])
def test_the_curve_visits_each_cell_from_a_neighbour(size, bits):
    places = hilbert_curve(size, bits)
    cells = np.stack(np.unravel_index(np.argsort(places), (2**bits,) * size), 1)
    assert sorted(places) == list(range(len(places)))
    assert np.all(np.abs(np.diff(cells, axis=0)).sum(1) == 1)


@pytest.mark.parametrize("size", [37, 1100])
@pytest.mark.parametrize("on_a_gpu", [False, True])
def test_the_order_is_a_stable_sort(size, on_a_gpu, request):
    if on_a_gpu:
        request.getfixturevalue("as_on_a_gpu")
    order = jax.jit(lambda keys: order_of(keys, 64))

    @seeded(20)
    @given(st.integers(1, 64), st.integers(0, 99))
    def check(bound, seed):
        keys = np.random.default_rng(seed).integers(bound, size=size, dtype=np.int32)
        np.testing.assert_array_equal(order(keys), np.argsort(keys, kind="stable"))

    check()


def test_estimators_choose_them_only_where_they_can():
    def chosen(model):
        return pj.recursive_ml(model).internals.engine.prepared(model, None).smoother

    def curved(size):
        methods = {"emission": lambda m, x, u: laws.Normal(x**2, 1)}
        return type("Curved", (pj.models.VectorLinearGaussian,), methods)(*[0.5 * np.eye(size)] * 4)

    four = curved(4)
    assert chosen(SV).quasi_random and chosen(curved(3)).quasi_random
    own = type("Own", (laws.Normal,), {"icdf": lambda self, uniform: uniform, "__module__": "mine"})
    others = (
        lambda x: laws.Gamma(2, 1 + x**2),
        lambda x: own(x, 1),
        lambda x: laws.Deterministic(x**2),
    )
    for model in four, *map(moving, others):
        assert not chosen(model).quasi_random and chosen(model).ess_threshold == 0.5
    assert pj.online_em(SV).internals.engine.prepared(SV, None).smoother.quasi_random


def test_a_proposal_serves_where_the_transition_has_no_inverse():
    class Guided(pj.models.LinearGaussian):
        def transition(self, x, u):
            return type("Own", (laws.Normal,), {})(self.a * x, self.state_var**0.5)

    model, exact = Guided(0.8, 0.16, 0.81), kalman.smooth(flat(LG), YS[:60]).log_likelihood
    found = over_keys(lambda key: pj.log_likelihood(key, model, YS[:60], quasi(proposal="guided")))
    assert_unbiased(found, exact)


@integration
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_online_em_follows_exact_online_em(dtype):
    ys, start = series(LG, 2000), [0.3, 1.0, 2.0]
    with jax.enable_x64(dtype == "float64"):
        result = pj.online_em(pj.models.LinearGaussian(*start), quasi()).run(KEY, ys)
    assert result.model.a.dtype == dtype
    np.testing.assert_allclose(flat(result.model), kalman.online_em(start, ys)[-1], atol=0.02)
