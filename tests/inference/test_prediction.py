"""One-step predictions and residuals, against Kalman's and a grid's."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import grid, kalman
from helpers import KEY, LG, VECTOR, changed, flat, series
from matplotlib.figure import Figure
from scipy import stats

import paris_jax as pj
from paris_jax.distributions import Categorical, Joint, Poisson, StudentT

YS = series(LG, 25, gaps=[0, 11])


class Foreign(pj.models.LinearGaussian):
    def emission(self, x, u):
        return Joint((dist.Normal(x, self.obs_var**0.5),))


@pytest.mark.parametrize(
    ("model", "ys", "proposal"),
    [
        (LG, YS, "auxiliary"),
        pytest.param(Foreign(0.8, 0.16, 0.81), (YS,), "bootstrap", marks=pytest.mark.integration),
    ],
)
def test_predictions_match_kalman(model, ys, proposal):
    exact = kalman.smooth(flat(LG), YS)
    mean = np.r_[0, 0.8 * exact.filter_mean[:-1]]
    variance = np.r_[0.16 / 0.36, 0.64 * exact.filter_var[:-1] + 0.16] + 0.81
    result = pj.predict(KEY, model, ys, num_particles=20_000, proposal=proposal)
    np.testing.assert_allclose(flat(result.mean), mean, atol=0.03)
    np.testing.assert_allclose(flat(result.variance), variance, atol=0.03)
    np.testing.assert_allclose(flat(result.residuals), (YS - mean) / variance**0.5, atol=0.04)
    densities = np.nan_to_num(stats.norm.logpdf(YS, mean, variance**0.5))
    np.testing.assert_allclose(result.log_density, densities, atol=0.04)


@pytest.mark.slow
def test_residuals_of_counts_are_standard_normal_and_within_their_step():
    model = pj.models.PoissonCounts(0, 0.8, 0.2)
    ys = series(model, 3000)
    result = pj.predict(KEY, model, ys, num_particles=1000)
    assert stats.kstest(result.residuals, "norm").pvalue > 1e-3
    chain = grid.autoregression(0.8, 0.2, lambda x: stats.poisson.logpmf(np.c_[ys], np.exp(x)), 81)
    before = np.vstack([chain.initial, chain.filter()[1][:-1] @ chain.transition])
    low, high = (
        np.sum(before * stats.poisson.cdf(np.c_[k], np.exp(chain.states)), 1) for k in (ys - 1, ys)
    )
    shares = stats.norm.cdf(result.residuals)
    assert np.all((low - 0.04 < shares) & (shares < high + 0.04))
    for kind in ("time", "quantiles", "correlation"):
        drawn = pj.plot.residuals(result, ax=Figure().subplots(), kind=kind).lines[0].get_ydata()
        assert np.std(drawn) == pytest.approx(3000**-0.5 if kind == "correlation" else 1, rel=0.4)


@pytest.mark.integration
def test_a_missing_coordinate_has_no_residual_and_the_rest_are_standard():
    ys = changed(series(VECTOR, 1000), (5, 1), np.nan)
    residuals = pj.predict(KEY, VECTOR, ys).residuals
    np.testing.assert_array_equal(np.isnan(residuals), np.isnan(ys))
    np.testing.assert_allclose(np.nanstd(residuals, axis=0), 1, atol=0.08)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (Poisson(0.5), stats.poisson(0.5)),
        (Poisson(900), stats.poisson(900)),
        (Poisson(3e6), stats.poisson(3e6)),
        (StudentT(3, 1, 2), stats.t(3, 1, 2)),
        (StudentT(1e5), stats.t(1e5)),
        (Categorical([0.2, 0.5, 0.3]), stats.rv_discrete(values=([0, 1, 2], [0.2, 0.5, 0.3]))),
    ],
)
def test_the_moments_and_tails_of_a_law(law, exact):
    ys = np.float32(exact.ppf([1e-6, 0.3, 0.6, 1 - 1e-6]))
    ours = jax.jit(jax.vmap(lambda y: law.marginals(y, KEY)))(ys)
    np.testing.assert_allclose([ours.mean[0], ours.variance[0]], exact.stats(), rtol=1e-4)
    np.testing.assert_allclose(ours.above, exact.sf(ys), rtol=0.01, atol=1e-12)
    np.testing.assert_allclose(ours.below + ours.at, exact.cdf(ys), rtol=0.01)
