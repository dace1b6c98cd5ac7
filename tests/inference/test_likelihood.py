"""The log-likelihood and its gradient, against Kalman's."""

import jax
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, LG, assert_unbiased, flat, over_keys, series

import paris_jax as pj

YS = series(LG, 25, gaps=[0, 11, 12])
EXACT = kalman.smooth(flat(LG), YS)


def test_gradient_is_the_kalman_score():
    values, scores = over_keys(
        lambda key: jax.value_and_grad(lambda m: pj.log_likelihood(key, m, YS, pj.PaRIS(2000)))(LG)
    )
    assert_unbiased(values, EXACT.log_likelihood)
    assert_unbiased(np.stack(jax.tree.leaves(scores), axis=1), kalman.score(flat(LG), YS))


def test_derivatives_that_do_not_exist_are_refused():
    with pytest.raises(TypeError, match="`ys`"):
        jax.grad(lambda ys: pj.log_likelihood(KEY, LG, ys, pj.PaRIS(50)))(YS)
    with pytest.raises(TypeError, match="second derivative"):
        jax.hessian(lambda model: pj.log_likelihood(KEY, model, YS, pj.PaRIS(50)))(LG)


def test_one_impossible_observation_makes_it_minus_infinity():
    with pytest.warns(pj.StatusWarning, match="impossible"):
        assert pj.log_likelihood(KEY, pj.models.PoissonCounts(0, 0.5, 1), [1, -1, 2]) == -np.inf
