"""Many short series, swept end to end."""

import jax
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, LG, assert_unbiased, flat, over_keys
from scipy import optimize, stats

import paris_jax as pj

TRUTH = pj.models.LinearGaussian(0.8, 1.0, 0.5)
TABLE = np.asarray(over_keys(lambda key: pj.simulate(key, TRUTH, 6)[1], 500))
UNEVEN = [TABLE[0], TABLE[1, :1], TABLE[2, :4]]
EXACT = [kalman.smooth(flat(LG), ys) for ys in UNEVEN]


def test_the_filter_restarts_with_each_series():
    result = pj.filter(KEY, LG, UNEVEN, smoother=pj.Exact())
    np.testing.assert_allclose(result.mean, np.hstack([a.filter_mean for a in EXACT]), atol=1e-5)
    assert result.log_likelihood == pytest.approx(sum(a.log_likelihood for a in EXACT), abs=1e-4)


def test_the_score_of_a_traced_panel_is_the_sum_of_its_series():
    smoother, score = pj.PaRIS(2000, backward=pj.Metropolis()), jax.grad(pj.log_likelihood, 1)
    runs = over_keys(lambda key: jax.jit(lambda ys: score(key, LG, ys, smoother))(UNEVEN), 16)
    assert_unbiased(
        np.transpose(jax.tree.leaves(runs)), sum(kalman.score(flat(LG), ys) for ys in UNEVEN)
    )


def log_likelihood(entries):
    a, state_var, obs_var = entries
    states = state_var / (1 - a * a) * a ** np.abs(np.subtract.outer(range(6), range(6)))
    return stats.multivariate_normal(cov=states + obs_var * np.eye(6)).logpdf(TABLE).sum()


@pytest.mark.integration
@pytest.mark.parametrize(
    ("make", "nats"),
    [
        pytest.param(lambda start: pj.recursive_ml(start, pj.Exact()), 0.5),
        pytest.param(lambda start: pj.recursive_ml(start), 2, marks=pytest.mark.slow),
        # EM leaves out the first observation of each series.
        pytest.param(lambda start: pj.online_em(start, accelerate=True), 4, marks=pytest.mark.slow),
    ],
)
def test_one_pass_over_a_panel_arrives(make, nats):
    best = optimize.minimize(lambda at: -log_likelihood(at), flat(TRUTH), method="Nelder-Mead")
    result = make(pj.models.LinearGaussian(0.3, 2, 2)).run(KEY, TABLE)
    assert -best.fun - log_likelihood(flat(result.averaged)) < nats and result.settled
