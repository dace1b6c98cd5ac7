"""Draws of counts and of gamma variables, against SciPy's laws."""

import itertools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_unbiased, over_keys, seeded
from scipy import stats

import paris_jax as pj
from paris_jax.distributions import (
    Binomial,
    EulerMultinomial,
    Gamma,
    GammaNoise,
    Multinomial,
    Poisson,
)

SIZE = 400_000


def assert_follows(draws, exact):
    """By a chi-square test over quantiles that reach far into both tails."""
    tails = np.geomspace(1e-4, 0.5, 30)
    edges = np.unique(np.r_[-1, exact.ppf(tails), exact.isf(tails), np.inf])
    edges = edges[np.r_[True, np.diff(exact.cdf(edges)) > 0]]
    counts = np.diff(np.searchsorted(np.sort(np.asarray(draws, float)), edges, "right"))
    assert stats.chisquare(counts, len(draws) * np.diff(exact.cdf(edges))).pvalue > 1e-4


@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.integration
def test_draws_are_exact_on_both_sides_of_each_switch(double):
    with jax.enable_x64(double):
        ones = jnp.ones(SIZE)
        for rate in 0.02, 9.9, 10.1, 47.3, 3e6:
            assert_follows(Poisson(rate * ones).sample(KEY), stats.poisson(rate))
        for n, p in (7, 0.4), (20, 0.5), (1000, 0.0099), (1000, 0.989), (5_000_000, 0.3):
            assert_follows(Binomial(n, p * ones).sample(KEY), stats.binom(n, p))
        for shape in 0.2, 0.99, 1.0, 30.0, 1e6:
            assert_follows(Gamma(shape * ones, 1.0).sample(KEY), stats.gamma(shape))


def test_the_derivative_of_a_gamma_draw_is_that_of_its_law():
    def moments(key, shapes):
        return jax.jvp(lambda a: Gamma(a, 1.0).sample(key) ** 2, (shapes,), (1 + 0 * shapes,))[1]

    shapes = jnp.array([0.05, 3.0, 5000.0])
    assert_unbiased(over_keys(lambda key: moments(key, shapes), 20_000), 2 * shapes + 1)


def test_gamma_noise_adds_up_to_the_same_whatever_the_step():
    for steps in 1, 50:
        draws = GammaNoise(jnp.full((SIZE // 50, steps), 0.6), 2 / steps).sample(KEY)
        assert stats.kstest(2 * draws.mean(1), stats.gamma(2 / 0.36, scale=0.36).cdf).pvalue > 1e-3
    assert GammaNoise(0.0, 0.1).sample(KEY) == pytest.approx(1) == GammaNoise(1, 0).sample(KEY)


def test_exits_follow_the_multinomial_law():
    rates, dt, size = np.array([2.0, 0.0, 0.7]), 0.4, 5
    stay = np.exp(-rates.sum() * dt)
    exact = stats.multinomial(size, [*(1 - stay) * rates / rates.sum(), stay])
    law = EulerMultinomial(size, rates, dt)
    cells = np.array([(a, 0, b) for a, b in itertools.product(range(6), repeat=2) if a + b <= size])
    masses = exact.pmf(np.c_[cells, size - cells.sum(1)])
    np.testing.assert_allclose(np.exp(jax.vmap(law.log_prob)(cells)), masses, rtol=1e-4)
    counts = np.all(np.asarray(over_keys(law.sample, 50_000))[:, None] == cells, -1).sum(0)
    assert stats.chisquare(counts, 50_000 * masses).pvalue > 1e-3
    assert law.max_log_prob() >= np.log(masses.max())
    assert law.log_prob(np.array([3, 0, 3])) == law.log_prob(np.array([0, 1, 0])) == -np.inf


@jax.jit
def draw_and_weigh(total, probs):
    law = Multinomial(total, probs)
    counts = law.sample(KEY)
    return counts, law.log_prob(counts), law.log_prob((1.0 * counts).at[1:].set(jnp.nan))


@seeded(40)
@hypothesis.given(st.integers(0, 10**6), st.lists(st.integers(0, 99), min_size=3, max_size=3))
def test_a_multinomial_keeps_its_total_and_merges_what_is_missing(total, weights):
    probs = np.array([*weights, 1]) / (sum(weights) + 1)
    counts, whole, first = jax.device_get(draw_and_weigh(total, probs))
    assert counts.sum() == total and counts.dtype == np.int32
    assert whole == pytest.approx(stats.multinomial.logpmf(counts, total, probs), abs=0.01)
    assert first == pytest.approx(stats.binom.logpmf(counts[0], total, probs[0]), abs=0.01)


def test_a_hazard_too_large_for_its_exponential_keeps_its_density():
    found = pj.distributions.EulerMultinomial(10, [300.0, 100.0], 1.0).log_prob(np.array([9, 0]))
    assert found == pytest.approx(np.log(10) + 9 * np.log(0.75) - 400, abs=1e-3)
