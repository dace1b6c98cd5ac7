"""Guided and auxiliary filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, assert_identical, changed, flat, series

import paris_jax as pj


@pytest.mark.integration
def test_guided_filter_succeeds_where_bootstrap_fails():
    model = pj.models.LinearGaussian(0.8, 1, 1e-6)
    ys = series(model, 50)
    guided = pj.filter(KEY, model, ys, proposal="guided")
    assert guided.log_likelihood == pytest.approx(
        kalman.smooth(flat(model), ys).log_likelihood, abs=0.01
    )
    with pytest.warns(pj.StatusWarning, match="guided"):
        pj.filter(KEY, model, ys, proposal="bootstrap")


class Guided(pj.models.PoissonCounts):
    """Its guesses are finite for any y, and wild for an impossible one."""

    def log_lookahead(self, x, y, u):
        return -((y - jnp.exp(self.phi * x)) ** 2) / 8

    def proposal(self, x, y, u):
        return pj.distributions.Normal(self.phi * x + (y - 1) / 10, 0.6)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided", "auxiliary"])
@pytest.mark.parametrize("kind", [pj.PaRIS, pj.FFBSm, pj.PathSpace])
@pytest.mark.integration
def test_an_impossible_count_is_one_missing_value(proposal, kind):
    model, smoother = Guided(0, 0.7, 0.3), kind(100, proposal=proposal)
    ys = series(model, 40)
    run = jax.jit(lambda ys: pj.smooth(KEY, model, ys, lambda a, b, y, u: (a * b, y * b), smoother))
    impossible, missing = (run(changed(ys, [0, 20], value)) for value in (-9999, np.nan))
    assert impossible.status.impossible == 2 and missing.status.ok
    assert_identical(impossible.value, missing.value)
    assert impossible.log_likelihood == missing.log_likelihood
