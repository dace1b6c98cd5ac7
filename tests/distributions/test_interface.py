"""Distributions written outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import grid
from helpers import KEY, assert_unbiased, from_manual, over_keys, series
from scipy import stats

import paris_jax as pj
from paris_jax.distributions import Distribution, Joint, Normal

Logistic = from_manual("docs/extending.md", "Logistic")


@pytest.mark.integration
def test_the_manuals_law_matches_a_grid():
    model = from_manual("docs/extending.md", "Robust")(0.7, 0.3)
    ys, x = series(model, 15, gaps=[0, 6]), np.linspace(-8, 8, 401)
    exact = grid.Chain(
        x,
        grid.gaussian_rows(x, 0.0, 1),
        stats.logistic.pdf(x, 0.7 * x[:, None], 0.3) * (x[1] - x[0]),
        np.nan_to_num(stats.logistic.logpdf(ys[:, None], x, 0.5)),
    )
    smoother = pj.PaRIS(1500, backward=pj.AcceptReject())
    runs = over_keys(lambda key: pj.smooth(key, model, ys, lambda a, b, y, u: a * b, smoother))
    assert np.all(runs.status.ok)
    assert_unbiased(runs.value, exact.smoothed_sum(lambda a, b, t: a * b))
    assert_unbiased(runs.log_likelihood, exact.filter()[0])


class Coin(Distribution):
    """It has no `max_log_prob`, and indexes with its value."""

    heads: jax.Array

    def sample(self, key):
        return jax.random.bernoulli(key, self.heads).astype(int)

    def log_prob(self, x):
        return jnp.log(jnp.stack([1 - self.heads, self.heads]))[x]


class TwoSensors(pj.StateSpaceModel):
    """The state does not matter, so the likelihood has a closed form."""

    loc: float
    heads: float = pj.bounded(0, 1)

    def initial(self, u):
        return Normal(0, 1)

    def transition(self, x, u):
        return Normal(0, 1)

    def emission(self, x, u):
        return Joint((Logistic(self.loc, 1.0), Coin(self.heads)))


@pytest.mark.integration
def test_a_missing_part_adds_nothing_to_the_likelihood_or_its_gradient():
    ys = np.array([1, np.nan, 2, np.nan]), np.array([1, 0, np.nan, np.nan])
    value, gradient = jax.value_and_grad(lambda m: pj.log_likelihood(KEY, m, ys, pj.PathSpace(8)))(
        TwoSensors(0.5, 0.25)
    )
    np.testing.assert_allclose(
        value, stats.logistic.logpdf([1, 2], 0.5).sum() + np.log(3 / 16), 1e-5
    )
    np.testing.assert_allclose(gradient.loc, np.tanh(0.25) + np.tanh(0.75), 1e-5)
    np.testing.assert_allclose(gradient.heads, 4 - 4 / 3, 1e-5)


def test_the_manuals_vector_law_leaves_a_gap_out_of_its_gradient():
    law = from_manual("docs/extending.md", "LogisticVector")
    gradient = jax.grad(lambda loc: law(loc, 1.0).log_prob(jnp.array([1, np.nan])))(jnp.zeros(2))
    np.testing.assert_allclose(gradient, [np.tanh(0.5), 0], 1e-5)
