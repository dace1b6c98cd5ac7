"""Inputs and diffuse starts, against statsmodels."""

import jax
import numpy as np
import pytest
from helpers import KEY, MATRICES, assert_unbiased, changed, flat, over_keys, series, with_methods
from scipy import linalg
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

import paris_jax as pj
from paris_jax.distributions import Normal, linear_start
from paris_jax.models import LinearGaussian, VectorLinearGaussian

RNG = np.random.default_rng(0)
WALK = 50 + np.cumsum(0.1 * RNG.normal(size=200)) + 0.3 * RNG.normal(size=200)


def test_inputs_enter_the_move_and_the_reading():
    B, D, us = RNG.normal(size=(2, 3)), RNG.normal(size=(2, 3)), RNG.normal(size=(50, 3))
    model = VectorLinearGaussian(*MATRICES, B=B, D=D)
    ys = changed(RNG.normal(size=(50, 2)), 4, np.nan).astype(float)
    theirs = KalmanFilter(2, 2)
    theirs.bind(ys)
    for name, matrix in zip(
        ("transition", "state_cov", "design", "obs_cov"), MATRICES, strict=True
    ):
        theirs[name] = matrix
    theirs["selection"], theirs["obs_intercept"] = np.eye(2), D @ us.T
    theirs["state_intercept"] = B @ np.roll(us, -1, 0).T
    level = np.linalg.solve(np.eye(2) - MATRICES[0], B @ us[0])
    stationary = linalg.solve_discrete_lyapunov(*map(np.array, MATRICES[:2]))
    theirs.initialize_known(np.zeros(2), stationary + np.outer(level, level))
    assert pj.log_likelihood(KEY, model, ys, inputs=us) == pytest.approx(theirs.loglike(), abs=2e-3)


@jax.jit
def first_covariance(A):
    return (
        VectorLinearGaussian(A, np.eye(len(A)), np.ones((1, len(A))), [[1]])
        .initial(None)
        .covariance
    )


@pytest.mark.parametrize(
    "growing",
    [
        np.eye(3),
        [[1, 1, 0], [0, 1, 1], [0, 0, 1]],
        [[-1, -1, -1], [1, 0, 0], [0, 1, 0]],
        np.diag([1.05, 1, -1]),
    ],
    ids=["walks", "trend", "seasonal", "explosive"],
)
def test_only_what_is_not_stationary_is_diffuse(growing):
    A = linalg.block_diag(growing, 0.9)
    A[0, 3] = 0.5
    covariance = first_covariance(A)
    assert covariance[3, 3] == pytest.approx(1 / 0.19, rel=0.02)
    assert np.linalg.eigvalsh(covariance[:3, :3]).min() > 1e6


@pytest.mark.integration
def test_a_random_walk_far_from_zero_has_the_estimates_of_statsmodels():
    theirs = UnobservedComponents(WALK, "llevel", use_exact_diffuse=True).fit(disp=False).params
    start, frozen = VectorLinearGaussian(*np.ones((4, 1, 1))), ("A", "C")
    found = pj.fit(KEY, start, WALK, frozen=frozen, progress=False).model
    np.testing.assert_allclose([found.R[0, 0], found.Q[0, 0]], theirs, rtol=0.01)
    by_particles = pj.batch_em(found, frozen=frozen).run(KEY, WALK).model
    np.testing.assert_allclose([by_particles.R[0, 0], by_particles.Q[0, 0]], theirs, rtol=0.1)


TURN = np.array([[1, 0.4], [0.7, 1]])
TREND = [[1, 1], [0, 1]]
# With every variance times s: ours, and the options and the parameters of statsmodels.
DIFFUSE = {
    "scalar": (lambda s: LinearGaussian(1.0, 0.01 * s, 0.09 * s), {}, lambda s: [9 * s, s]),
    "trend": (
        lambda s: VectorLinearGaussian(TREND, s * np.eye(2) / 100, [[1, 0]], [[0.09 * s]]),
        {"trend": True, "stochastic_trend": True},
        lambda s: [9 * s, s, s],
    ),
    "turned": (
        lambda s: VectorLinearGaussian(
            TURN @ np.diag([1, 0.8]) @ np.linalg.inv(TURN),
            s * TURN @ TURN.T / 100,
            np.ones((1, 2)) @ np.linalg.inv(TURN),
            [[0.09 * s]],
        ),
        {"autoregressive": 1},
        lambda s: [9 * s, s, s, 80],
    ),
    "unseen": (
        lambda s: VectorLinearGaussian(np.eye(2), s * np.eye(2) / 200, [[1, 1]], [[0.09 * s]]),
        {},
        lambda s: [9 * s, s],
    ),
}


def rise(name, level, unit, gaps, smoother=None):
    """Of the log-likelihood, as all variances are tripled: ours, and the exact diffuse one."""
    (make, options, parameters), ys = DIFFUSE[name], changed(WALK, gaps, np.nan)
    theirs = UnobservedComponents(
        ys, level=True, stochastic_level=True, irregular=True, use_exact_diffuse=True, **options
    )
    data = unit * (level + ys)
    ours = [pj.log_likelihood(KEY, make(s * unit**2), data, smoother) for s in (1, 3)]
    return np.diff(ours), np.diff([theirs.loglike(np.divide(parameters(s), 100)) for s in (1, 3)])


