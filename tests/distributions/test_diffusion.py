"""`Diffusion` without `steps`, against equations whose laws are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact.textbook_filter import extended_kalman
from helpers import KEY, assert_unbiased, over_keys, seeded
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg

import paris_jax as pj
from paris_jax.distributions import Diffusion, Normal


def exact_moments(A, G, x, duration):
    """By Van Loan's exponential, over a short time that is then doubled."""
    size = len(A)
    blocks = linalg.expm(np.block([[-A, G @ G.T], [0 * A, A.T]]) * duration / 1024)
    move = blocks[size:, size:].T
    noise = move @ blocks[:size, size:]
    for _ in range(10):
        move, noise = move @ move, noise + move @ noise @ move.T
    return move @ x, noise


@jax.jit
def of_a_spring(A, G, x, duration):
    law = Diffusion(x, lambda x, t: A @ x, lambda x, t: G, duration)
    return jax.vmap(law.sample)(jax.random.split(KEY, 4000)), law.moments()


@seeded(12)
@given(st.floats(0, 30), st.floats(0, 4), st.floats(-2, 1.3), st.floats(-2, 1))
@pytest.mark.integration
def test_a_spring_has_its_law_over_any_duration(stiffness, friction, log_duration, log_noise):
    A, G = np.array([[0, 1], [-stiffness, -friction]]), np.array([[0], [10**log_noise]])
    mean, covariance = exact_moments(A, G, x := np.array([1.0, -0.5]), 10**log_duration)
    draws, moments = of_a_spring(A, G, x, 10**log_duration)
    scales = np.sqrt(np.diag(covariance))
    # Of 4,000 draws, a mean is good to 0.016 and a variance to 0.022.
    for found, (of_mean, of_covariance) in (
        (moments, (0.02, 0.01)),
        ((draws.mean(0), np.cov(draws.T)), (0.08, 0.1)),
    ):
        assert np.all(np.abs(found[0] - mean) < of_mean * scales + 1e-6)
        assert np.all(np.abs(found[1] - covariance) < of_covariance * np.outer(scales, scales))


@pytest.mark.integration
def test_noise_that_follows_the_state_is_ito_s():
    law = Diffusion(1.0, lambda x, t: 0.3 * x, lambda x, t: 0.8 * x, 3.0)
    centred = np.log(over_keys(law.sample, 20_000)) - (0.3 - 0.32) * 3
    assert_unbiased(np.c_[centred, centred**2], np.array([0, 0.64 * 3]))


@pytest.mark.integration
def test_a_double_well_reaches_its_stationary_law():
    law = Diffusion(0.0, lambda x, t: 4 * x - 4 * x**3, lambda x, t: 1.5, 20.0)
    moments = [
        integrate.quad(lambda x, k=k: x**k * np.exp((4 * x**2 - 2 * x**4) / 2.25), -4, 4)[0]
        for k in (0, 2)
    ]
    assert_unbiased(over_keys(law.sample, 20_000) ** 2, moments[1] / moments[0])


@pytest.mark.integration
def test_a_force_that_turns_with_time_is_followed():
    law = Diffusion(0.0, lambda x, t: jnp.sin(2 * jnp.pi * t), lambda x, t: 0.01, 16.25)
    assert law.moments().loc == pytest.approx(1 / (2 * np.pi), abs=1e-3)
    assert_unbiased(over_keys(law.sample, 500), 1 / (2 * np.pi))


def reverting(steps=None):
    class Reverting(pj.StateSpaceModel):
        rate: float = pj.positive()

        def initial(self, gap):
            return Normal(0, 1)

        def transition(self, x, gap):
            return Diffusion(x, lambda x, t: -self.rate * x, lambda x, t: 1.0, gap, steps)

        def emission(self, x, gap):
            return Normal(x, 0.3)

    return Reverting(jnp.array(2.0))


GAPS = np.where(np.arange(40) == 17, 18, 0.25) * (np.arange(40) != 9)
YS = 0.5 * np.random.default_rng(0).normal(size=40)


def exact(rate):
    kept = np.exp(-rate * GAPS)
    return extended_kalman(
        YS,
        0,
        1,
        lambda m, t: (kept[t] * m, kept[t], (1 - kept[t] ** 2) / (2 * rate)),
        lambda m, t: (m, 1, 0.09),
    )


@pytest.mark.parametrize(
    "smoother",
    [
        pj.ExtendedKalman(),
        *(
            pytest.param(a, marks=pytest.mark.integration)
            for a in (pj.UnscentedKalman(), pj.Forgetful(4000, memory=1000))
        ),
    ],
    ids=type,
)
def test_the_likelihood_and_score_hold_over_a_long_gap(smoother):
    both = jax.value_and_grad(
        lambda model, key: pj.log_likelihood(key, model, YS, smoother, inputs=GAPS)
    )
    values, scores = over_keys(lambda key: both(reverting(), key), 8)
    runs, right = np.c_[values, scores.rate], [exact(2), (exact(2.001) - exact(1.999)) / 0.002]
    assert np.all(np.abs(runs.mean(0) - right) < 0.02 + 4.5 * runs.std(0) / 8**0.5)


@pytest.mark.integration
def test_too_few_steps_for_one_gap_are_named():
    with pytest.warns(pj.StatusWarning, match=r"(?s)Leave `steps` out.*index 17"):
        pj.filter(KEY, reverting(20), YS, inputs=GAPS)
    assert pj.filter(KEY, reverting(20), YS, inputs=np.minimum(GAPS, 1)).status.ok


@pytest.mark.integration
def test_whole_cycles_of_a_force_do_not_pass_for_a_steady_one():
    def law(size, days):
        drift = lambda x, t: size * jnp.cos(2 * jnp.pi * t) - 0.01 * x  # noqa: E731
        return Diffusion(0.0, drift, lambda x, t: 0.1, days)

    draws = jax.jit(jax.vmap(lambda key, *a: law(*a).sample(key), (0, None, None)))
    for size, days in [
        (1.0, 24.0),
        (1.0, 64.0),
        (0.1, 24.0),
        (1.0, 365.0),
        (0.1, 365.0),
        (0.01, 365.0),
    ]:
        xs, variance = draws(jax.random.split(KEY, 500), size, days), -np.expm1(-0.02 * days) / 2
        assert_unbiased(np.c_[xs, xs**2], np.array([0, variance]))
        assert abs(jax.jit(lambda *a: law(*a).moments().loc)(size, days)) < 0.01
