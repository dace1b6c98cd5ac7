"""EM against exact recursions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, LG, flat, over_keys, series

import paris_jax as pj

START = pj.models.LinearGaussian(0.4, 0.5, 1.0)
SMALL = pj.PaRIS(64)


def test_online_em_approaches_the_exact_recursion():
    ys = series(LG, 200, gaps=[30, 100, 101])
    exact = kalman.online_em(flat(START), ys)[-1]
    errors = []
    for size in (100, 1600):
        run = pj.online_em(START, pj.PaRIS(size)).run
        models = over_keys(lambda key, run=run: run(key, ys).model, 16)
        errors.append(np.sqrt(np.mean((np.stack(jax.tree.leaves(models), 1) - exact) ** 2)))
    assert errors[1] < errors[0] / 2  # 1/4 is expected
    assert errors[1] < 0.04


def test_batch_em_takes_the_exact_em_step():
    ys = series(LG, 200)
    s = kalman.smooth(flat(START), ys)
    a = np.sum(s.mean[:-1] * s.mean[1:] + s.lag_cov) / np.sum((s.mean**2 + s.var)[:-1])
    model = pj.batch_em(START, pj.PaRIS(4000)).run(KEY, ys).model
    assert model.a == pytest.approx(a, abs=0.01)
    assert model.obs_var == pytest.approx(np.mean(((ys - s.mean) ** 2 + s.var)[1:]), abs=0.01)


class WithoutMStep(pj.StateSpaceModel):
    a: float
    state_var: float = pj.positive()
    obs_var: float = pj.positive()
    initial = pj.models.LinearGaussian.initial
    transition = pj.models.LinearGaussian.transition
    emission = pj.models.LinearGaussian.emission


class WithQ(WithoutMStep):
    statistics = pj.models.LinearGaussian.statistics

    def q_function(self, statistics):
        (level, cross, change), noise = statistics
        squares = change - 2 * (self.a - 1) * cross + (self.a - 1) ** 2 * level
        return (
            -(
                jnp.log(self.state_var * self.obs_var)
                + squares / self.state_var
                + noise / self.obs_var
            )
            / 2
        )


@pytest.mark.integration
def test_numerical_m_step_matches_the_closed_form():
    ys = series(LG, 40)
    numerical, closed = (
        pj.batch_em(model, SMALL).run(KEY, ys).model for model in (WithQ(0.4, 0.5, 1), START)
    )
    np.testing.assert_allclose(flat(numerical), flat(closed), rtol=1e-3)


class Mean(pj.StateSpaceModel):
    """The state does not matter, so EM with γ = 1/t has a closed form: the running mean."""

    mean: float

    def initial(self, u):
        return pj.distributions.Normal(0, 1)

    def transition(self, x, u):
        return self.initial(u)

    def emission(self, x, u):
        return pj.distributions.Normal(self.mean, 1)

    def statistics(self, x_prev, x, y, u):
        return y

    def maximize(self, statistics):
        return eqx.tree_at(lambda model: model.mean, self, statistics)


GAPPY = np.float32([9, 1, np.nan, 4, 2, np.nan, np.nan, 8, 3, 5, 7, 6])
TERMS = GAPPY[1:][~np.isnan(GAPPY[1:])]


@pytest.mark.integration
def test_a_constant_step_size_gives_the_exponentially_weighted_mean():
    result = pj.online_em(Mean(0), SMALL, step_size=0.1, burn_in=0).run(KEY, GAPPY)
    weights = 0.9 ** np.arange(len(TERMS))[::-1]
    assert result.model.mean == pytest.approx(np.average(TERMS, weights=weights), rel=1e-5)


@pytest.mark.integration
def test_missing_steps_do_not_count_and_update_k_weighs_like_k_cubed():
    estimator = pj.online_em(Mean(0), SMALL, step_size=pj.power_decay(1), burn_in=0)
    result = estimator.run(KEY, GAPPY)
    means = np.nancumsum(GAPPY[1:]) / np.cumsum(~np.isnan(GAPPY[1:]))
    np.testing.assert_allclose(result.history.mean[1:], means, rtol=1e-5)
    k = np.arange(1, len(GAPPY))
    weights = k * (k + 1) * (k + 2)
    assert result.averaged.mean == pytest.approx(np.average(means, weights=weights), rel=1e-5)


def test_block_em_averages_the_last_whole_block():
    result = pj.block_online_em(Mean(0), SMALL, block_size=3).run(KEY, GAPPY)
    assert result.model.mean == pytest.approx(TERMS[3:6].mean(), rel=1e-5)


@pytest.mark.slow
def test_float32_past_two_to_the_24_steps():
    length = 2**24 + 2**20
    ys = (np.random.default_rng(0).normal(size=length) + np.linspace(3, 4, length)).astype(
        np.float32
    )
    estimator = pj.online_em(
        Mean(3), pj.PathSpace(8), step_size=pj.power_decay(1), burn_in=0, record_every=2**20
    )
    result = estimator.run(KEY, ys)
    counts = np.arange(1.0, length)
    means = np.cumsum(ys[1:], dtype=float) / counts
    log_densities = -((ys - np.concatenate([[3, 3], means[:-1]])) ** 2 + np.log(2 * np.pi)) / 2
    assert result.status.steps == length
    assert result.model.mean == pytest.approx(means[-1], rel=1e-5)
    assert result.averaged.mean == pytest.approx(np.average(means, weights=counts**3), rel=1e-5)
    assert result.log_likelihood == pytest.approx(log_densities.sum(), rel=1e-5)
