"""Trouble is counted, and the run goes on."""

import jax
import numpy as np
import pytest
from helpers import KEY, SV, assert_unbiased, changed, flat, series, with_methods

import paris_jax as pj
from paris_jax.distributions import Normal

ESTIMATOR = pj.online_em(SV, pj.PaRIS(100), burn_in=20)
RUN = jax.jit(ESTIMATOR.run)
YS = series(SV, 200)


@pytest.mark.parametrize(
    ("ys", "cause", "first"),
    [
        (changed(YS, np.arange(200) % 20 < 2, 0), "repeats", -1),
        (np.ones(200, np.float32), "repeats", 0),
        (np.zeros(200, np.float32), "rejected_updates", 21),
        (changed(YS, slice(None), np.nan), "missing", 0),
        (changed(YS, 90, 1e6), "collapsed", 90),
        (changed(YS, 90, np.inf), "impossible", 90),
    ],
)
def test_trouble_is_counted_and_the_estimate_stays_valid(ys, cause, first):
    result = RUN(KEY, ys)
    assert np.all(np.isfinite(flat(result.history))) and np.all(flat(result.model)[1:] > 0)
    assert getattr(result.status, cause) > 0
    assert result.status.first_problem == first and result.status.ok == (first < 0)


def test_an_impossible_step_is_a_missing_one_and_spares_other_runs():
    batch = np.stack([changed(YS, 90, np.inf), changed(YS, 90, np.nan)])
    results = jax.jit(jax.vmap(ESTIMATOR.run, (None, 0)))(KEY, batch)
    np.testing.assert_allclose(*results.history.phi, rtol=1e-5)
    assert results.status.ok.tolist() == [False, True]


def test_a_negative_count_warns_with_its_index():
    with pytest.warns(pj.StatusWarning, match="index 2"):
        result = pj.filter(KEY, pj.models.PoissonCounts(0, 0.5, 1), [1, 0, -1, 2])
    assert result.status.impossible == 1 and np.isfinite(result.log_likelihood)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
@pytest.mark.integration
def test_the_scale_of_returns_does_not_matter(scale):
    def estimates(scale):
        model = pj.models.StochasticVolatility(0.8, 0.1, scale**2)
        run, ys = pj.online_em(model).run, YS * scale
        result = jax.vmap(run, (0, None))(jax.random.split(KEY, 24), ys).model
        return np.stack([result.phi, result.sigma2, result.beta2 / scale**2], axis=1)

    assert_unbiased(estimates(scale) - estimates(1), 0)


@pytest.mark.parametrize(
    ("methods", "named", "not_named"),
    [
        ({"emission": lambda m, x, u: Normal(0 * x, 0.0)}, "No state can explain", "particles"),
        ({"transition": lambda m, x, u: Normal(x, (-m.a) ** 0.5)}, "`transition` gave", "emission"),
        ({"emission": lambda m, x, u: Normal(x, (-m.a) ** 0.5)}, "`emission` gave", "transition"),
    ],
)
def test_the_message_names_the_one_cause_that_applies(methods, named, not_named):
    with pytest.warns(pj.StatusWarning, match=named) as caught:
        pj.filter(KEY, with_methods(**methods), [0.5, 1.0])
    assert not_named not in str(caught[0].message)
