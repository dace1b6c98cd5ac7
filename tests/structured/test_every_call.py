"""Estimators, streams and checkpoints take each smoother, and give what `Exact` does."""

import numpy as np
import pytest
from exact import switching
from helpers import KEY, LG, assert_identical, flat, series

import paris_jax as pj

YS = series(LG, 300, gaps=[5, 100])
START = pj.models.LinearGaussian(0.5, 0.5, 0.5)
SMOOTHERS = [pj.ExtendedKalman(), pj.UnscentedKalman(), pj.Grid(60), pj.RaoBlackwellised(2)]


@pytest.mark.integration
@pytest.mark.parametrize("smoother", SMOOTHERS, ids=lambda a: type(a).__name__)
@pytest.mark.parametrize("make", [pj.online_em, pj.recursive_ml])
def test_an_estimate_is_the_exact_one_across_a_checkpoint(make, smoother, tmp_path):
    options = {} if make is pj.online_em else {"step_size": pj.power_decay(0.7)}
    estimator = make(START, smoother, **options)
    half = estimator.run(KEY, YS[:150]).state
    pj.save(tmp_path / "run.npz", half)
    assert_identical(loaded := pj.load(tmp_path / "run.npz", like=half), half)
    ours, exact = (
        estimator.resume(loaded, YS[150:]),
        make(START, pj.Exact(), **options).run(KEY, YS),
    )
    # A grid preconditions its steps otherwise.
    is_scaled = make is pj.recursive_ml and isinstance(smoother, pj.Grid)
    np.testing.assert_allclose(flat(ours.model), flat(exact.model), atol=0.2 if is_scaled else 2e-3)


@pytest.mark.slow
def test_one_pass_over_a_switching_stream_reaches_the_truth():
    truth, smoother = switching.TRUTH, pj.RaoBlackwellised(200)
    start = switching.Switching([[0.6, 0.4], [0.5, 0.5]], 0.5, [0.5, 3.0], [1.0, 1.0])
    found = pj.recursive_ml(start, smoother).run(KEY, ys := series(truth, 8000)).averaged
    ours, true = (pj.log_likelihood(KEY, a, ys, pj.RaoBlackwellised(5000)) for a in (found, truth))
    assert ours > true - 10
