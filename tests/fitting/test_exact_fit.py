"""`fit` without particles, against statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman, textbook
from helpers import KEY, LG, flat, series
from scipy import optimize

import paris_jax as pj
from paris_jax.distributions import Categorical, MultivariateNormal, Normal


def fit(model, ys, **options):
    return pj.fit(KEY, model, ys, progress=False, **options)


@pytest.mark.parametrize(
    "make",
    [
        textbook.local_level,
        *(pytest.param(m, marks=pytest.mark.integration) for m in list(textbook.TRUTHS)[1:]),
    ],
)
def test_estimates_and_errors_match_statsmodels(make):
    start, theirs, parameters = make(ys := textbook.simulated(make, 400))
    ours, exact = fit(start, ys), theirs.fit(disp=False, cov_type="approx")
    assert ours.message == "converged" and "exact likelihood" in str(ours)
    assert jax.tree.leaves(ours.model)[0].dtype == np.float32
    assert ours.log_likelihood == pytest.approx(exact.llf, abs=1e-3)
    assert np.all(np.abs(parameters(ours.model) - exact.params) < 0.02 * exact.bse)
    np.testing.assert_allclose(flat(ours.standard_errors), exact.bse, rtol=0.01)


@pytest.mark.parametrize("start", [(1e-6, 1e-6), (1e8, 1e-25), (1e-25, 1e8)])
def test_a_start_beside_an_edge_comes_back(start):
    ys = textbook.simulated(textbook.local_level, 400)
    best = textbook.local_level(ys).theirs.fit(disp=False).llf
    ours = fit(textbook.LocalLevel(*start), ys)
    assert ours.edge == () and ours.log_likelihood == pytest.approx(best, abs=1e-3)


def test_a_variance_of_zero_is_on_the_edge():
    ys = np.tile([1.0, -1], 200) + np.random.default_rng(0).normal(size=400)
    ours = fit(textbook.LocalLevel(1, 1), ys)
    assert ours.converged and ours.edge == ("level",) and ours.flat == ()
    assert "converged, with level on the edge" in str(ours) and "flat" not in str(ours)
    assert ours.model.noise == pytest.approx(ys.var(ddof=1), rel=1e-3)
    assert ours.standard_errors.noise == pytest.approx(ys.var(ddof=1) * (2 / 399) ** 0.5, rel=1e-3)


class Seen(pj.StateSpaceModel):
    moves: jax.Array = pj.probabilities()

    def initial(self, u):
        return Categorical(jnp.ones(3))

    def transition(self, x, u):
        return Categorical(self.moves[x])

    def emission(self, x, u):
        return Categorical(jax.nn.one_hot(x, 3))


def test_moves_that_never_occur_are_on_the_edge():
    ys = np.tile([0, 0, 1, 1, 1, 0, 1, 2], 20)
    counts = np.zeros((3, 3))
    np.add.at(counts, (ys[:-1], ys[1:]), 1)
    shares = counts / (visits := counts.sum(1, keepdims=True))
    ours, inside = fit(Seen(np.full((3, 3), 1 / 3)), ys), (shares > 0) & (shares < 1)
    assert ours.converged and ours.edge == tuple(
        f"moves{at}" for at in np.argwhere(~inside).tolist()
    )
    np.testing.assert_allclose(ours.model.moves, shares, atol=1e-4)
    errors = np.sqrt(shares * (1 - shares) / visits)
    np.testing.assert_allclose(ours.standard_errors.moves[inside], errors[inside], rtol=1e-3)


class Pair(pj.StateSpaceModel):
    Q: jax.Array = pj.covariance()

    def initial(self, u):
        return MultivariateNormal(jnp.zeros(2), self.Q)

    def transition(self, x, u):
        return self.initial(u)

    def emission(self, x, u):
        return Normal(x, 1)


@pytest.mark.integration
def test_a_singular_covariance_is_on_the_edge():
    ys = np.random.default_rng(0).normal(size=(300, 2)) @ [[2, 1], [-0.3, 0.6]]
    values, vectors = np.linalg.eigh(ys.T @ ys / 300)
    ours = fit(Pair(np.eye(2)), ys)
    assert ours.converged and ours.edge == ("Q[1, 1]",)
    np.testing.assert_allclose(
        ours.model.Q, vectors * np.maximum(values - 1, 0) @ vectors.T, atol=2e-3
    )


@pytest.mark.integration
def test_a_panel_of_very_different_lengths():
    lengths = [3000, *np.random.default_rng(0).integers(1, 10, 300)]
    data = np.split(series(LG, sum(lengths), gaps=[4]), np.cumsum(lengths)[:-1])
    ours = fit(pj.models.LinearGaussian(0.1, 1, 1), data)

    def loss(parameters):
        return -sum(kalman.smooth(parameters, ys).log_likelihood for ys in data)

    best = optimize.minimize(loss, flat(LG), bounds=[(0, 0.99), (0.01, 9), (0.01, 9)])
    assert ours.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert ours.num_observations == sum(lengths) - 1 and ours.status.missing == 1


def test_a_likelihood_without_a_maximum_does_not_converge():
    ys = np.r_[np.zeros(30), np.random.default_rng(0).normal(size=30)]
    with pytest.warns(pj.StatusWarning):
        assert not fit(textbook.Switching([0.9, 0.9], [0, 0], [0.1, 1]), ys).converged


class Regression(pj.StateSpaceModel):
    coefficients: jax.Array = pj.real()

    def initial(self, u):
        return Normal(0, 1)

    def transition(self, x, u):
        return Normal(0, 1)

    def emission(self, x, u):
        return Normal(u @ self.coefficients + x, 0)


def test_nearly_collinear_inputs_are_not_flat():
    years = np.arange(1990.0, 2020)
    us, ys = np.c_[years**0, years, years**2], np.random.default_rng(0).normal(size=30)
    with jax.enable_x64(True):
        ours = fit(Regression(np.zeros(3)), ys, inputs=us)
    inverse = np.linalg.pinv(us / us[0]) / np.c_[us[0]]
    assert ours.converged
    np.testing.assert_allclose(flat(ours.model), inverse @ ys, rtol=0.01)
    np.testing.assert_allclose(
        flat(ours.standard_errors), np.linalg.norm(inverse, axis=1), rtol=0.01
    )


def test_an_estimate_that_float32_cannot_hold_says_so():
    us, ys = np.ones((30, 1)), np.random.default_rng(0).normal(1e9 + 20, size=30)
    with pytest.warns(pj.StatusWarning, match="enable float64"):
        fit(Regression([1e9]), ys, inputs=us)
    with jax.enable_x64(True):
        assert fit(Regression([1e9]), ys, inputs=us).converged
