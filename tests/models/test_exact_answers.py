"""The built-in models, against forward-backward and statsmodels."""

import numpy as np
import pytest
from exact import grid
from helpers import CHAIN, KEY, MATRICES, VECTOR, assert_unbiased, flat, over_keys, series
from scipy import optimize, stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import paris_jax as pj

TIMES = np.arange(15)


def student(ys):
    def log_emission(x):
        return stats.t.logpdf(ys[:, None], 5, scale=np.exp(x / 2))

    return grid.autoregression(0.8, 0.1, log_emission)


def counts(ys):
    def log_emission(x):
        return stats.poisson.logpmf(ys[:, None], np.exp(0.1 * TIMES[:, None] + x))

    return grid.autoregression(0.6, 0.2, log_emission)


def chain(ys):
    log_emissions = stats.norm.logpdf(ys[:, None], [0, 2], np.sqrt([1, 0.5]))
    return grid.Chain(
        np.arange(2), np.full(2, 0.5), np.array([[0.9, 0.1], [0.3, 0.7]]), log_emissions
    )


def growth(ys):
    x = np.linspace(-35, 35, 701)
    return grid.Chain(
        x,
        grid.gaussian_rows(x, 0.0, 5),
        lambda t: grid.gaussian_rows(x, x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), 10),
        stats.norm.logpdf(ys[:, None], x**2 / 20),
    )


@pytest.mark.integration
@pytest.mark.parametrize(
    ("model", "reference"),
    [
        (pj.models.StudentTVolatility(0.8, 0.1, 1, 5), student),
        (pj.models.PoissonCounts(0.1, 0.6, 0.2), counts),
        (CHAIN, chain),
        (pj.models.NonlinearGrowth(), growth),
    ],
)
def test_model_matches_forward_backward(model, reference):
    inputs = TIMES if reference in (counts, growth) else None
    ys = series(model, 15, inputs=inputs)
    runs = over_keys(
        lambda key: pj.smooth(
            key, model, ys, lambda a, b, y, u: a * b, pj.PaRIS(3000), inputs=inputs
        )
    )
    exact = reference(ys.astype(float))
    assert_unbiased(runs.value, exact.smoothed_sum(lambda a, b, t: a * b))
    assert_unbiased(runs.log_likelihood, exact.filter()[0])


def one_sensor_a_step(length):
    ys = series(VECTOR, length)
    ys[np.arange(length), np.random.default_rng(0).integers(2, size=length)] = np.nan
    return ys


def statsmodels_smoother(ys, matrices=MATRICES):
    model = MLEModel(ys.astype(float), k_states=2, initialization="stationary")
    for name, matrix in zip(
        ("transition", "state_cov", "design", "obs_cov"), matrices, strict=True
    ):
        model[name] = np.array(matrix, float)
    model["selection"] = np.eye(2)
    return model.ssm.smooth()


@pytest.mark.parametrize("proposal", ["bootstrap", "auxiliary"])
@pytest.mark.integration
def test_vector_model_matches_statsmodels(proposal):
    ys, smoother = one_sensor_a_step(20), pj.PaRIS(2000, proposal=proposal)
    exact = statsmodels_smoother(ys)
    runs = over_keys(lambda key: pj.smooth(key, VECTOR, ys, lambda a, b, y, u: a, smoother))
    assert_unbiased(runs.value, exact.smoothed_state[:, :-1].sum(axis=1))
    assert_unbiased(runs.log_likelihood, exact.llf_obs.sum())
    means = over_keys(
        lambda key: pj.filter(key, VECTOR, ys, num_particles=2000, proposal=proposal).mean
    )
    assert_unbiased(means, exact.filtered_state.T)


@pytest.mark.slow
def test_vector_em_stays_at_the_statsmodels_maximum():
    ys = one_sensor_a_step(2000)

    def matrices(z):
        return [z[:4].reshape(2, 2), *MATRICES[1:3], np.diag(z[4:] ** 2)]

    start = np.array([*np.ravel(MATRICES[0]), 0.7, 0.7])
    best = optimize.minimize(
        lambda z: -statsmodels_smoother(ys, matrices(z)).llf_obs.mean(), start
    ).x
    model = pj.models.VectorLinearGaussian(*matrices(best))
    estimator = pj.batch_em(
        model, pj.PaRIS(500, backward=pj.Metropolis(), proposal="guided"), frozen=("Q", "C")
    )
    # A tenth of a standard error of these estimates is about 0.005.
    np.testing.assert_allclose(flat(estimator.run(KEY, ys).model), flat(model), atol=0.01)
