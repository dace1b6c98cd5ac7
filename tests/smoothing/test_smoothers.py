"""Smoothed sums and likelihoods, against the Kalman smoother and a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import grid, kalman
from helpers import LG, SV, assert_unbiased, flat, over_keys, series

import paris_jax as pj

YS = series(LG, 25, gaps=[0, 11, 12])
EXACT = kalman.smooth(flat(LG), YS)
SMOOTHERS = {
    "accept-reject": pj.PaRIS(1500),
    "fresh draws": pj.PaRIS(1500, reuse_ancestor=False, resampling="multinomial"),
    "Metropolis": pj.PaRIS(1500, backward=pj.Metropolis(), resampling="stratified"),
    "many draws": pj.PaRIS(800, 10, backward=pj.Metropolis()),
    "FFBSm": pj.FFBSm(400, resampling="residual"),
    "path space, never resampling": pj.PathSpace(20_000, ess_threshold=0),
    "guided, adaptive": pj.PaRIS(1500, proposal="guided", ess_threshold=0.5),
    "auxiliary": pj.PaRIS(1500, backward=pj.Metropolis(), proposal="auxiliary"),
}


SLOW = {"fresh draws", "many draws", "guided, adaptive", "FFBSm"}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in SMOOTHERS]
)
def test_sums_and_likelihood_match_kalman(name):
    previous = np.nan_to_num(np.roll(YS, 1))

    def terms(x_prev, x, y, u):
        return jnp.stack([x_prev * u, x_prev * x, x * y])

    runs = over_keys(lambda key: pj.smooth(key, LG, YS, terms, SMOOTHERS[name], inputs=previous))
    m = EXACT.mean
    sums = [
        m[:-1] @ previous[1:],
        np.sum(m[:-1] * m[1:] + EXACT.lag_cov),
        np.nansum(m[1:] * YS[1:]),
    ]
    assert_unbiased(runs.value, np.array(sums))
    assert_unbiased(runs.log_likelihood, EXACT.log_likelihood)


@pytest.mark.integration
def test_volatility_matches_the_grid_in_float64():
    ys = series(SV, 30)
    chain = grid.volatility(flat(SV), ys)
    with jax.enable_x64():
        model = pj.models.StochasticVolatility(0.8, 0.1, 1)
        runs = over_keys(
            lambda key: pj.smooth(key, model, ys, lambda a, b, y, u: a * y**2, pj.PaRIS(1500))
        )
    assert runs.value.dtype == np.float64
    assert_unbiased(runs.value, chain.smoothed_sum(lambda a, b, t: a * ys[t] ** 2))
    assert_unbiased(runs.log_likelihood, chain.filter()[0])
