"""Filtered moments, forecasts and smoothed paths, against Kalman's."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, LG, assert_unbiased, flat, over_keys, series
from scipy import signal, stats

import paris_jax as pj

YS = series(LG, 25, gaps=[0, 11, 12])
EXACT = kalman.smooth(flat(LG), YS)


def test_filter_and_forecast_match_kalman():
    def run(key):
        filtered = pj.filter(key, LG, YS, num_particles=2000)
        _, ys = pj.forecast(jax.random.fold_in(key, 1), filtered.state, 2)
        return filtered.mean, filtered.variance, ys[:, 1].mean(), ys[:, 1].var(ddof=1)

    ahead = kalman.smooth(flat(LG), [*YS, np.nan, np.nan])
    exact = EXACT.filter_mean, EXACT.filter_var, ahead.mean[-1], ahead.var[-1] + 0.81
    for runs, value in zip(over_keys(run), exact, strict=True):
        assert_unbiased(runs, value)


@pytest.mark.parametrize("backward", [None, pj.Metropolis()])
def test_paths_match_the_kalman_smoother(backward):
    paths = over_keys(
        lambda key: pj.sample_paths(key, LG, YS, 300, num_particles=1500, backward=backward)
    )
    assert paths.shape == (32, 300, 25)
    errors = np.asarray(paths) - EXACT.mean
    assert_unbiased(errors.mean(axis=1), 0)
    assert_unbiased((errors[..., 1:] * errors[..., :-1]).mean(axis=1), EXACT.lag_cov)


class TestUnderTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_shapes_and_values_do_not_depend_on_jit(self):
        def run(key, ys):
            filtered = pj.filter(key, LG, ys, num_particles=2000)
            return filtered, pj.forecast(key, filtered.state, 3, num_paths=7)

        filtered, future = self.variant(run)(KEY, YS)
        chex.assert_shape([filtered.mean, filtered.variance, filtered.ess], (25,))
        chex.assert_shape(future, (7, 3))
        chex.assert_type([filtered.mean, filtered.log_likelihood], jnp.float32)
        chex.assert_trees_all_close(filtered.mean, EXACT.filter_mean, atol=0.1)


class Pushed(pj.models.LinearGaussian):
    def transition(self, x, u):
        return super().transition(x + u / self.a, u)


@pytest.mark.integration
def test_paths_take_the_input_of_the_step_that_they_enter():
    pushes = np.float32(np.arange(25) % 2)
    drift = signal.lfilter([1], [1, -0.8], pushes)
    paths = over_keys(
        lambda key: pj.sample_paths(
            key, Pushed(0.8, 0.16, 0.81), YS + drift, 100, num_particles=1500, inputs=pushes
        )
    )
    assert_unbiased(paths.mean(axis=1), EXACT.mean + drift)


@pytest.mark.parametrize(
    ("call", "mean", "variance"),
    [(pj.filter, EXACT.filter_mean, EXACT.filter_var), (pj.smooth_states, EXACT.mean, EXACT.var)],
    ids=["filtered", "smoothed"],
)
@pytest.mark.integration
def test_a_function_of_the_state_and_its_quantiles(call, mean, variance):
    options = {"num_particles": 4000, "quantiles": (0.1, 0.5)}
    result = call(KEY, LG, YS, function=lambda x: {"high": x > 0.2, "size": jnp.exp(x)}, **options)
    law = stats.norm(mean, variance**0.5)
    np.testing.assert_allclose(result.mean["high"], law.sf(0.2), atol=0.06)
    np.testing.assert_allclose(
        np.log(result.quantiles["size"]).T, law.ppf([[0.1], [0.5]]), atol=0.12
    )
