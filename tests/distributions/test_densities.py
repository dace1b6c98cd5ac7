"""Every law's density, gradient and draws, against SciPy and mpmath over its whole range."""

import contextlib

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from helpers import KEY, seeded
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import paris_jax as pj
from paris_jax.distributions import Categorical, MultivariateNormal, Normal, Poisson, StudentT

PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def magnitudes(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


def compiled(log_prob):
    return jax.jit(jax.value_and_grad(log_prob))


@contextlib.contextmanager
def precision(dtype):
    """Yields the tolerance. SciPy's own terms cancel at the ends of the range, so mpmath leads."""
    with jax.enable_x64(dtype is np.float64), mpmath.workdps(80):
        yield 3e-5 if dtype is np.float32 else 1e-10


def assert_matches(ours, exact, parameters, x, dtype, scales, slack=1):
    """The gradient is taken in units of `scales`, so that one tolerance serves every range."""
    parameters, x = np.array(parameters, dtype), dtype(x)
    with precision(dtype) as tolerance:
        value, gradient = ours(parameters, x)
        tolerance *= slack
        point = [mpmath.mpf(float(number)) for number in parameters]
        expected = float(exact(*point, mpmath.mpf(float(x))))
        assert value == pytest.approx(expected, rel=tolerance, abs=tolerance)
        for k, scale in enumerate(scales):

            def along(step, k=k, scale=scale):
                return exact(
                    *point[:k], point[k] + step * scale, *point[k + 1 :], mpmath.mpf(float(x))
                )

            slope = float(mpmath.diff(along, 0, h=mpmath.mpf(10) ** -25))
            assert float(gradient[k]) * scale == pytest.approx(slope, rel=tolerance, abs=tolerance)
    return float(value)


POISSON = compiled(lambda p, x: Poisson(p[0]).log_prob(x))
STUDENT = compiled(lambda p, x: StudentT(*p).log_prob(x))
NORMAL = compiled(lambda p, x: Normal(*p).log_prob(x))


@PRECISIONS
@seeded(300)
@given(magnitudes(-20, 15), st.floats(-8, 8), st.just(1) | magnitudes(-3, 9), st.integers(0, 30))
def test_poisson(dtype, rate, deviate, factor, extra):
    def exact(rate, k):
        return k * mpmath.log(rate) - rate - mpmath.loggamma(k + 1)

    count = max(round(factor * rate + deviate * rate**0.5), 0) + extra
    value = assert_matches(POISSON, exact, [rate], count, dtype, [min(rate, rate**0.5)])
    if rate < 1e8 and count < 1e7:
        assert value == pytest.approx(
            stats.poisson.logpmf(count, float(dtype(rate))), rel=1e-4, abs=1e-4
        )


@PRECISIONS
@seeded(300)
@given(magnitudes(-3, 15), magnitudes(-15, 15), st.floats(-5, 5) | magnitudes(0, 20))
def test_student_t(dtype, df, scale, z):
    def exact(df, loc, scale, x):
        constant = mpmath.loggamma((df + 1) / 2) - mpmath.loggamma(df / 2)
        kernel = (df + 1) / 2 * mpmath.log1p(((x - loc) / scale) ** 2 / df)
        return constant - mpmath.log(df * mpmath.pi * scale**2) / 2 - kernel

    value = assert_matches(STUDENT, exact, [df, 0, scale], z * scale, dtype, [df, scale, scale])
    if df < 1e9:
        assert value == pytest.approx(stats.t.logpdf(z * scale, df, 0, scale), rel=1e-4, abs=1e-4)


@PRECISIONS
@seeded(100)
@given(st.floats(-1e3, 1e3), magnitudes(-30, 30), st.floats(-100, 100))
def test_normal(dtype, loc, scale, z):
    def exact(loc, scale, x):
        return mpmath.log(mpmath.npdf(x, loc, scale))

    assert_matches(NORMAL, exact, [loc * scale, scale], (loc + z) * scale, dtype, [scale, scale])


CATEGORICAL = compiled(lambda logits, k: Categorical(logits=logits).log_prob(k))


@seeded(100)
@given(st.lists(st.floats(-90, 90), min_size=4, max_size=4), magnitudes(-1, 9), st.integers(0, 3))
def test_categorical(logits, level, k):
    logits = np.float32(np.add(logits, level))
    value, gradient = CATEGORICAL(logits, k)
    exact = special.log_softmax(logits.astype(float))
    assert value == pytest.approx(exact[k], rel=1e-5, abs=1e-5)
    np.testing.assert_allclose(gradient, np.eye(4)[k] - np.exp(exact), atol=1e-5)


VECTOR = compiled(lambda p, x: MultivariateNormal(*p).log_prob(x))


@seeded(100)
@given(st.lists(magnitudes(-8, 8), min_size=3, max_size=3), st.integers(0, 2**32 - 1))
def test_multivariate_normal(scales, seed):
    rng, outer = np.random.default_rng(seed), np.outer(scales, scales)
    white = stats.wishart.rvs(8, np.eye(3) / 8, random_state=rng)
    z = rng.normal(size=3)
    value, (by_loc, by_covariance) = VECTOR((np.zeros(3), white * outer), z * scales)
    exact = stats.multivariate_normal.logpdf(z, cov=white) - np.log(scales).sum()
    pull = np.linalg.solve(white, z)
    assert value == pytest.approx(exact, rel=1e-4, abs=1e-4)
    np.testing.assert_allclose(by_loc * np.array(scales), pull, rtol=1e-3, atol=1e-3)
    expected = (np.outer(pull, pull) - np.linalg.inv(white)) / 2
    np.testing.assert_allclose(by_covariance * outer, expected, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize(
    ("law", "x", "exact"),
    [
        (Poisson(1e7), 10_002_000, stats.poisson.logpmf(10_002_000, 1e7)),
        (Poisson(2**33), 2**33, stats.poisson.logpmf(2**33, 2**33)),
        (Poisson(0), 0, 0),
        (Poisson(0), 1, -np.inf),
        (Poisson(np.inf), 1, -np.inf),
        (Poisson(2), -1, -np.inf),
        (Poisson(2), 0.5, -np.inf),
        (pj.distributions.NegativeBinomial(5, np.inf), 3, stats.poisson.logpmf(3, 5)),
        (StudentT(1e6), 1, stats.t.logpdf(1, 1e6)),
        (StudentT(np.inf), 3, stats.norm.logpdf(3)),
    ],
)
def test_the_ends_of_the_range(law, x, exact):
    assert law.log_prob(x) == pytest.approx(exact, rel=1e-5)


def test_a_rate_of_zero_has_a_gradient():
    assert POISSON(np.zeros(1, np.float32), np.float32(0))[1] == -1


@pytest.mark.parametrize("rate", [0.3, 999, 1001, 3e5, 3e7, 2e9, 5e9])
def test_poisson_draws_have_the_law(rate):
    rate = float(np.float32(rate))
    draws = np.asarray(
        Poisson(np.full(200_000, rate), dtype=float if rate > 3e9 else int).sample(KEY), float
    )
    # Spreading each count over its step of the distribution function makes it uniform.
    below, at = stats.poisson.cdf([draws - 1, draws], rate)
    uniforms = below + (at - below) * np.random.default_rng(0).random(len(draws))
    assert stats.kstest(uniforms, "uniform").pvalue > 1e-3
    assert draws.var() == pytest.approx(rate, rel=0.02)


@pytest.mark.integration
def test_large_counts_get_the_likelihood_of_a_grid():
    ys, model = [30_000_000, 30_004_000, 29_998_000], pj.models.PoissonCounts(0, 0, 1e-8)

    class Scaled(pj.models.PoissonCounts):
        def emission(self, x, u):
            return Poisson(3e7 * jnp.exp(x))

    x = np.linspace(-8e-4, 8e-4, 2001)
    masses = stats.poisson.pmf(np.c_[ys], 3e7 * np.exp(x)) @ stats.norm.pdf(x, 0, 1e-4) * 8e-7
    result = pj.filter(KEY, Scaled(*jax.tree.leaves(model)), ys)
    assert result.log_likelihood == pytest.approx(np.log(masses).sum(), abs=0.15)


def test_an_indefinite_covariance_draws_nothing():
    assert np.isnan(MultivariateNormal([0, 0], [[1, 2], [2, 1]]).sample(KEY)).all()


@pytest.mark.parametrize("df", [0.2, 3, 1e9])
def test_student_draws_have_the_law(df):
    draws = StudentT(np.full(100_000, df)).sample(KEY)
    assert np.all(np.isfinite(draws)) and stats.kstest(draws, stats.t(df).cdf).pvalue > 1e-3
