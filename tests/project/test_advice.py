"""Every error names a cure, and the cure works."""

import re

import matplotlib
import numpy as np
import optax
import pytest
from helpers import changed, emitting, moving, series, with_methods
from mistakes import (
    LG,
    MISTAKES,
    SMALL,
    YS,
    filtered,
    ml,
    smooth,
)

import paris_jax as pj
from paris_jax.distributions import Normal, Poisson, StudentT

matplotlib.use("Agg")
pytestmark = pytest.mark.integration  # each cure compiles a program of its own


@pytest.mark.parametrize(("call", "wrong", "cure", "words"), MISTAKES, ids=[m[3] for m in MISTAKES])
def test_the_cure_of_an_error_works(call, wrong, cure, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((TypeError, ValueError, OSError)) as caught:
        call(wrong)
    assert re.search(words, " ".join([str(caught.value), *getattr(caught.value, "__notes__", [])]))
    assert getattr(call(cure), "converged", True)


PRECISE = pj.models.LinearGaussian(0.8, 1, 1e-6)


def bounded_by(bound):
    return with_methods(log_transition_bound=lambda self, x, u: np.float32(bound))


@pytest.mark.parametrize(
    ("call", "wrong", "cure", "words"),
    [
        (
            lambda law: filtered(emitting(law), [1, 0.5]),
            lambda x: Poisson(x**2),
            lambda x: StudentT(3, x),
            "widen the emission",
        ),
        (
            lambda name: filtered(PRECISE, series(PRECISE, 30), proposal=name),
            "bootstrap",
            "automatic",
            "proposal='automatic'",
        ),
        (lambda y: filtered(LG, changed(YS, 9, y), num_particles=500), 1e4, np.nan, "outlier"),
        (lambda f: filtered(moving(lambda x: Normal(f(x) ** 0.5, 1))), lambda x: x, abs, "root"),
        (
            lambda rate: ml(optimizer=optax.sgd(rate)),
            1e4,
            1e-3,
            "smaller step_size or learning rate",
        ),
        (lambda h: smooth(bounded_by(h), pj.PaRIS(64)), -3, 0, "Raise log_transition_bound"),
        (lambda s: smooth(bounded_by(-3), s), pj.PaRIS(64), SMALL, "Metropolis"),
    ],
)
def test_the_cure_of_a_status_works(call, wrong, cure, words):
    with pytest.warns(pj.StatusWarning, match=words):
        call(wrong)
    assert call(cure).status.ok
