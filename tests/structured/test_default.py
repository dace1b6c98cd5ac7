"""A call that names no smoother is exact where it can be, and otherwise takes particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman
from helpers import CHAIN, KEY, LG, SV, flat, series

import paris_jax as pj

YS = series(LG, 60, gaps=[4])
EXACT = kalman.smooth(flat(LG), YS)


def test_a_linear_gaussian_model_has_no_monte_carlo_error():
    found = pj.filter(KEY, LG, YS)
    np.testing.assert_allclose(found.mean, EXACT.filter_mean, atol=1e-5)
    assert found.log_likelihood_error == 0
    for value in (
        found.log_likelihood,
        pj.log_likelihood(KEY, LG, YS),
        pj.predict(KEY, LG, YS).log_density.sum(),
    ):
        assert value == pytest.approx(EXACT.log_likelihood, abs=1e-3)


@pytest.mark.parametrize(
    ("make", "has_particles"),
    [
        (lambda: pj.online_filter(CHAIN, function=jnp.exp), False),
        (lambda: pj.online_filter(LG, function=lambda x: 2 * x), False),
        (lambda: pj.online_smoother(LG, lambda a, b, y, u: a * b), False),
        (lambda: pj.recursive_ml(LG), False),
        (lambda: pj.online_filter(LG, function=jnp.exp), True),
        (lambda: pj.online_smoother(LG, lambda a, b, y, u: b > 1), True),
        (lambda: pj.online_filter(LG, num_particles=500), True),
        (lambda: pj.online_filter(LG, proposal="bootstrap"), True),
        (lambda: pj.online_filter(SV), True),
        (lambda: pj.online_em(LG), True),
    ],
)
def test_the_choice_follows_the_model_the_function_and_the_options(make, has_particles):
    assert (type(jax.eval_shape(make().init, KEY, 0.0).particles) is pj.Particles) == has_particles


@pytest.mark.integration
def test_a_run_with_particles_keeps_them_across_a_checkpoint(tmp_path):
    live = pj.online_filter(LG)
    pj.save(tmp_path / "run.npz", pj.filter(KEY, LG, YS[:30], num_particles=2000).state)
    found = live.resume(pj.load(tmp_path / "run.npz", like=live.init(KEY, 0.0)), YS[30:])
    assert found.state.particles.values.shape == (2000,)
    assert 0 < abs(found.log_likelihood - EXACT.log_likelihood) < 4.5 * found.log_likelihood_error
