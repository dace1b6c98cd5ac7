"""Structural models, against statsmodels; and under counts, against a grid."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from exact import live
from helpers import KEY, flat, seeded, series
from hypothesis import given, strategies
from scipy import stats
from statsmodels.tsa.api import UnobservedComponents

import paris_jax as pj
from paris_jax.models import Autoregression, Regression, Seasonal, Structural, Trend

US = np.random.default_rng(0).normal(size=(410, 2))
TRUTH = Structural(
    {
        "trend": Trend(True, variance=0.05, slope_variance=1e-3),
        "cycle": Seasonal(4, variance=0.02),
        "errors": Autoregression(2, partials=[0.3, -0.7], variance=1.0),
        "inputs": Regression(2, coefficients=[1, -2]),
    },
    noise=0.3,
)


def rival(ys):
    options = {"freq_seasonal": [{"period": 4}], "autoregressive": 2, "use_exact_diffuse": True}
    return UnobservedComponents(ys.astype(float), "lltrend", exog=US[: len(ys)], **options)


def in_their_order(model):
    trend, cycle, errors, inputs = map(model.parts.get, ("trend", "cycle", "errors", "inputs"))
    variances = model.noise, trend.variance, trend.slope_variance, cycle.variance, errors.variance
    return flat((variances, errors.coefficients, inputs.coefficients))


def test_the_smoothed_components_are_those_of_statsmodels():
    ys = 100 + series(TRUTH, 60, gaps=[20, 21], inputs=US[:60])
    exact = rival(ys).smooth(in_their_order(TRUTH))
    found = pj.smooth_states(KEY, TRUTH, ys, inputs=US[:60], function=TRUTH.components)
    theirs = {"trend": exact.level, "cycle": exact.freq_seasonal[0], "errors": exact.autoregressive}
    for name, component in theirs.items():
        np.testing.assert_allclose(found.mean[name], component.smoothed, atol=2e-3)
    np.testing.assert_allclose(found.variance["trend"][9:], exact.level.smoothed_cov[9:], 1e-2)


@pytest.mark.integration
def test_estimates_and_forecasts_are_those_of_statsmodels():
    ys = series(TRUTH, 400, inputs=US[:400])
    parts = {"trend": Trend(True), "cycle": Seasonal(4), "errors": Autoregression(2)}
    start = Structural(parts | {"inputs": Regression(2)})
    found = pj.fit(KEY, start, ys, inputs=US[:400], progress=False)
    with warnings.catch_warnings(action="ignore"):
        best = rival(ys).fit(in_their_order(TRUTH), disp=False, maxiter=500)
        exact = rival(ys).smooth(in_their_order(found.model))
    assert found.converged and exact.llf > best.llf - 0.02
    expected = exact.get_forecast(10, exog=US[400:]).summary_frame(alpha=0.1)
    frame = found.forecast_frame(KEY, 10, inputs=US[400:], level=0.9)
    np.testing.assert_allclose(frame, expected.drop(columns="mean_se"), atol=5e-3)


@pytest.mark.integration
def test_cycles_may_share_a_harmonic():
    """Two that share their only one are one cycle, with the sum of their variances."""
    ys = series(Structural({"a": Seasonal(5, 1, variance=0.1)}), 80)

    def gain(*names):
        models = [
            Structural({name: Seasonal(5, 1, variance=size / len(names)) for name in names})
            for size in (0.1, 2.0)
        ]
        return np.diff([pj.filter(KEY, model, ys).log_likelihood for model in models])

    np.testing.assert_allclose(gain("a", "b"), gain("a"), atol=0.01)
    parts = {name: Seasonal(5, 1, variance=0.05) for name in "ab"}
    two, one = (
        pj.predict(KEY, Structural(a), ys) for a in (parts, {"a": Seasonal(5, 1, variance=0.1)})
    )
    np.testing.assert_allclose(two.variance[5:], one.variance[5:], rtol=1e-3)


@seeded(20)
@given(strategies.lists(strategies.floats(-0.875, 0.875), min_size=1, max_size=4))
def test_an_autoregression_is_stationary(partials):
    coefficients = Autoregression(len(partials), partials=partials).coefficients
    assert np.all(np.abs(np.roots([1, *-np.asarray(coefficients, float)])) < 1)
    np.testing.assert_allclose(coefficients[-1], partials[-1], atol=1e-6)


def test_the_filter_of_counts_is_near_that_of_a_grid():
    ys = np.r_[9, live.weekly_counts(0, 200, 5)[0], np.nan, 4]
    model, xs = live.Counts({"level": Trend(variance=0.05)}), np.linspace(-4, 6, 1001)
    moves, weights, means, total = stats.norm.pdf(xs[:, None], xs, 0.05**0.5) / 100, 1, [], []
    for t, y in enumerate(ys):
        weights = (moves @ weights if t else 1) * (
            1 if y != y else stats.poisson.pmf(y, np.exp(xs))
        )
        total.append(np.log(weights.sum()))
        means.append((weights := weights / weights.sum()) @ xs)
    found = pj.online_filter(model, predictions=True).run(KEY, ys)
    assert model.noise is None and found.status.ok
    # The filter's own deviation is ten times this.
    np.testing.assert_allclose(found.mean[:, 0], means, atol=0.03)
    np.testing.assert_allclose(found.predictions.log_density[1:].sum(), sum(total[1:]), atol=0.5)


@pytest.mark.integration
def test_one_pass_under_counts_ends_at_the_fit():
    ys, us = live.weekly_counts(0, 2000, 3)
    start = live.Counts({"level": Trend(), "week": Seasonal(7, 1), "price": Regression(1)})
    result = pj.recursive_ml(start, frozen="noise").run(KEY, ys, inputs=us)
    best = pj.fit(KEY, start, ys, inputs=us, progress=False)
    losses = [
        pj.filter(KEY, a, ys, inputs=us).log_likelihood for a in (result.averaged, best.model)
    ]
    assert result.settled and best.converged and abs(np.diff(losses)) < 1
    frame = best.forecast_frame(KEY, 7, inputs=us[:7])
    assert 0.5 < frame["mean"].mean() / ys[-70:].mean() < 2


@pytest.mark.integration
def test_an_emission_that_reads_more_than_the_signal_is_reported():
    class Askew(Structural):
        def emission(self, x, u):
            return pj.distributions.Poisson(jnp.exp(self.components(x)["level"]))

    class Mended(Askew):
        def signal(self, x, u):
            return self.components(x)["level"]

    parts, ys = {"level": Trend(), "week": Seasonal(7, 1)}, live.weekly_counts(0, 50, 3)[0]
    with pytest.warns(pj.StatusWarning, match="Override `signal`"):
        pj.filter(KEY, Askew(parts), ys)
    assert pj.filter(KEY, Mended(parts), ys).status.ok


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Seasonal(1), "at least 2"),
        (lambda: Seasonal(7, 4), "at most 3"),
        (lambda: Autoregression(0), "at least 1"),
        (lambda: Trend(0.1), "True or False"),
        (lambda: Structural({"a": Trend(variance=-1.0)}), "positive"),
        (lambda: Structural([Trend()]), "Pass a dict"),
        (lambda: Structural({"a": Regression(1)}), "Add a Trend"),
        (lambda: Structural({"a": Trend(), "b": Regression(1), "c": Regression(1)}), "Give one"),
        (lambda: pj.filter(KEY, TRUTH, np.zeros(5)), "a column for each"),
    ],
)
def test_bad_parts_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
