"""`Grid`, against Kalman's filter and a fixed grid in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import grid, kalman
from helpers import KEY, LG, SV, VECTOR, changed, flat, seeded, series, with_methods
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import paris_jax as pj
from paris_jax.distributions import Normal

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
    model, ys = pj.models.LinearGaussian(0.99, 0.09, 1), np.repeat([0.0, 12.0], 15)
    with pytest.warns(pj.StatusWarning, match="raise num_points"):
        pj.filter(KEY, model, ys, smoother=GRID)
    exact = kalman.smooth(flat(model), ys).log_likelihood
    assert pj.log_likelihood(KEY, model, ys, pj.Grid(1000)) == pytest.approx(exact, abs=2e-3)


def test_a_vector_state_is_refused():
    with pytest.raises(ValueError, match=r"not one real number. Use pj.PaRIS"):
        pj.filter(KEY, VECTOR, series(VECTOR, 5), smoother=GRID)


@pytest.mark.integration
def test_a_dropped_mode_that_comes_back_is_reported_and_more_points_cure_it():
    model = with_methods(
        initial=lambda m, u: Normal(0.0, 2.0),
        transition=lambda m, x, u: Normal(x, 0.1),
        emission=lambda m, x, u: Normal(jnp.array([x**2, x]), jnp.array([1.5, 3.0])),
    )
    ys, xs = np.c_[np.full(70, 9.0), np.repeat([3.0, -3.0], [20, 50])], np.linspace(-6, 6, 601)
    weights, moves, exact = (
        stats.norm.pdf(xs, 0, 2) / 50,
        stats.norm.pdf(xs, xs[:, None], 0.1) / 50,
        0,
    )
    for y in ys:
        weights = weights * stats.norm.pdf(y[0], xs**2, 1.5) * stats.norm.pdf(y[1], xs, 3)
        weights, exact = weights / weights.sum() @ moves, exact + np.log(weights.sum())
    with pytest.warns(pj.StatusWarning, match="come back: raise num_points"):
        found = pj.filter(KEY, model, ys, smoother=GRID)
    assert found.log_likelihood_error == pytest.approx(exact - float(found.log_likelihood), rel=0.3)
    assert pj.filter(KEY, model, ys[:24], smoother=GRID).status.ok
    assert pj.log_likelihood(KEY, model, ys, pj.Grid(400)) == pytest.approx(exact, abs=0.01)
