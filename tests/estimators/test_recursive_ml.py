"""Recursive maximum likelihood."""

import chex
import jax
import numpy as np
import optax
import pytest
from helpers import KEY, SV, flat, series

import paris_jax as pj


class Independent(pj.models.LinearGaussian):
    def emission(self, x, u):
        return pj.distributions.Normal(0, self.obs_var**0.5)


def variance_by(optimizer, ys):
    options = {"optimizer": optimizer, "burn_in": 0, "frozen": ("a", "state_var")}
    return pj.recursive_ml(Independent(0.5, 1, 1), pj.PathSpace(8), **options).run(KEY, ys)


def test_plain_gradient_steps_climb_in_the_log_of_a_variance():
    ys, log_variance = np.float32([2, -1, 0.3, 3]), 0.0
    for y in ys:
        log_variance += 0.1 * (y**2 * np.exp(-log_variance) - 1) / 2
    model = variance_by(optax.sgd(0.1), ys).model
    assert model.obs_var == pytest.approx(np.exp(log_variance), rel=1e-5)


@pytest.mark.slow
def test_recursive_ml_from_a_poor_start():
    run = pj.recursive_ml(pj.models.StochasticVolatility(0.1, 0.01, 4), record_every=5000).run
    results = pj.replicate(run, KEY, series(SV, 50_000), 20)
    misses = np.abs(np.stack(jax.tree.leaves(results.averaged), 1) - flat(SV))
    assert np.all(misses < [0.05, 0.03, 0.1], axis=1).sum() >= 19
    assert np.all(misses < 0.2)


@pytest.mark.integration
def test_multi_steps_takes_one_step_for_each_few_observations():
    ys = np.float32([2, -1, 0.3, 3])
    model = variance_by(optax.MultiSteps(optax.sgd(0.1), 4), ys).model
    assert model.obs_var == pytest.approx(np.exp(0.1 * np.mean(ys**2 - 1) / 2), rel=1e-5)


def test_an_optimiser_gets_the_loss_of_the_step():
    # The second loss is the higher, which halves the second step.
    plateau = optax.contrib.reduce_on_plateau(factor=0.5, patience=1)
    result = variance_by(optax.chain(optax.sgd(0.1), plateau), [1, 3])
    assert result.model.obs_var == pytest.approx(np.exp(0.5 * 0.1 * (9 - 1) / 2), rel=1e-5)


@pytest.mark.integration
def test_an_optimiser_with_a_key_can_be_saved(tmp_path):
    state = variance_by(optax.noisy_sgd(0.01, key=0), [1, 3]).state
    pj.save(tmp_path / "run.npz", state)
    chex.assert_trees_all_equal(pj.load(tmp_path / "run.npz", like=state).model, state.model)
    assert state.status.ok and state.model.obs_var != 1


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.lookahead(optax.sgd(0.1), 5, 0.5)])
def test_an_optimiser_that_cannot_work_is_explained(optimizer):
    with pytest.raises(TypeError, match=r"`optimizer`.*line search"):
        pj.recursive_ml(SV, optimizer=optimizer)
