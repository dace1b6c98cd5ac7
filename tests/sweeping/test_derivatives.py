"""A derivative is right or refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CHAIN, KEY, LG, flat, series

import paris_jax as pj

YS, SMALL = series(LG, 8), pj.PaRIS(16)


def filtered(model):
    return pj.filter(KEY, model, YS, num_particles=16)


def live(model):
    estimator = pj.recursive_ml(model, SMALL, burn_in=0)
    return estimator.step(estimator.init(KEY, 0.5), 1.0)[1].log_likelihood


BIASED = {
    "log-likelihood": lambda m: filtered(m).log_likelihood,
    "mean, under jit": jax.jit(lambda m: filtered(m).mean[-1]),
    "data": lambda m: pj.filter(KEY, LG, YS * m.a).log_likelihood,
    "smooth": lambda m: pj.smooth(KEY, m, YS, lambda a, b, y, u: a * b, SMALL).value,
    "paths": lambda m: pj.sample_paths(KEY, m, YS, 4, num_particles=16).sum(),
    "forecast": lambda m: pj.forecast(KEY, filtered(m).state, 2)[1].sum(),
    "estimate": lambda m: pj.online_em(m, SMALL, burn_in=0).run(KEY, YS).averaged.a,
    "step size": lambda m: pj.online_em(LG, SMALL, step_size=m.a, burn_in=0).run(KEY, YS).model.a,
    "step": live,
}


@pytest.mark.parametrize("name", BIASED)
def test_a_biased_derivative_is_refused(name):
    with pytest.raises(TypeError, match=r"pj\.log_likelihood"):
        jax.eval_shape(jax.grad(BIASED[name]), LG)


def test_a_result_beside_the_loss_or_under_stop_gradient_is_allowed():
    def loss(model):
        mean = filtered(model).mean[-1]
        return model.a * jax.lax.stop_gradient(mean), mean

    gradient, mean = jax.jit(jax.grad(loss, has_aux=True))(LG)
    assert flat(gradient).tolist() == [mean, 0, 0]


def test_a_smoothed_sum_has_its_derivative_in_the_functional():
    def total(weight):
        return pj.smooth(KEY, LG, YS, lambda a, b, y, u: weight * a * b, pj.PathSpace(16)).value

    value, slope = jax.jit(jax.value_and_grad(total))(2.0)
    assert slope == pytest.approx(float(value) / 2, rel=1e-5)


def test_continuous_draws_have_their_pathwise_derivative():
    def spread(model):
        return jnp.mean(pj.simulate(KEY, model, 50_000)[1] ** 2)

    exact = [2 * 0.8 * 0.16 / 0.36**2, 1 / 0.36, 1]
    np.testing.assert_allclose(flat(jax.grad(spread)(LG)), exact, rtol=0.1)


@pytest.mark.integration
def test_draws_after_a_discrete_state_have_a_derivative_only_in_the_emission():
    def mean(model):
        return pj.simulate(KEY, model, 100)[1].mean()

    with pytest.raises(TypeError, match="discrete"):
        jax.grad(mean)(CHAIN)
    slopes = jax.grad(lambda means: mean(eqx.tree_at(lambda m: m.means, CHAIN, means)))(CHAIN.means)
    assert slopes[1] == pytest.approx(pj.simulate(KEY, CHAIN, 100)[0].mean())
