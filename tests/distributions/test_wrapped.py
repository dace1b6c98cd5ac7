"""`Wrapped`, against sums over many turns, and in the filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact.textbook_filter import extended_kalman
from helpers import KEY, assert_unbiased, over_keys, seeded, series
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import paris_jax as pj
from paris_jax.distributions import Joint, MultivariateNormal, Normal, StudentT, Wrapped

TURNS = np.arange(-2000, 2001)


def wrap(angle):
    return np.angle(np.exp(1j * angle))


@jax.jit
def densities(loc, scale, y):
    laws = Normal(loc, scale), StudentT(4, loc, scale / 20)
    return jnp.array([Wrapped(law, 360).log_prob(y) for law in laws])


@seeded(40)
@given(st.floats(-1000, 1000), st.floats(1, 3.3), st.floats(-1000, 1000))
def test_the_density_is_the_sum_over_all_turns(loc, log_scale, y):
    scale, ys = 10**log_scale, y + 360 * TURNS
    exact = stats.norm.pdf(ys, loc, scale).sum(), stats.t.pdf(ys, 4, loc, scale / 20).sum()
    np.testing.assert_allclose(densities(loc, scale, y), np.log(exact), rtol=1e-3, atol=2e-3)


@pytest.mark.integration
def test_some_coordinates_roll_over_and_some_are_missing():
    covariance = np.array([[4, 0.1], [0.1, 0.01]])
    law = Wrapped(
        MultivariateNormal(jnp.array([50, 3.1]), covariance), np.array([np.inf, 2 * np.pi])
    )
    exact = stats.multivariate_normal.logpdf([52, 2 * np.pi - 3.1], [50, 3.1], covariance)
    assert law.log_prob(jnp.array([52, -3.1])) == pytest.approx(exact, abs=1e-3)
    assert law.log_prob(jnp.array([52, np.nan])) == pytest.approx(
        stats.norm.logpdf(52, 50, 2), 1e-4
    )
    draws = over_keys(law.sample, 2000)
    assert np.abs(draws[:, 1]).max() <= np.pi
    assert_unbiased(np.c_[draws[:, 0] - 50, wrap(draws[:, 1] - 3.1)], 0)


class Radar(pj.StateSpaceModel):
    """A target passes due west, where its bearing jumps from π to -π."""

    def initial(self, u):
        return Normal(jnp.array([-1000.0, 200]), 10.0)

    def transition(self, x, u):
        return Normal(x - jnp.array([0, 10]), 1.0)

    def emission(self, x, u):
        return Joint((Normal(jnp.hypot(*x), 5.0), Wrapped(Normal(jnp.arctan2(x[1], x[0]), 0.02))))


class Unwrapped(Radar):
    def emission(self, x, u):
        return Joint((Normal(jnp.hypot(*x), 5.0), Normal(jnp.arctan2(x[1], x[0]), 0.02)))


def integration(*values):
    return [pytest.param(value, marks=pytest.mark.integration) for value in values]


@pytest.mark.parametrize(
    "smoother",
    [pj.ExtendedKalman(), *integration(pj.UnscentedKalman(), pj.PaRIS(50_000))],
    ids=type,
)
def test_a_bearing_is_followed_across_the_cut(smoother):
    def look(m, t):
        reach = np.hypot(*m)
        slope = [m / reach, [-m[1] / reach**2, m[0] / reach**2]]
        return [reach, np.arctan2(m[1], m[0])], slope, np.diag([25, 4e-4])

    ys = pj.simulate(KEY, Radar(), 40)[1]
    exact = extended_kalman(
        np.transpose(ys),
        [-1000, 200],
        100 * np.eye(2),
        lambda m, t: (m - [0, 10], np.eye(2), np.eye(2)),
        look,
        lambda e: np.array([e[0], wrap(e[1])]),
    )
    assert pj.filter(KEY, Radar(), ys, smoother=smoother).log_likelihood == pytest.approx(
        exact, abs=0.15
    )


@pytest.mark.integration
def test_a_bearing_that_is_taken_for_a_number_is_named():
    ys = pj.simulate(KEY, Radar(), 40)[1]
    with pytest.warns(pj.StatusWarning, match="Wrapped"):
        pj.filter(KEY, Unwrapped(), (ys[0], jnp.abs(ys[1])), smoother=pj.ExtendedKalman())


class Compass(pj.StateSpaceModel):
    def initial(self, u):
        return Wrapped(Normal(2.0, 0.3))

    def transition(self, x, u):
        return Wrapped(Normal(x + 0.2, 0.1))

    def emission(self, x, u):
        return Wrapped(Normal(x, 0.2))


@pytest.mark.parametrize(
    "smoother", integration(pj.Exact(), pj.UnscentedKalman(), pj.PaRIS(20_000)), ids=type
)
def test_a_heading_has_its_mean_and_residuals_on_the_circle(smoother):
    ys = series(Compass(), 60, gaps=[9]) % (2 * np.pi)
    exact = extended_kalman(
        ys, 2, 0.09, lambda m, t: (m + 0.2, 1, 0.01), lambda m, t: (m, 1, 0.04), wrap
    )
    found, ahead = (call(KEY, Compass(), ys, smoother=smoother) for call in (pj.filter, pj.predict))
    assert found.log_likelihood == pytest.approx(exact, abs=0.2)
    assert np.nanmax(np.abs(wrap(found.mean - ys))) < 0.6 and found.variance.max() < 0.04
    assert np.nanmax(np.abs(ahead.residuals)) < 3.5 and ahead.variance[1:].max() < 0.08
