"""Guided and auxiliary filters."""

import pytest
from exact import kalman
from helpers import KEY, flat, series

import paris_jax as pj


def test_guided_filter_succeeds_where_bootstrap_fails():
    model = pj.models.LinearGaussian(0.8, 1, 1e-6)
    ys = series(model, 50)
    guided = pj.filter(KEY, model, ys, proposal="guided")
    assert guided.log_likelihood == pytest.approx(
        kalman.smooth(flat(model), ys).log_likelihood, abs=0.01
    )
    with pytest.warns(pj.StatusWarning, match="guided"):
        pj.filter(KEY, model, ys)
