"""Live filters and smoothers give what one long call gives."""

import copy
import pickle

import jax
import numpy as np
import pytest
from exact import kalman
from helpers import KEY, LG, SV, assert_identical, flat, series

import paris_jax as pj

YS = series(LG, 40, gaps=[0, 11, 20])
FILTER = pj.online_filter(LG)


def test_a_filter_resumes_steps_streams_and_saves(tmp_path):
    whole, first = pj.filter(KEY, LG, YS), pj.filter(KEY, LG, YS[:20])
    pj.save(tmp_path / "run.npz", first.state)
    rest = FILTER.resume(pj.load(tmp_path / "run.npz", like=FILTER.init(KEY, 0.0)), YS[20:])
    assert_identical(rest.state, whole.state)
    np.testing.assert_array_equal(rest.mean, whole.mean[20:])
    assert FILTER.step(first.state, YS[20])[1].mean == pytest.approx(float(whole.mean[20]), 1e-5)
    streamed = pj.stream(FILTER, KEY, np.split(YS, [3, 30]), progress=False)
    np.testing.assert_allclose(flat(streamed), flat(whole), rtol=1e-5, atol=1e-6)
    assert pj.forecast(KEY, rest.state, 2)[1].shape == (1000, 2)


def test_a_state_from_steps_is_an_ordinary_one_whenever_it_is_first_read():
    states = [FILTER.init(KEY, YS[0])]
    for y in YS[1:6]:
        states.append(FILTER.step(states[-1], y)[0])
    read = jax.jit(lambda: states[1])(), pickle.loads(pickle.dumps(states[2])), copy.copy(states[3])
    for length, state in enumerate([*read, states[4]], 2):
        whole = pj.filter(KEY, LG, YS[:length]).state
        assert jax.tree.structure(state) == jax.tree.structure(whole)
        np.testing.assert_allclose(flat(state), flat(whole), rtol=1e-4, atol=1e-5)
    # Going on from an earlier state must not take the latest one's arrays.
    assert_identical(FILTER.step(states[1], YS[2])[0], states[2])


def test_a_smoother_holds_the_sum_so_far():
    live = pj.online_smoother(LG, lambda a, b, y, u: b, pj.PaRIS(4000, backward=pj.Metropolis()))
    first = pj.stream(live, KEY, [YS[:20]], progress=False)
    rest = pj.stream(live, first.state, [YS[20:]], progress=False)
    for state, ys in ((first.state, YS[:20]), (rest.state, YS)):
        assert state.value == pytest.approx(kalman.smooth(flat(LG), ys).mean[1:].sum(), abs=0.8)
    assert_identical(rest, live.run(KEY, YS))


def test_a_state_of_another_model_or_method_is_refused():
    state = FILTER.init(KEY, 0.0)
    for other in (pj.online_filter(SV), pj.online_filter(pj.models.LinearGaussian(0.5, 1, 1))):
        with pytest.raises(ValueError, match="another model"):
            other.step(state, 1.0)
    with pytest.raises(ValueError, match="same method"):
        pj.online_smoother(LG, lambda a, b, y, u: b).resume(state, YS)
    assert pj.online_filter(state.model).step(state, 1.0)[0].position == 2
