"""The binomial, negative binomial, gamma, log-normal and Bernoulli laws."""

import jax
import mpmath
import numpy as np
import pytest
from helpers import KEY, seeded
from hypothesis import given
from hypothesis import strategies as st
from mpmath import log, loggamma
from scipy import stats
from test_densities import PRECISIONS, assert_matches, compiled, magnitudes

from paris_jax.distributions import Bernoulli, Binomial, Gamma, LogNormal, NegativeBinomial

BINOMIAL = compiled(lambda p, x: Binomial(p[1], logits=p[0]).log_prob(x))
NEGATIVE = compiled(lambda p, x: NegativeBinomial(*p).log_prob(x))
GAMMA = compiled(lambda p, x: Gamma(*p).log_prob(x))
LOG_NORMAL = compiled(lambda p, x: LogNormal(*p).log_prob(x))
DEVIATES = st.floats(-6, 6)


def within_rounding(spread, level):
    """The mean itself is rounded, by a share of a standard deviation that grows with it."""
    return max(1, level / spread / 5)


@PRECISIONS
@seeded(150)
@given(magnitudes(0, 7), st.floats(-25, 25), DEVIATES)
def test_binomial(dtype, trials, logit, deviate):
    def exact(logit, n, k):
        ways = loggamma(n + 1) - loggamma(k + 1) - loggamma(n - k + 1)
        return ways + k * logit - n * mpmath.log1p(mpmath.exp(logit))

    law = stats.binom(round(trials), stats.logistic.cdf(logit))
    count, spread = (
        np.clip(round(law.mean() + deviate * (law.std() + 1)), 0, round(trials)),
        law.std() + 1,
    )
    slack = within_rounding(1, spread)
    assert_matches(BINOMIAL, exact, [logit, round(trials)], count, dtype, [1 / spread], slack)


@PRECISIONS
@seeded(150)
@given(magnitudes(-10, 10), magnitudes(-3, 12), DEVIATES)
def test_negative_binomial(dtype, mean, r, deviate):
    def exact(mean, r, k):
        ways = loggamma(k + r) - loggamma(r) - loggamma(k + 1)
        return ways + r * log(r / (r + mean)) + k * log(mean / (r + mean))

    spread = np.sqrt(mean + mean**2 / r)
    count = max(round(mean + deviate * (spread + 1)), 0)
    assert_matches(NEGATIVE, exact, [mean, r], count, dtype, [min(mean, spread), r])


@PRECISIONS
@seeded(150)
@given(magnitudes(-3, 8), magnitudes(-12, 12), DEVIATES)
def test_gamma(dtype, shape, rate, deviate):
    def exact(a, rate, x):
        return a * log(rate) + (a - 1) * log(x) - rate * x - loggamma(a)

    x, share = shape / rate * np.exp(deviate / (1 + shape) ** 0.5), (1 + shape) ** -0.5
    slack = within_rounding(share, 1)
    assert_matches(GAMMA, exact, [shape, rate], x, dtype, [shape * share, rate * share], slack)


@PRECISIONS
@seeded(60)
@given(st.floats(-40, 40), magnitudes(-2, 0.7), DEVIATES)
def test_log_normal(dtype, loc, scale, deviate):
    def exact(loc, scale, x):
        return log(mpmath.npdf(log(x), loc, scale) / x)

    x, slack = np.exp(loc + scale * deviate), within_rounding(scale, abs(loc) + 1)
    assert_matches(LOG_NORMAL, exact, [loc, scale], x, dtype, [scale, scale], slack)


def negative(mean, r):
    return stats.nbinom(r, r / (r + mean))


CASES = [
    (Binomial, (12, 0.3), stats.binom),
    (Bernoulli, (0.2,), stats.bernoulli),
    (NegativeBinomial, (4, 0.7), negative),
    (Gamma, (2.5, 3), lambda a, rate: stats.gamma(a, scale=1 / rate)),
    (LogNormal, (1, 0.5), lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc))),
]
LARGE = [(0, (200, 0.75)), (0, (3e7, 1e-6)), (0, (1e9, 0.25)), (2, (3e6, 5e4)), (3, (1e7, 0.5))]
CASES += [(CASES[k][0], parameters, CASES[k][2]) for k, parameters in LARGE]


@pytest.mark.parametrize(("ours", "parameters", "theirs"), CASES)
def test_draws_tails_peaks_and_gaps(ours, parameters, theirs):
    law, exact = ours(*parameters), theirs(*parameters)
    log_density = getattr(exact, "logpmf", None) or exact.logpdf
    draws = np.asarray(ours(*(np.full(100_000, p) for p in parameters)).sample(KEY), float)
    masses = exact.pmf(draws) if hasattr(exact, "pmf") else 0
    uniforms = exact.cdf(draws) - masses * np.random.default_rng(0).random(len(draws))
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
    assert law.max_log_prob() == pytest.approx(log_density(draws).max(), abs=2e-3)

    ys = np.float32(exact.ppf([1e-3, 0.3, 0.9, 0.999]))
    each = jax.jit(jax.vmap(lambda y: law.marginals(y, KEY)))(ys)
    np.testing.assert_allclose([each.mean[0], each.variance[0]], exact.stats(), rtol=1e-4)
    np.testing.assert_allclose(each.above, exact.sf(ys.astype(float)), rtol=0.03, atol=1e-12)
    np.testing.assert_allclose(each.below + each.at, exact.cdf(ys.astype(float)), rtol=0.03)

    def with_a_gap(values):
        return ours(*parameters[:-1], values).log_prob(np.array([ys[1], np.nan]))

    value, slopes = jax.value_and_grad(with_a_gap)(np.full(2, parameters[-1], np.float32))
    assert value == pytest.approx(log_density(float(ys[1])), abs=5e-3)
    assert np.isfinite(slopes[0]) and slopes[1] == 0
    assert law.log_prob(-1) == -np.inf
