"""One filter step: when it resamples, and what it does with a state that is not finite."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, LG, series

import paris_jax as pj


def test_it_resamples_just_when_the_effective_sample_size_is_low():
    ys, estimator = series(LG, 30), pj.batch_em(LG, pj.PathSpace(100, ess_threshold=0.6))
    state, due, resampled = estimator.init(KEY, ys[0]), [], []
    for y in ys[1:]:
        due.append(1 / np.sum(np.square(state.particles.weights)) < 60)
        state, info = estimator.step(state, y)
        resampled.append(np.any(info.ancestors != np.arange(100)))
        assert info.ess == pytest.approx(1 / np.sum(np.square(state.particles.weights)), rel=1e-5)
    assert due == resampled and 0 < sum(due) < len(due)


class RootOfNegative(pj.models.LinearGaussian):
    def transition(self, x, u):
        return pj.distributions.Normal(jnp.sqrt(x + 0.5), 0.3)


@pytest.mark.integration
def test_a_state_that_is_not_finite_spoils_no_moment():
    with pytest.warns(pj.StatusWarning, match="not_finite"):
        result = pj.filter(KEY, RootOfNegative(0.8, 0.16, 0.81), [0, np.nan, 1, 1])
    assert np.all(np.isfinite([result.mean, result.variance]))
