"""Inputs and diffuse starts, against statsmodels."""

import jax
import numpy as np
import pytest
from helpers import KEY, MATRICES, series
from scipy import linalg
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

import paris_jax as pj
from paris_jax.models import VectorLinearGaussian

RNG = np.random.default_rng(0)
WALK = 50 + np.cumsum(0.1 * RNG.normal(size=200)) + 0.3 * RNG.normal(size=200)


def test_inputs_enter_the_move_and_the_reading():
    B, D, us = RNG.normal(size=(2, 3)), RNG.normal(size=(2, 3)), RNG.normal(size=(50, 3))
    model = VectorLinearGaussian(*MATRICES, B=B, D=D)
    ys = series(model, 50, gaps=[4], inputs=us).astype(float)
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


@pytest.mark.integration
@pytest.mark.parametrize(("level", "unit"), [(1e4, 1), (5e6, 1e3), (1e9, 1e5)])
def test_the_level_of_a_random_walk_does_not_matter(level, unit):
    theirs = UnobservedComponents(WALK, "llevel", use_exact_diffuse=True).fit(disp=False).params
    start = VectorLinearGaussian([[1]], [[unit**2 * 1.0]], [[1]], [[unit**2 * 1.0]])
    found = pj.fit(KEY, start, level + unit * WALK, frozen=("A", "C"), progress=False).model
    np.testing.assert_allclose([found.R[0, 0], found.Q[0, 0]], theirs * unit**2, rtol=0.1)
    for smoother in (None, pj.ExtendedKalman()):
        first = pj.filter(KEY, found, level + unit * WALK, smoother=smoother).mean[0, 0]
        assert first == pytest.approx(level + unit * WALK[0], abs=0.01 * unit)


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
