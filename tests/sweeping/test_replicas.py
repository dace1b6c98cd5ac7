"""The Monte Carlo error of a log-likelihood covers the exact value, or the status objects."""

import numpy as np
import pytest
from error_bars import Seasons, stock_returns
from exact import kalman
from helpers import KEY, LG, flat, over_keys, series

import paris_jax as pj


def test_the_error_has_the_right_size_and_covers():
    ys = series(LG, 200, gaps=[0, 70])
    runs = over_keys(lambda key: pj.filter(key, LG, ys, num_particles=200), 200)
    misses = runs.log_likelihood - kalman.smooth(flat(LG), ys).log_likelihood
    assert np.all(runs.status.ok)
    assert np.median(runs.log_likelihood_error) == pytest.approx(
        np.mean(misses**2) ** 0.5, rel=0.25
    )
    assert np.mean(np.abs(misses) < 2 * runs.log_likelihood_error) > 0.88


@pytest.mark.integration
def test_states_that_hardly_move_are_reported():
    model = Seasons(noise=0.001, period=12)
    ys = series(model, 120)
    assert np.all(
        over_keys(lambda key: pj.filter(key, model, ys, num_particles=500)).status.unreliable > 0
    )


@pytest.mark.integration
def test_log_likelihood_warns_of_them():
    model = Seasons(noise=0.001, period=12)
    with pytest.warns(pj.StatusWarning, match="unreliable"):
        pj.log_likelihood(KEY, model, series(model, 120), pj.PaRIS())


@pytest.mark.slow
def test_more_particles_cure_a_few_such_states():
    model = Seasons(noise=0.001, period=4)
    ys = series(model, 120)
    with pytest.warns(pj.StatusWarning, match="Raise num_particles"):
        pj.filter(KEY, model, ys, num_particles=100)
    result = pj.filter(KEY, model, ys, num_particles=100_000)
    assert abs(result.log_likelihood - model.exact(ys)) < 3 * result.log_likelihood_error < 6


@pytest.mark.slow
@pytest.mark.parametrize("parameters", [(0.9836, 0.0336, 0.822), (0.5, 0.64, 1)])
def test_the_sp_500_raises_no_alarm(parameters):
    model, ys = pj.models.StochasticVolatility(*parameters), stock_returns()
    assert not np.any(over_keys(lambda key: pj.filter(key, model, ys), 50).status.unreliable)


@pytest.mark.slow
def test_fit_does_not_converge_on_such_states():
    model = Seasons(noise=0.001, period=12)
    with pytest.warns(pj.StatusWarning, match="unreliable"):
        pj.fit(
            KEY, model, series(model, 120), frozen="noise", smoother=pj.PaRIS(1000), progress=False
        )
