"""Results as tables, and the dates of forecasts."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from exact import live
from helpers import CHAIN, KEY, LG, VECTOR, series
from scipy import stats

import paris_jax as pj
from paris_jax._data.future import check_follows, following

DAYS = pd.date_range("2024-01-01", periods=210, name="day")
YS = pd.Series(series(LG, 200), DAYS[:200])
HOURS = pd.date_range("2024-03-04", periods=24 * 40, freq="h", tz="Europe/Paris")
CALENDARS = {
    "days": DAYS,
    "month ends": pd.date_range("2001-01-31", periods=50, freq="ME"),
    "the middle of months": pd.date_range("2001", periods=50, freq="MS") + pd.Timedelta(days=14),
    "quarters": pd.period_range("2001Q1", periods=50, freq="Q"),
    "years": pd.Index(np.arange(1950, 2000), name="year"),
    "seconds": pd.Index(np.arange(50) / 4),
    "business days with a holiday": pd.bdate_range("2024-01-01", periods=100).delete(17),
    "hours through summer time": HOURS,
    "opening hours": HOURS[(HOURS.hour > 8) & (HOURS.hour < 17) & (HOURS.day_of_week < 5)],
}


def test_results_are_on_the_dates_of_their_data():
    filtered, prediction = pj.filter(KEY, LG, YS, quantiles=[0.1]), pj.predict(KEY, LG, YS)
    expected = {"mean": filtered.mean, "variance": filtered.variance}
    expected = pd.DataFrame(expected | {"quantile 0.1": filtered.quantiles[:, 0]}, YS.index)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(filtered)).to_frame(), expected)
    assert prediction.to_frame()["residuals"].equals(pd.Series(prediction.residuals, YS.index))
    assert jax.tree.structure(filtered) == jax.tree.structure(jax.tree.map(np.asarray, filtered))
    assert jax.tree.structure(prediction) == jax.tree.structure(pj.predict(KEY, LG, YS.to_numpy()))


def test_the_smoothed_covariances_are_those_of_the_joint_law():
    model = pj.models.VectorLinearGaussian(0 * VECTOR.A, VECTOR.Q, VECTOR.C, VECTOR.R)
    table = pd.DataFrame(series(model, 20), DAYS[:20], ["north", "south"])
    states = pj.smooth_states(KEY, model, table)
    exact = np.linalg.inv(np.linalg.inv(model.Q) + model.C.T @ np.linalg.solve(model.R, model.C))
    np.testing.assert_allclose(states.covariance, np.tile(exact, (20, 1, 1)), atol=1e-5)
    np.testing.assert_array_equal(states.to_frame()["mean"].loc[DAYS[:20]], states.mean)
    weights = jax.numpy.log(np.array([0.5, 0.3, 0.2]))
    particles = pj.Particles(states.mean[:3], weights)
    expected = np.cov(states.mean[:3].T, aweights=np.exp(weights), ddof=0)
    np.testing.assert_allclose(particles.covariance(), expected, atol=1e-6)


@pytest.mark.integration
def test_columns_panels_and_thinned_rows_keep_their_labels():
    table = pd.DataFrame(series(VECTOR, 20), DAYS[:20], ["north", "south"])
    assert list(pj.predict(KEY, VECTOR, table).to_frame()["mean"]) == ["north", "south"]
    assert pj.filter(KEY, LG, pj.Panel(table)).to_frame().loc["south"].index.equals(table.index)
    thinned, chunks = pj.online_filter(LG, record_every=50), [YS[:70], YS[70:]]
    for result in thinned.run(KEY, YS), pj.stream(thinned, KEY, chunks, progress=False):
        assert result.to_frame().index.equals(DAYS[49:200:50])
    result = pj.stream(pj.online_em(LG), KEY, chunks, predictions=True, progress=False)
    assert result.predictions.to_frame().index.equals(YS.index)
    assert result.to_frame().std_error.isna().all()


@pytest.mark.integration
def test_an_estimators_table_is_like_a_fits():
    ys = series(pj.models.LinearGaussian(0.8, 1, 0.5), 3000)
    ours = pj.recursive_ml(LG).run(KEY, ys).to_frame()
    pd.testing.assert_frame_equal(ours, pj.fit(KEY, LG, ys, progress=False).to_frame(), rtol=0.25)


@pytest.mark.parametrize("calendar", CALENDARS.values(), ids=CALENDARS)
@pytest.mark.parametrize("count", [12, 13, 14, 15, 16])
def test_a_forecast_goes_on_with_the_calendar(calendar, count):
    past, future = type(calendar)(list(calendar[:-count]), name=calendar.name), calendar[-count:]
    assert following(past, len(past), count).equals(future)
    check_follows(past, future)
    skipped = 5 if calendar is not CALENDARS["opening hours"] else 0
    for wrong in calendar[-count - 1 :], *[future[skipped:]] * bool(skipped):
        with pytest.raises(ValueError, match="the steps that come next"):
            check_follows(past, wrong)


def test_a_forecast_frame_is_exact_and_refuses_inputs_a_week_late():
    ys, us, _ = live.drifting_plant(0, 210)
    ys, us = pd.Series(ys, DAYS), pd.Series(us, DAYS)
    fit = pj.fit(KEY, live.Plant(1.0), ys[:200], inputs=us[:200], progress=False)
    state = pj.filter(KEY, fit.model, ys[:200], inputs=us[:200]).state
    for call in (
        lambda inputs: fit.forecast_frame(KEY, 3, inputs=inputs),
        lambda inputs: fit.forecast(KEY, 3, inputs=inputs),
        lambda inputs: pj.forecast(KEY, state, 3, inputs=inputs),
    ):
        with pytest.raises(ValueError, match="begins at 2024-07-26"):
            call(us[207:])
    frame, m = fit.forecast_frame(KEY, 3, inputs=us[207:].to_numpy()), fit.model
    mean, variance, expected = state.particles.mean(), state.particles.variance(), []
    for u in us[207:]:
        mean, variance = m.pole * mean + m.gain * u, m.pole**2 * variance + m.disturbance**2
        expected.append([mean, *stats.norm.interval(0.95, mean, np.sqrt(variance + m.noise**2))])
    np.testing.assert_allclose(frame, expected, atol=1e-4)
    assert frame.index.equals(DAYS[200:203]) and list(frame) == ["mean", "low", "high"]


@pytest.mark.integration
def test_the_band_of_a_finite_model_is_that_of_its_mixture():
    ys = series(CHAIN, 300)
    fit = pj.fit(KEY, CHAIN, ys, progress=False)
    m, frame = fit.model, fit.forecast_frame(KEY, 1, level=0.8)
    weights = pj.filter(KEY, m, ys).state.particles.weights @ m.transition_matrix
    chances = [weights @ stats.norm.cdf(y, m.means, m.variances**0.5) for y in frame.iloc[0, 1:]]
    np.testing.assert_allclose(chances, [0.1, 0.9], atol=1e-4)
    assert frame.index[0] == 300


def test_inputs_of_another_frequency_are_refused():
    months = pd.date_range("2020", periods=48, freq="MS")
    for past, future in (months, DAYS[:3]), (DAYS[:100], DAYS[100::7]):
        with pytest.raises(ValueError, match="frequency"):
            check_follows(past, future)


def test_a_short_piece_of_data_may_be_followed_by_a_weekend():
    days = pd.bdate_range("2024-01-02", periods=12)
    check_follows(days[:4], days[4:])
    with pytest.raises(ValueError, match="come next"):
        check_follows(days[:4], days[9:])
