"""The control variate leaves the score's mean as it is, and takes away most of its noise."""

import numpy as np
from exact import kalman
from helpers import assert_unbiased, flat, over_keys, series

import paris_jax as pj
from paris_jax._data.series import Series
from paris_jax._estimators.renewable.scoring import NewtonMoves, score_of
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import check_frozen
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine

MODEL = pj.models.LinearGaussian(0.8, 1.0, 0.02)
YS = series(MODEL, 40, gaps=[5, 6, 39])


def test_the_score_of_a_sharp_emission_is_unbiased_and_precise():
    vector, rebuild = pj.unconstrain(MODEL)
    rule = NewtonMoves(Coordinates(check_frozen(MODEL, ())))
    engine = Engine(pj.PaRIS(100, proposal="automatic", backward=pj.Metropolis()), rule)
    recorder = driver.Recorder(lambda state, step: score_of(step))
    scores = over_keys(
        lambda key: driver.sweep(engine, key, MODEL, Series(YS, None), recorder)[1].sum(0)
    )

    def exact(shift):
        return kalman.smooth(flat(rebuild(vector + shift)), YS.astype(float)).log_likelihood

    assert_unbiased(scores, np.array([exact(h) - exact(-h) for h in np.eye(3) / 200]) * 100)
    # Without it, each step's variance in the log of `obs_var` is 1/2 over the particles.
    assert np.std(scores[:, 2]) < np.sqrt(len(YS) / 2 / 100) / 2
