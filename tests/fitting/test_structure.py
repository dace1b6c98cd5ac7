"""`fit` and `most_likely_path` on models with structure, against dense algebra in NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import grid, kalman, switching
from exact.textbook import Factors
from helpers import CHAIN, KEY, LG, SV, changed, flat, from_manual, seeded, series, with_methods
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from statsmodels.datasets import macrodata
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

import paris_jax as pj
from paris_jax.distributions import Normal, Poisson, StudentT


class Drifting(pj.StateSpaceModel):
    """Counts around a level whose slope is constant, but not known."""

    step: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.array([2.0, 0.0]), jnp.array([1.0, 0.02]))

    def transition(self, x, u):
        return Normal(jnp.array([x[0] + x[1], x[1]]), jnp.array([self.step, 0.0]))

    def emission(self, x, u):
        return Poisson(jnp.exp(x[0]))


COUNTS = series(Drifting(0.2), 40, gaps=[11])


def dense_counts(step):
    """The mode of the levels, and the log-likelihood by importance sampling around it."""
    t, seen = np.arange(40), ~np.isnan(COUNTS)
    prior = stats.multivariate_normal(
        np.full(40, 2), 1 + 4e-4 * np.outer(t, t) + step**2 * np.minimum.outer(t, t)
    )
    precision, x = np.linalg.inv(prior.cov), np.log(np.nan_to_num(COUNTS) + 1.0)
    for _ in range(30):
        spread = np.linalg.inv(precision + np.diag(seen * np.exp(x)))
        x = x + spread @ (np.nan_to_num(COUNTS - np.exp(x)) - precision @ (x - 2))
    near = stats.multivariate_normal(x, spread)
    xs = x + np.random.default_rng(0).normal(size=(20_000, 40)) @ np.linalg.cholesky(spread).T
    logs = (
        stats.poisson.logpmf(COUNTS[seen], np.exp(xs[:, seen])).sum(1)
        + prior.logpdf(xs)
        - near.logpdf(xs)
    )
    return x, special.logsumexp(logs) - np.log(len(xs))


@pytest.mark.integration
def test_counts_with_a_deterministic_part_are_fitted_by_laplace():
    found = pj.fit(KEY, Drifting(1.0), COUNTS, progress=False)
    best = optimize.minimize_scalar(
        lambda a: -dense_counts(a)[1], bounds=(0.01, 1), options={"xatol": 1e-3}
    )
    assert found.converged and "Laplace" in found.method
    assert float(found.model.step) == pytest.approx(
        best.x, abs=0.1 * float(found.standard_errors.step)
    )
    assert found.log_likelihood == pytest.approx(-best.fun, abs=0.03)


@pytest.mark.integration
def test_many_series_reach_the_maximum_of_statsmodels():
    ys = series(
        Factors(np.linspace(-1, 2, 8)[:, None], np.linspace(0.5, 2, 8), [0.7]), 80, gaps=[9]
    )
    ys[20:30, 2] = np.nan
    found = pj.fit(KEY, Factors(np.full((8, 1), 0.3), np.ones(8), [0.1]), ys, progress=False)
    theirs = DynamicFactor(ys.astype(float), k_factors=1, factor_order=1)
    assert found.converged and found.method == "exact likelihood"
    assert found.log_likelihood == pytest.approx(theirs.loglike(flat(found.model)), abs=1e-4)
    assert np.abs(theirs.score(flat(found.model)) * flat(found.standard_errors)).max() < 0.01


TIMES, GROWTH = np.arange(60.0), pj.models.NonlinearGrowth()
HELD = {"frozen": ("a", "b", "c", "d"), "inputs": TIMES, "progress": False}


def growth_chain(ys, state_var, obs_var):
    x = np.linspace(-40, 40, 1601)
    masses, total = stats.norm.pdf(x, 0, 5**0.5) * 0.05, 0
    for t, y in enumerate(ys):
        if t:
            means = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)
            masses = masses @ grid.gaussian_rows(x, means, state_var)
        masses = masses * stats.norm.pdf(y, x**2 / 20, obs_var**0.5)
        total, masses = total + np.log(masses.sum()), masses / masses.sum()
    return total


@pytest.mark.integration
def test_two_modes_are_not_left_to_a_kalman_filter():
    ys = series(GROWTH, 60, inputs=TIMES)
    with pytest.warns(pj.StatusWarning, match="did not converge"):
        assert not pj.fit(KEY, GROWTH, ys, smoother=pj.UnscentedKalman(), **HELD).converged
    found = pj.fit(KEY, GROWTH, ys, **HELD)
    assert found.converged and "Kalman" not in found.method
    exact = growth_chain(ys, *flat(found.model)[-2:])
    assert found.log_likelihood == pytest.approx(exact, abs=0.02 + 3 * found.log_likelihood_error)


@pytest.mark.slow
def test_regimes_over_a_linear_part_are_fitted_by_rao_blackwellisation():
    ys, truth = series(switching.TRUTH, 300), switching.TRUTH
    found = pj.fit(KEY, truth, ys, frozen=("P", "noises"), progress=False)
    assert found.converged and "Rao-Blackwellised" in found.method
    check = pj.fit(KEY, truth, ys, frozen=("P", "noises"), smoother=pj.PaRIS(4000), progress=False)
    assert np.all(
        np.abs(flat(found.model) - flat(check.model)) <= 0.5 * flat(check.standard_errors)
    )


@pytest.mark.slow
def test_a_level_with_its_own_volatility_is_not_left_to_laplace():
    trend = from_manual("docs/tutorials/smoothers.md", "Trend")
    ys, start = macrodata.load_pandas().data["infl"].to_numpy()[1:], trend(0.6, 0.2)
    found = pj.fit(KEY, start, ys, progress=False)
    ours, first = (pj.log_likelihood(KEY, a, ys, pj.PaRIS(200_000)) for a in (found.model, start))
    assert found.converged and ours > first - 0.3
    with pytest.raises(ValueError, match=r"find a higher likelihood|far from Gaussian"):
        pj.fit(KEY, start, ys, method="laplace", progress=False)


@seeded(20)
@given(st.integers(0, 999))
def test_viterbi_s_path_is_the_best_of_all(seed):
    ys = changed(np.random.default_rng(seed).normal(1.2, 0.7, 9), seed % 9, np.nan)
    paths = np.array(list(itertools.product((0, 1), repeat=9)))
    fits = stats.norm.logpdf(ys, np.array([0, 2])[paths], np.sqrt([1, 0.5])[paths])
    moves = np.log([[0.9, 0.1], [0.3, 0.7]])[paths[:, :-1], paths[:, 1:]]
    best = paths[np.argmax(np.nansum(fits, 1) + moves.sum(1))]
    np.testing.assert_array_equal(pj.most_likely_path(CHAIN, ys), best)
    np.testing.assert_array_equal(jax.jit(pj.most_likely_path)(CHAIN, ys), best)


@pytest.mark.integration
def test_the_mode_of_a_continuous_state():
    ys = series(SV, 30)

    def loss(x):
        prior = 0.36 * x[0] ** 2 / 0.1 + np.sum((x[1:] - 0.8 * x[:-1]) ** 2) / 0.1
        return (prior + np.sum(x + ys**2 * np.exp(-x))) / 2

    np.testing.assert_allclose(
        pj.most_likely_path(SV, ys), optimize.minimize(loss, np.zeros(30)).x, atol=1e-4
    )
    np.testing.assert_allclose(
        pj.most_likely_path(Drifting(0.2), COUNTS)[:, 0], dense_counts(0.2)[0], atol=1e-4
    )
    np.testing.assert_allclose(
        pj.most_likely_path(LG, ys), kalman.smooth(flat(LG), ys).mean, atol=1e-4
    )


@pytest.mark.integration
def test_the_mode_takes_a_jump_that_no_particle_would():
    model = with_methods(
        transition=lambda self, x, u: StudentT(3, x, 0.1),
        emission=lambda self, x, u: StudentT(2, x, 0.5),
    )
    ys = np.repeat([0.0, 12.0], 15)
    np.testing.assert_allclose(pj.most_likely_path(model, ys), ys, atol=0.1)


def test_a_mixed_state_has_no_most_likely_path():
    with pytest.raises(ValueError, match=r"both integers and floats. Use pj.smooth_states"):
        pj.most_likely_path(switching.TRUTH, [0.1, 0.2])
