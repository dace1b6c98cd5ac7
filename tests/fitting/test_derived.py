"""Functions of a fit, its forecasts, and its profiles at an edge."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from coverage_of_fit import Trend, coverage
from helpers import KEY
from scipy import optimize, signal, stats

import paris_jax as pj
from paris_jax.distributions import Normal


class Line(pj.StateSpaceModel):
    """A regression with errors of variance 1 + `extra`, so its likelihood is a known quadratic."""

    b: jnp.ndarray = pj.real(default=(0.0, 0.0))
    extra: float = pj.positive(default=1.0)

    def initial(self, u):
        return Normal(0.0, jnp.sqrt(self.extra))

    def transition(self, x, u):
        return self.initial(u)

    def emission(self, x, u):
        return Normal(x + u @ self.b, 1.0)


RNG = np.random.default_rng(0)
US = pd.DataFrame({"one": 1.0, "dose": RNG.normal(1, 1, 30)})
YS = US @ [1.0, 2.0] + 2**0.5 * RNG.normal(size=30)
OLS = sm.OLS(YS, US).fit()
B, COVARIANCE = OLS.params.to_numpy(), 2 * OLS.normalized_cov_params.to_numpy()


def fit(model, ys, **options):
    return pj.fit(KEY, model, ys, progress=False, **options)


@pytest.fixture(scope="module")
def line():
    return fit(Line(), YS, inputs=US, frozen="extra")


def test_a_linear_function_has_walds_interval(line):
    found = line.estimate(lambda m: {"each": m.b, "sum": m.b.sum()})
    np.testing.assert_allclose(found.standard_error["each"], np.sqrt(np.diag(COVARIANCE)), 1e-4)
    ends = [end["sum"] for end in found.interval(0.9)]
    np.testing.assert_allclose(
        ends, stats.norm.interval(0.9, B.sum(), COVARIANCE.sum() ** 0.5), 1e-4
    )


def test_a_ratio_has_fiellers_interval(line):
    def z(ratio):
        weights = np.array([1, -ratio])
        return abs(weights @ B) / np.sqrt(weights @ COVARIANCE @ weights) - stats.norm.ppf(0.975)

    found, value = line.estimate(lambda m: m.b[0] / m.b[1]), B[0] / B[1]
    assert found.value == pytest.approx(value, 1e-4)
    ends = [optimize.brentq(z, value, value + way) for way in (-50, 50)]
    np.testing.assert_allclose(found.interval(), ends, rtol=2e-3)


def test_an_interval_that_reaches_a_pole_is_unbounded(line):
    reach = stats.norm.ppf(0.975) * COVARIANCE[1, 1] ** 0.5
    found = line.estimate(lambda m: 1 / (m.b[1] - B[1] + reach / 2))
    np.testing.assert_allclose(found.interval(), (1 / (1.5 * reach), np.inf), rtol=1e-3)


def test_a_function_may_be_written_in_numpy(line):
    ends = stats.norm.interval(0.95, B[1], COVARIANCE[1, 1] ** 0.5)
    np.testing.assert_allclose(
        line.estimate(lambda m: np.exp(m.b[1])).interval(), np.exp(ends), 1e-4
    )
    with pytest.raises(TypeError, match="Return real numbers"):
        line.estimate(lambda m: m.b[0] > 0)


def test_a_forecast_includes_the_uncertainty_of_the_parameters(line):
    future = pd.DataFrame({"dose": [1.0, 12.0], "one": 1.0})
    ys, us = line.forecast(KEY, 2, num_paths=4000, inputs=future)[1], future[["one", "dose"]].values
    covariance = 2 * np.eye(2) + us @ COVARIANCE @ us.T
    assert np.all(np.abs(ys.mean(0) - us @ B) < 4 * np.sqrt(np.diag(covariance) / 4000))
    np.testing.assert_allclose(ys.var(0), np.diag(covariance), rtol=4 * (2 / 4000) ** 0.5)


@pytest.mark.parametrize("size", [0.9, 1.1], ids=["on the edge", "near it"])
def test_the_interval_of_a_faint_variance_ends_at_zero(size):
    ys = size * OLS.resid / np.sqrt(np.mean(OLS.resid**2))

    def deviance(extra):
        return 30 * (np.log(1 + extra) + size**2 / (1 + extra))

    best = max(size**2 - 1, 0)
    high = optimize.brentq(
        lambda a: deviance(a) - deviance(best) - stats.chi2.ppf(0.95, 1), best, 9
    )
    result = fit(Line(), ys, inputs=US, frozen="b")
    np.testing.assert_allclose(result.profile("extra").interval(), (0, high), rtol=0.02)
    assert np.isinf(result.estimate(lambda m: 1 + m.extra).standard_error) == (size < 1)


@pytest.mark.integration
@pytest.mark.parametrize("length", [50, 400])
def test_each_path_filters_the_state_under_its_own_parameters(length):
    """The level and the state are each uncertain, but their sum is not."""
    ys = 5 + signal.lfilter([1], [1, -0.98], np.random.default_rng(1).normal(size=length))
    result = fit(Trend((0.0,), 0.98), ys, inputs=np.ones((length, 1)), frozen=("a", "variance"))
    xs, future = result.forecast(KEY, 1, num_paths=2000, inputs=np.ones((1, 1)))
    assert xs.std() > 1.8 and future.std() == pytest.approx((1 + 0.09 + 0.08) ** 0.5, rel=0.07)


@pytest.mark.slow
def test_intervals_and_bands_cover_on_a_short_series():
    """Three standard errors of a share are 0.06, and the normal approximation costs some more."""
    short, longer = coverage(60, num_series=200), coverage(240, num_series=200)
    assert np.all(np.hstack([longer[a] for a in ("half-life", "ratio", "fit.forecast")]) > 0.85)
    assert 0.99 > short["fit.forecast"][-1] > short["pj.forecast"][-1] + 0.03


def test_a_fit_that_goes_on_keeps_the_names(line):
    again = fit(line, YS, inputs=US[["dose", "one"]])
    np.testing.assert_allclose(again.model.b, B, rtol=1e-4)


@pytest.mark.integration
def test_a_forecast_draws_a_faint_variance_on_its_own_scale():
    """There it is nearly normal, and cut off at zero."""
    size = 1.02
    result = fit(Line(), size * OLS.resid / np.std(OLS.resid), inputs=US, frozen="b")
    best, error = size**2 - 1, size**2 * (2 / 30) ** 0.5
    xs = result.forecast(KEY, 2, num_paths=4000, inputs=US[:2])[0]
    assert xs.var() == pytest.approx(stats.truncnorm.mean(-best / error, 99, best, error), rel=0.1)
