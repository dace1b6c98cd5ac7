"""The approximate likelihoods of `fit`, against a fine grid in NumPy."""

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
from exact import cases, leverage
from helpers import KEY, changed, flat, seeded
from scipy import linalg
from tqdm.auto import tqdm

import paris_jax as pj
from paris_jax._data.reading import Reader
from paris_jax._fitting.likelihoods import importance
from paris_jax._fitting.likelihoods.filtered import FilterLikelihood
from paris_jax._fitting.likelihoods.joint_density import inverse_band
from paris_jax._fitting.likelihoods.laplace import LaplaceLikelihood
from paris_jax._fitting.likelihoods.quadrature import QuadratureLikelihood
from paris_jax._fitting.progress import Progress
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.probe import prepare_model


def problem_of(model, ys):
    progress = Progress(tqdm(disable=True))
    data = Reader(model := prepare_model(model)).data(ys, None)
    return pj.FitProblem(KEY, model, Coordinates(Frozen()), data, progress)


def assert_matches(likelihood, exact, entries_at, atol):
    def log_likelihood(point):
        return exact(entries_at(point))

    found = likelihood(likelihood.problem.start_rows)
    (point,), steps = found.point, 1e-5 * np.eye(found.point.size)
    score = [(log_likelihood(point + h) - log_likelihood(point - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(
        [found.value, *found.score[0]], [log_likelihood(point), *score], atol=atol
    )
    return point, found.value


def counts_at(point):
    return point[0], np.tanh(point[1] / 2), np.exp(point[2])


def test_quadrature_matches_on_a_panel():
    case = cases.panel(30)
    with jax.enable_x64(True):
        likelihood = QuadratureLikelihood(problem_of(cases.Counts(1, 0.6, 0.4), case.ys))
        assert likelihood.other_grids_agree(
            *assert_matches(likelihood, case.exact, counts_at, 0.01)
        )


@pytest.mark.integration
def test_quadrature_follows_moves_that_change_and_crosses_gaps():
    ys = changed(cases.returns(days=60), [7, 8], np.nan)
    with jax.enable_x64(True):
        problem = problem_of(pj.models.LeverageVolatility(0.9, 0.1, 1, -0.6), ys)
        assert_matches(
            FilterLikelihood(problem, pj.Grid()),
            lambda entries: leverage.chain(entries, ys, 301).filter()[0],
            lambda point: (point[0], *np.exp(point[1:3]), np.tanh(point[3] / 2)),
            0.01,
        )


@seeded(5)
@hypothesis.given(st.integers(0, 100))
def test_the_band_of_the_inverse(seed):
    band = np.random.default_rng(seed).normal(size=(4, 9)) + np.c_[[9, 0, 0, 0]]
    band[np.add.outer(range(4), range(9)) >= 9] = 0
    lower = sum(np.diag(band[k, : 9 - k], -k) for k in range(4))
    inverse = np.linalg.inv(lower + np.tril(lower, -1).T)
    found = inverse_band(linalg.cholesky_banded(band, lower=True))
    for k in range(4):
        np.testing.assert_allclose(found[k, : 9 - k], np.diag(inverse, -k), atol=1e-6)


def test_laplace_has_its_own_score_and_sampling_corrects_its_value():
    case, model = (
        cases.counts(series=2, length=500),
        cases.Counts(*np.c_[[2, 0.7, 0.2], [1.9, 0.8, 0.1]]),
    )
    with jax.enable_x64(True):
        likelihood = LaplaceLikelihood(problem_of(model, case.ys))
        point, value = assert_matches(
            likelihood, lambda at: likelihood.mode_at(at).log_likelihood, np.array, 1e-3
        )
        missed = importance.correction(likelihood, point, 0.03 * np.eye(6))
    short = case.exact(flat(model)) - value
    assert short > 0.5 and missed.log_likelihood == pytest.approx(short, abs=3 * missed.error)
    assert missed.error < short / 3
