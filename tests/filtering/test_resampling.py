"""Resampling schemes, built in and from outside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, LG, UNEVEN, assert_unbiased, flat, from_manual, over_keys, series

import paris_jax as pj
from paris_jax._filtering.resampling import SCHEMES


@pytest.mark.parametrize("name", SCHEMES)
def test_resampling_gives_the_expected_offspring(name):
    seeds = np.random.default_rng(0).integers(2**32, size=(20_000, 2), dtype=np.uint32)
    ancestors = jax.jit(jax.vmap(SCHEMES[name], (0, None)))(seeds, UNEVEN)
    assert_unbiased((np.asarray(ancestors)[..., None] == np.arange(12)).sum(axis=1), 12 * UNEVEN)


@pytest.mark.parametrize("options", [{}, {"ess_threshold": 0.5, "proposal": "auxiliary"}])
@pytest.mark.slow
def test_the_manuals_scheme_matches_kalman(options):
    ys, scheme = series(LG, 20, gaps=[4]), from_manual("docs/extending.md", "killing")
    runs = over_keys(
        lambda key: pj.filter(key, LG, ys, num_particles=1500, resampling=scheme, **options)
    )
    exact = kalman.smooth(flat(LG), ys)
    assert np.all(runs.status.ok)
    assert_unbiased(runs.mean, exact.filter_mean)
    assert_unbiased(runs.log_likelihood, exact.log_likelihood)


def test_a_function_decides_the_ancestors():
    def backwards(key, weights):
        return jnp.arange(len(weights))[::-1]

    estimator = pj.online_em(LG, pj.PathSpace(4, resampling=backwards))
    assert estimator.step(estimator.init(KEY, 0.0), 0.0)[1].ancestors.tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize("index", [-1, 50])
@pytest.mark.integration
def test_ancestors_out_of_range_are_counted(index):
    def stray(key, weights):
        return jnp.arange(50).at[7].set(index)

    with pytest.warns(pj.StatusWarning, match="`resampling`"):
        result = pj.filter(KEY, LG, [0.0, 0.1, 0.2], num_particles=50, resampling=stray)
    assert result.status.bad_indices == 2 and result.status.first_problem == 1


@pytest.mark.parametrize(
    "scheme",
    [
        lambda key, weights: weights,
        lambda key, weights: jnp.arange(3),
        lambda key, weights: None,
        lambda key, weights, count: jnp.arange(count),
    ],
)
def test_a_function_of_the_wrong_form_is_named(scheme):
    with pytest.raises(TypeError, match="`resampling`"):
        pj.filter(KEY, LG, [0.0, 0.1], resampling=scheme)
