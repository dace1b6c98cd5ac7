"""The paper's central claim, and its algorithm as the manual writes it out."""

import jax
import numpy as np
import pytest
from helpers import LG, from_manual, over_keys, series
from scipy import stats

import paris_jax as pj


@pytest.mark.filterwarnings("ignore:`num_backward`=1")
@pytest.mark.parametrize(("num_backward", "power"), [(1, 2), (2, 1)])
@pytest.mark.integration
def test_the_variance_of_a_sum_grows_as_this_power_of_time(num_backward, power):
    """Both lengths are below N. Later, one draw leaves a single path, and grows linearly again."""
    smoother = pj.PaRIS(200, num_backward, resampling="multinomial", reuse_ancestor=False)
    live = pj.online_smoother(LG, lambda x_prev, x, y, u: x, smoother)

    def stretch(state, ys):
        result = live.resume(state, ys)
        return result.state, result.value

    def sums(key):
        return jax.lax.scan(stretch, live.init(key, 0.0), np.zeros((6, 25)))[1]

    variances = np.var(over_keys(sums, 200), axis=0)
    # Its standard error is 0.08, and the terms of lower order lower the quadratic one by as much.
    assert np.log(variances[5] / variances[0]) / np.log(6) == pytest.approx(power, abs=0.35)


def test_the_tuned_step_agrees_with_the_plain_one_in_distribution():
    plain, ys = from_manual("docs/method.md", "plain_online_em"), series(LG, 40)
    smoother = pj.PaRIS(8, resampling="multinomial", reuse_ancestor=False)
    tuned = pj.online_em(LG, smoother, burn_in=25)
    # So few particles leave a bias and a spread that any change to the algorithm would move.
    ours = over_keys(lambda key: tuned.run(key, ys).model, 3000)
    theirs = over_keys(lambda key: plain(key, LG, ys, N=8, burn_in=25), 3000)
    for field in ("a", "state_var", "obs_var"):
        assert stats.ks_2samp(getattr(ours, field), getattr(theirs, field)).pvalue > 1e-3
