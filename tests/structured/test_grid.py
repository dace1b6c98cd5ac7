"""`Grid`, against Kalman's filter and a fixed grid in NumPy."""

import jax
import numpy as np
import pytest
from exact import grid, kalman
from helpers import KEY, LG, SV, VECTOR, changed, flat, seeded, series
from hypothesis import given
from hypothesis import strategies as st

import paris_jax as pj

GRID = pj.Grid()


@seeded(10)
@given(st.floats(-1, 1), st.floats(-2, 2), st.floats(-4, 1), st.integers(0, 29))
def test_the_likelihood_is_kalman_s_at_any_scale(a, log_variance, log_ratio, gap):
    parameters = np.float32([0.95 * a, 10**log_variance, 10 ** (log_variance + log_ratio)])
    ys = series(model := pj.models.LinearGaussian(*parameters), 30, gaps=[gap])
    exact = kalman.smooth(parameters.astype(float), ys).log_likelihood
    assert pj.log_likelihood(KEY, model, ys, GRID) == pytest.approx(exact, abs=2e-3)


def test_it_follows_a_state_that_wanders_off():
    model, ys = pj.models.LinearGaussian(1, 1, 1), np.arange(300, dtype=np.float32)
    ours, exact = (
        pj.filter(KEY, model, ys, smoother=a, quantiles=[0.1]) for a in (GRID, pj.Exact())
    )
    assert ours.log_likelihood == pytest.approx(float(exact.log_likelihood), abs=0.01)
    np.testing.assert_allclose(ours.quantiles, exact.quantiles, atol=0.01)


@pytest.mark.integration
def test_states_predictions_sums_and_score_are_kalman_s():
    ys = series(LG, 40, gaps=[0, 9])

    def everything(smoother):
        states, ahead = (f(KEY, LG, ys, smoother=smoother) for f in (pj.smooth_states, pj.predict))
        total = pj.smooth(KEY, LG, ys, lambda x_prev, x, y, u: x_prev * x, smoother).value
        score = jax.grad(lambda model: pj.log_likelihood(KEY, model, ys, smoother))(LG)
        return flat([states.mean, states.variance, ahead.variance, ahead.residuals, total, score])

    np.testing.assert_allclose(everything(GRID), everything(pj.Exact()), atol=2e-3)


@pytest.mark.integration
def test_volatility_across_a_crash():
    ys = changed(series(SV, 200), 100, 12)
    exact = grid.volatility(flat(SV), ys, 601).filter()[0]
    assert pj.log_likelihood(KEY, SV, ys, GRID) == pytest.approx(exact, abs=2e-3)


@pytest.mark.integration
def test_too_few_points_are_reported_and_more_cure_it():
    model = pj.models.LinearGaussian(0.999, 1e-3, 4)
    ys = series(model, 50)
    with pytest.warns(pj.StatusWarning, match="raise num_points"):
        pj.filter(KEY, model, ys, smoother=pj.Grid(30))
    exact = kalman.smooth(flat(model), ys).log_likelihood
    assert pj.log_likelihood(KEY, model, ys, pj.Grid(500)) == pytest.approx(exact, abs=2e-3)


@pytest.mark.integration
def test_a_break_that_pulls_the_past_off_its_nodes_is_reported_and_more_cure_it():
    model, ys = pj.models.LinearGaussian(1, 0.09, 1), np.repeat([0.0, 12.0], 15)
    with pytest.warns(pj.StatusWarning, match="raise num_points"):
        pj.filter(KEY, model, ys, smoother=GRID)
    exact = kalman.smooth(flat(model), ys).log_likelihood
    assert pj.log_likelihood(KEY, model, ys, pj.Grid(1000)) == pytest.approx(exact, abs=2e-3)


def test_a_vector_state_is_refused():
    with pytest.raises(ValueError, match=r"not one real number. Use pj.PaRIS"):
        pj.filter(KEY, VECTOR, series(VECTOR, 5), smoother=GRID)
