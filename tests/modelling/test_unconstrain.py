"""`unconstrain`: any real vector is a valid model."""

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
from exact import kalman
from helpers import CHAIN, KEY, LG, VECTOR, flat, seeded, series

import paris_jax as pj
from paris_jax._modelling.parameters import check_values

CASES = [
    (LG, ()),
    (VECTOR, ("A", "C")),
    (VECTOR, ("Q[0, 0]", "R[1, 0]")),
    (VECTOR, "Q[1]"),
    (CHAIN, "means[0]"),
    (pj.models.LeverageVolatility(0.9, 0.1, 1, -0.6), "phi"),
]
MAPS = [(start, jax.jit(rebuild)) for start, rebuild in (pj.unconstrain(*case) for case in CASES)]


@pytest.mark.parametrize("index", range(len(CASES)))
def test_the_start_is_rebuilt(index):
    start, rebuild = MAPS[index]
    np.testing.assert_allclose(flat(rebuild(start)), flat(CASES[index][0]), atol=1e-6)


@seeded(200)
@hypothesis.given(st.sampled_from(MAPS), st.integers(0, 999), st.sampled_from([1, 30, 1e4, 1e30]))
def test_any_vector_gives_a_valid_model(pair, seed, scale):
    start, rebuild = pair
    model = rebuild(scale * np.random.default_rng(seed).normal(size=start.shape))
    check_values(model)
    assert np.all(np.isfinite(flat(model)))


def test_the_gradient_is_the_score_in_the_coordinates():
    ys, (start, rebuild) = series(LG, 30), pj.unconstrain(LG, frozen="a")
    score = jax.grad(lambda v: pj.log_likelihood(KEY, rebuild(v), ys, pj.Exact()))(start)
    np.testing.assert_allclose(score, (kalman.score(flat(LG), ys) * flat(LG))[1:], rtol=1e-3)
