"""Predictions as they were made."""

import jax
import numpy as np
import pytest
from helpers import KEY, LG, changed, flat, series

import paris_jax as pj

YS, START = series(LG, 300, gaps=[7, 150]), pj.models.LinearGaussian(0.2, 2, 2)
ESTIMATORS = [
    pj.online_em(START, pj.Exact(), predictions=True, record_every=1),
    pytest.param(pj.recursive_ml(START, predictions=True), marks=pytest.mark.integration),
    pytest.param(pj.block_online_em(START, predictions=True), marks=pytest.mark.integration),
]


def rows(result):
    made, states = result.predictions, result.filtered
    return np.c_[made.mean, made.variance, made.log_density, states.mean, states.variance]


def test_they_are_kalmans_under_the_estimate_of_each_moment():
    result, expected = ESTIMATORS[0].run(KEY, YS), []
    mean, variance = 0.0, 2 / (1 - 0.2**2)
    models = np.vstack([flat(START), np.transpose(jax.tree.leaves(result.history))])
    for t, (y, (a, q, r)) in enumerate(zip(YS, models, strict=False)):
        mean, variance = (a * mean, a**2 * variance + q) if t else (mean, variance)
        made, error = (mean, variance + r), np.nan_to_num(y - mean)
        log_density = -(error**2 / made[1] + np.log(2 * np.pi * made[1])) / 2
        gain = variance / made[1] * np.isfinite(y)
        mean, variance = mean + gain * error, (1 - gain) * variance
        expected.append((*made, log_density * np.isfinite(y), mean, variance))
    np.testing.assert_allclose(rows(result), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_no_row_depends_on_a_later_observation(estimator):
    whole = rows(estimator.run(KEY, YS))
    for t in (63, 127, 128, 200):
        other = rows(estimator.run(KEY, changed(YS, slice(t, None), 5 + YS[t:])))
        np.testing.assert_array_equal(other[:t], whole[:t])
        np.testing.assert_array_equal(other[t, :2], whole[t, :2])
        assert other[t, 2] != whole[t, 2]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_step_and_a_stream_give_the_same_rows(estimator):
    whole = rows(estimator.run(KEY, YS))
    streamed = pj.stream(estimator, KEY, np.split(YS[:290], [1, 90]), max_history=9, progress=False)
    np.testing.assert_allclose(rows(streamed), whole[:290], rtol=1e-3, atol=1e-4)
    made = estimator.step(streamed.state, YS[290])[1].prediction
    np.testing.assert_allclose([made.mean, made.variance, made.log_density], whole[290, :3], 1e-3)


@pytest.mark.integration
def test_they_have_every_step_of_the_last_pass():
    estimator = pj.batch_em(START, pj.Exact(), predictions=True, record_every=100)
    result = jax.jit(lambda ys: estimator.run(KEY, ys, passes=3))(YS)
    expected = pj.predict(KEY, estimator.run(KEY, YS, passes=2).model, YS)
    np.testing.assert_allclose(result.predictions.mean, expected.mean, atol=1e-4)


@pytest.mark.integration
def test_they_are_kept_only_on_request():
    estimator = pj.online_em(START, pj.Exact())
    result = estimator.run(KEY, YS)
    with pytest.raises(AttributeError, match="predictions=True"):
        _ = result.predictions
    assert estimator.step(result.state, 0.1)[1].prediction is None
    assert estimator.step(result.state, 0.1, predictions=True)[1].prediction.variance > 0
    streamed = pj.stream(estimator, KEY, [YS], predictions=True, progress=False)
    np.testing.assert_allclose(rows(streamed), rows(ESTIMATORS[0].run(KEY, YS)), 1e-3, 1e-4)
