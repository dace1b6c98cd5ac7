"""Recursive maximum likelihood."""

import jax
import numpy as np
import pytest
from helpers import KEY, SV, flat, series

import paris_jax as pj


@pytest.mark.slow
def test_recursive_ml_from_a_poor_start():
    run = pj.recursive_ml(pj.models.StochasticVolatility(0.1, 0.01, 4), record_every=5000).run
    results = pj.replicate(run, KEY, series(SV, 50_000), 20)
    misses = np.abs(np.stack(jax.tree.leaves(results.averaged), 1) - flat(SV))
    assert np.all(misses < [0.05, 0.03, 0.1], axis=1).sum() >= 19
    assert np.all(misses < 0.2)
