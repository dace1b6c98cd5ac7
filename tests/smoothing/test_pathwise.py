"""The score of simulators, and `Diffusion`, against the Ornstein-Uhlenbeck process."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_unbiased, flat, moving, over_keys, series
from scipy import stats

import paris_jax as pj
from paris_jax._analysis import continuity
from paris_jax.distributions import Diffusion, GammaNoise, Normal, Poisson, Simulator


class Exactly(pj.StateSpaceModel):
    rate: float = pj.positive()
    mean: float
    spread: float = pj.positive()
    noise: float = pj.positive()

    def initial(self, u):
        return Normal(self.mean, 1.0)

    def transition(self, x, u):
        share = -jnp.expm1(-2 * self.rate * u) / (2 * self.rate)
        loc = self.mean + (x - self.mean) * jnp.exp(-self.rate * u)
        return Normal(loc, self.spread * jnp.sqrt(share))

    def emission(self, x, u):
        return Normal(x, self.noise)


class InSteps(Exactly):
    steps: int = eqx.field(static=True, default=50)

    def transition(self, x, u):
        def drift(x, t):
            return self.rate * (self.mean - x)

        return Diffusion(x, drift, lambda x, t: self.spread, u, self.steps)


TRUTH, GUESS = (0.3, 1.0, 0.7, 0.5), (0.4, 0.3, 0.6, 0.7)
GAPS = np.random.default_rng(0).exponential(1, 6000).astype(np.float32) * (np.arange(6000) != 9)
YS = series(Exactly(*TRUTH), 6000, gaps=[4], inputs=GAPS)


def scores(model, smoother, num_runs=32):
    point, rebuild = pj.unconstrain(model)

    def estimate(key, point):
        return pj.log_likelihood(key, rebuild(point), YS[:40], smoother, inputs=GAPS[:40])

    return over_keys(lambda key: jax.value_and_grad(estimate, 1)(key, point), num_runs)


def dense_log_likelihood(point):
    rate, mean, spread, noise = np.exp(point[0]), point[1], *np.exp(point[2:])
    times, seen = np.cumsum(GAPS[:40], dtype=float) - GAPS[0], ~np.isnan(YS[:40])
    level = spread**2 / (2 * rate)
    covariance = level * np.exp(-rate * np.abs(times - times[:, None])) + noise**2 * np.eye(40)
    covariance += (1 - level) * np.exp(-rate * (times + times[:, None]))
    return stats.multivariate_normal.logpdf(YS[:40][seen] - mean, cov=covariance[seen][:, seen])


def test_a_diffusion_at_irregular_times_has_the_exact_likelihood_and_score():
    values, slopes = scores(InSteps(*GUESS), pj.Forgetful(1000, memory=1000))
    point = np.asarray(pj.unconstrain(InSteps(*GUESS))[0], float)
    assert_unbiased(np.exp(values - dense_log_likelihood(point)), 1)
    sides = [[dense_log_likelihood(point + a) for a in (h, -h)] for h in 1e-4 * np.eye(4)]
    assert_unbiased(slopes, np.subtract(*np.transpose(sides)) / 2e-4)


@pytest.mark.slow
def test_the_variance_of_the_score_does_not_grow_with_the_steps():
    runs = (scores(InSteps(*GUESS, steps), pj.PaRIS(300), 200)[1] for steps in (5, 500))
    few, many = (np.var(slopes, axis=0) for slopes in runs)
    assert np.all(many < 1.6 * few)


@pytest.mark.slow
def test_one_pass_estimates_a_diffusion():
    best = pj.fit(KEY, Exactly(*GUESS), YS, inputs=GAPS, progress=False)
    found = pj.recursive_ml(InSteps(1.0, 0.0, 1.0, 1.0)).run(KEY, YS, inputs=GAPS)
    assert found.status.ok
    assert np.all(np.abs(flat(found.averaged) - flat(best.model)) < 2 * flat(found.standard_errors))


def test_a_matrix_mixes_the_noise_and_time_begins_at_zero():
    root = np.array([[1.0, 0.0, 0.5], [0.6, 0.3, 0.0]], np.float32)
    law = Diffusion({"a": 1, "b": 0}, lambda x, t: {"a": t, "b": 0}, lambda x, t: root, 2.0, 4)
    draws = np.transpose(jax.tree.leaves(over_keys(law.sample, 20_000))) - [1 + 1.5, 0]
    assert_unbiased(draws, 0)
    assert_unbiased(draws[:, None] * draws[..., None], 2 * root @ root.T)


def clipped(a, x, key):
    moved = a * x + jax.random.normal(key)
    return jnp.where(moved > 0, moved, 0)


def why_not(simulate):
    return continuity.why_not_pathwise(lambda at, key: simulate(*at, key), jnp.ones(2))


@pytest.mark.parametrize(
    "simulate",
    [
        clipped,
        lambda a, x, key: x * GammaNoise(a, 0.1).sample(key),
        lambda a, x, key: jax.nn.softmax(jnp.stack([a, x])) + a * jax.random.poisson(key, 2.0),
    ],
)
def test_continuous_noise_has_a_score(simulate):
    assert why_not(simulate) is None


@pytest.mark.parametrize(
    "simulate",
    [
        lambda a, x, key: x + jax.random.binomial(key, 10, a),
        lambda a, x, key: Poisson(x, dtype=float).sample(key),
        lambda a, x, key: a + jnp.where(x > 1e6, 1, 0),
        lambda a, x, key: a + 1e-3 * jnp.floor(x + 0.5),
        lambda a, x, key: x + 1e-3 * jax.lax.stop_gradient(a),
        lambda a, x, key: jax.lax.while_loop(lambda t: t < a, lambda t: t + x, 0.0),
        lambda a, x, key: jax.lax.fori_loop(0, 3, lambda _, c: (c[1], c[0] // 1), (0.0, x))[1],
    ],
)
def test_counts_and_jumps_have_none(simulate):
    assert "draws counts" in why_not(simulate)


def test_differences_catch_a_derivative_that_the_operations_let_pass(monkeypatch):
    monkeypatch.setattr(continuity, "is_declared_continuous", lambda equation: True)
    assert "differences" in why_not(lambda a, x, key: x + jax.lax.stop_gradient(a))


@pytest.mark.integration
def test_chaos_gives_no_number_for_a_score():
    def ricker(x):
        return Simulator(lambda key: x + 3.8 - jnp.exp(x) + 0.3 * jax.random.normal(key))

    ys = series(model := moving(ricker), 300)
    with pytest.warns(pj.StatusWarning, match="chaotic"):
        slopes = jax.grad(lambda m: pj.log_likelihood(KEY, m, ys, pj.Forgetful(memory=1000)))(model)
    assert np.isnan(slopes.a)
