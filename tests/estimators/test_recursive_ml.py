"""Recursive maximum likelihood."""

import jax
import numpy as np
import optax
import pytest
from helpers import KEY, SV, flat, series

import paris_jax as pj


class Independent(pj.models.LinearGaussian):
    def emission(self, x, u):
        return pj.distributions.Normal(0, self.obs_var**0.5)


def test_plain_gradient_steps_climb_in_the_log_of_a_variance():
    ys, log_variance = np.float32([2, -1, 0.3, 3]), 0.0
    for y in ys:
        log_variance += 0.1 * (y**2 * np.exp(-log_variance) - 1) / 2
    estimator = pj.recursive_ml(
        Independent(0.5, 1, 1),
        pj.PathSpace(8),
        optimizer=optax.sgd(0.1),
        burn_in=0,
        frozen=("a", "state_var"),
    )
    assert estimator.run(KEY, ys).model.obs_var == pytest.approx(np.exp(log_variance), rel=1e-5)


@pytest.mark.slow
def test_recursive_ml_from_a_poor_start():
    run = pj.recursive_ml(pj.models.StochasticVolatility(0.1, 0.01, 4), record_every=5000).run
    results = pj.replicate(run, KEY, series(SV, 50_000), 20)
    misses = np.abs(np.stack(jax.tree.leaves(results.averaged), 1) - flat(SV))
    assert np.all(misses < [0.05, 0.03, 0.1], axis=1).sum() >= 19
    assert np.all(misses < 0.2)
