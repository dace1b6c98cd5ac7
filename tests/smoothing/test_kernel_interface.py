"""Backward kernels written outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, LG, assert_unbiased, flat, from_manual, over_keys, series

import paris_jax as pj

YS = series(LG, 15, gaps=[4])
EXACT = kalman.smooth(flat(LG), YS)


def product(x_prev, x, y, u):
    return x_prev * x


class Borrowing(pj.BackwardKernel):
    def draw(self, key, law, num_draws):
        return pj.Metropolis().draw(key, law, 2 * num_draws)[1::2]


@pytest.mark.parametrize("kernel", [from_manual("docs/extending.md", "Barker")(), Borrowing()])
@pytest.mark.slow
def test_sums_match_kalman(kernel):
    smoother = pj.PaRIS(1500, 3, backward=kernel, reuse_ancestor=False)
    runs = over_keys(lambda key: pj.smooth(key, LG, YS, product, smoother))
    assert np.all(runs.status.ok)
    assert_unbiased(runs.value, np.sum(EXACT.mean[:-1] * EXACT.mean[1:] + EXACT.lag_cov))


def test_paths_match_kalman():
    kernel = from_manual("docs/extending.md", "Barker")()
    errors = (
        over_keys(
            lambda key: pj.sample_paths(key, LG, YS, 300, num_particles=1500, backward=kernel)
        )
        - EXACT.mean
    )
    assert_unbiased((errors[..., 1:] * errors[..., :-1]).mean(axis=1), EXACT.lag_cov)


class Stray(pj.Metropolis):
    def draw(self, key, law, num_draws):
        return jnp.full((num_draws, len(law.ancestors)), len(law.previous.weights))


@pytest.mark.integration
def test_draws_out_of_range_are_counted():
    with pytest.warns(pj.StatusWarning, match="`backward`"):
        assert (
            pj.smooth(KEY, LG, YS, product, pj.PaRIS(20, backward=Stray())).status.bad_indices == 14
        )
    with pytest.warns(pj.StatusWarning, match="`backward`"):
        pj.sample_paths(KEY, LG, YS, 5, num_particles=20, backward=Stray())


class Flat(pj.BackwardKernel):
    def draw(self, key, law, num_draws):
        return law.ancestors


def test_a_kernel_of_the_wrong_form_is_named():
    with pytest.raises(TypeError, match=r"`backward`.*\(1, 500\)"):
        pj.smooth(KEY, LG, YS, product, pj.PaRIS(backward=Flat()))
    with pytest.raises(TypeError, match=r"`backward`.*an instance"):
        pj.PaRIS(backward=Flat)


class Enumerating(pj.BackwardKernel):
    def draw(self, key, law, num_draws):
        table = law.log_densities(jnp.arange(len(law.previous.weights))[:, None])
        logits = table.T + law.previous.log_weights
        return jax.random.categorical(key, logits, shape=(num_draws, len(logits)))


@pytest.mark.integration
def test_a_column_of_candidates_gives_the_whole_table():
    smoother = pj.PaRIS(200, backward=Enumerating())
    runs = over_keys(lambda key: pj.smooth(key, LG, YS, product, smoother), 16)
    assert_unbiased(runs.value, np.sum(EXACT.mean[:-1] * EXACT.mean[1:] + EXACT.lag_cov))
