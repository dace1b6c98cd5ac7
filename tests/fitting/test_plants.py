"""`fit` on driven plants with sharp sensors, against an extended Kalman filter in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, flat, series
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess

import paris_jax as pj
from paris_jax._fitting.likelihoods import filtered
from paris_jax.distributions import Normal


class Pendulum(pj.StateSpaceModel):
    pull: float = pj.positive()
    drag: float = pj.positive()
    q: float = pj.positive()
    r: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.zeros(2), 0.01)

    def transition(self, x, u):
        speed = x[1] + u - self.pull * jnp.sin(x[0]) - self.drag * x[1]
        return Normal(jnp.array([x[0] + speed, speed]), self.q)

    def emission(self, x, u):
        return Normal(x[0], self.r)


class Stopped(Pendulum):
    def emission(self, x, u):
        return Normal(jnp.minimum(x[0], 0.2), self.r)


TRUTH, FORCES = (0.2, 0.15, 2e-3, 1e-3), 0.1 * np.random.default_rng(0).normal(size=9000)


def extended(values, ys):
    (pull, drag, q, r), mean, spread, total = values, np.zeros(2), 1e-4 * np.eye(2), 0.0
    for t, y in enumerate(ys):
        if t:
            speed = mean[1] + FORCES[t] - pull * np.sin(mean[0]) - drag * mean[1]
            slope = np.diag([1, 0]) + np.array([-pull * np.cos(mean[0]), 1 - drag])
            mean, spread = [mean[0] + speed, speed], slope @ spread @ slope.T + q**2 * np.eye(2)
        error, variance = y - mean[0], spread[0, 0] + r**2
        total -= (error**2 / variance + np.log(2 * np.pi * variance)) / 2
        mean = mean + spread[0] * error / variance
        spread = spread - np.outer(spread[0], spread[0]) / variance
    return total


def fit(kind, length, start=(1.0, 1.0, 0.1, 0.1)):
    ys = series(kind(*TRUTH), length, inputs=FORCES[:length])
    return ys, pj.fit(KEY, kind(*start), ys, inputs=FORCES[:length], progress=False)


def test_a_plant_is_identified_from_a_rough_start():
    ys, found = fit(Pendulum, 300)
    best = optimize.minimize(lambda z: -extended(np.exp(z), ys), np.log(TRUTH))
    information = -approx_hess(best.x, lambda z: extended(np.exp(z), ys))
    assert found.converged and found.smoother == pj.ExtendedKalman() and found.num_sweeps < 60
    assert extended(flat(found.model), ys) == pytest.approx(-best.fun, abs=1e-3)
    errors = np.exp(best.x) * np.diag(np.linalg.inv(information)) ** 0.5
    np.testing.assert_allclose(flat(found.standard_errors), errors, rtol=0.02)


@pytest.mark.integration
@pytest.mark.parametrize("most_work", [1e7, 0], ids=["forward", "in reverse"])
def test_a_long_record_takes_few_sweeps(monkeypatch, most_work):
    monkeypatch.setattr(filtered, "_MOST_FORWARD_WORK", most_work)
    ys, found = fit(Pendulum, 9000)
    values, errors = flat(found.model), flat(found.standard_errors)
    assert found.converged and found.num_sweeps < 30
    assert found.log_likelihood == pytest.approx(extended(values, ys), abs=0.01)
    for step in np.diag(errors):
        assert abs(extended(values + step / 9, ys) - extended(values - step / 9, ys)) < 0.01


@pytest.mark.slow
def test_a_fit_says_why_it_gave_up_the_kalman_filter():
    with jax.enable_x64(True), pytest.warns(pj.StatusWarning, match="bends too much"):
        _, found = fit(Stopped, 9000, TRUTH)
    assert [a.partition(":")[0] for a in found.tried] == ["ExtendedKalman", "particles"]
    assert not found.converged and found.tried[1] in str(found)
    np.testing.assert_allclose(flat(found.model)[:2], TRUTH[:2], rtol=0.05)