@pytest.mark.parametrize(
    ("level", "unit", "gaps"), [(0, 1e6, []), (0, 1e-5, [0]), (1e3, 1, [0, 1])]
)
@pytest.mark.parametrize(
    "name",
    [
        "scalar",
        "turned",
        *(pytest.param(a, marks=pytest.mark.integration) for a in ("trend", "unseen")),
    ],
)
def test_a_diffuse_start_is_exact_at_any_level_and_in_any_units(name, level, unit, gaps):
    np.testing.assert_allclose(*rise(name, level, unit, gaps), atol=0.02)


@pytest.mark.integration
@pytest.mark.parametrize("gaps", [[], [0, 1]])
@pytest.mark.parametrize("smoother", [None, pj.ExtendedKalman(), pj.UnscentedKalman()], ids=type)
def test_so_it_is_at_a_level_that_needs_float64(smoother, gaps):
    with jax.enable_x64():
        np.testing.assert_allclose(*rise("turned", 1e9, 1, gaps, smoother), atol=0.02)


@pytest.mark.integration
@pytest.mark.parametrize("unit", [1, 1e4])
def test_the_nile_has_the_estimates_of_durbin_and_koopman(unit):
    ys, variance = unit * nile.load().data["volume"].to_numpy(), [[unit**2 * 1.0]]
    for start, frozen in (
        (VectorLinearGaussian([[1]], variance, [[1]], variance), ("A", "C")),
        (LinearGaussian(1.0, unit**2, unit**2), ("a",)),
    ):
        found = flat(pj.fit(KEY, start, ys, frozen=frozen, progress=False).model)
        np.testing.assert_allclose(found[[1, -1]] / unit**2, [1469.1, 15099], rtol=0.02)


@pytest.mark.integration
def test_a_model_of_the_users_own_can_start_so():
    def walk(variance):
        return with_methods(
            initial=lambda m, u: linear_start(1, variance, 2, 0.09),
            transition=lambda m, x, u: Normal(x, variance**0.5),
            emission=lambda m, x, u: Normal(2 * x, 0.3),
        )

    exact = UnobservedComponents(WALK, "llevel", use_exact_diffuse=True).loglike([0.09, 0.01])
    found = pj.log_likelihood(KEY, walk(0.0025), 1e3 + WALK)
    assert found == pytest.approx(exact - np.log(1e7) / 2, abs=0.01)
    with pytest.raises(ValueError, match="four numbers, or matrices"):
        linear_start(np.eye(2), 1, 1, 1)


@pytest.mark.integration
def test_particles_have_the_same_diffuse_likelihood():
    model, ys = DIFFUSE["scalar"][0](1e10), 1e5 * WALK[:30]
    runs = over_keys(lambda key: pj.log_likelihood(key, model, ys, pj.PaRIS()))
    assert_unbiased(np.exp(runs - pj.log_likelihood(KEY, model, ys)), 1)


@pytest.mark.integration
def test_particles_refuse_a_direction_that_stays_diffuse_and_the_cures_work():
    trend, frozen = DIFFUSE["trend"][0](1), ("A", "C")
    with pytest.raises(ValueError, match=r"diffuse.*pj.fit or pj.recursive_ml.*stable roots"):
        pj.online_em(trend, frozen=frozen).run(KEY, WALK)
    assert pj.fit(KEY, trend, WALK, frozen=frozen, progress=False).converged
    assert pj.recursive_ml(trend, frozen=frozen).run(KEY, WALK).status.ok
    stable = VectorLinearGaussian(0.5 * np.array(TREND), trend.Q, trend.C, trend.R)
    assert pj.online_em(stable, frozen=("C",)).run(KEY, series(stable, 200)).status.ok


@pytest.mark.integration
def test_a_simulated_trend_starts_at_zero():
    model = VectorLinearGaussian([[1, 1], [0, 1]], 0.01 * np.eye(2), [[1, 0]], [[1]])
    xs, ys = pj.simulate(KEY, model, 1000)
    assert np.abs(xs[0]).max() < 0.1 and pj.filter(KEY, model, ys).status.ok


@pytest.mark.integration
def test_a_trend_and_a_seasonal_predict_as_in_statsmodels():
    ys = WALK + 0.2 * np.arange(200) + np.resize([3, -1, 0, -2], 200)
    theirs = UnobservedComponents(ys, "lltrend", seasonal=4, use_exact_diffuse=True)
    found = theirs.filter([0.09, 0.01, 1e-4, 1e-3])
    A, C = theirs["transition"], theirs["design"]
    model = VectorLinearGaussian(A, np.diag([0.01, 1e-4, 1e-3, 0, 0]), C, [[0.09]])
    np.testing.assert_allclose(
        pj.predict(KEY, model, ys).log_density[5:], found.llf_obs[5:], atol=0.01
    )
