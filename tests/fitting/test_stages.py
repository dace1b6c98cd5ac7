"""Each stage of the searches, alone."""

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
from exact import cases, leverage
from helpers import KEY, changed, flat, seeded
from paris_jax._fitting.likelihoods.deterministic import Likelihood, Value
from paris_jax._fitting.likelihoods.exact import ExactLikelihood
from paris_jax._fitting.searches.bhhh import approach, bhhh, rays_from
from paris_jax._fitting.searches.quasi_newton import quasi_newton
from paris_jax._fitting.searches.scales import ray, search_scales
from paris_jax._fitting.searches.stochastic_newton import observed_axes, refine
from paris_jax._fitting.searches.tuning import particles_needed
from scipy import linalg
from tqdm.auto import tqdm

import paris_jax as pj
from paris_jax._data.reading import Reader
from paris_jax._fitting.likelihoods import importance
from paris_jax._fitting.likelihoods.joint_density import inverse_band
from paris_jax._fitting.likelihoods.laplace import LaplaceLikelihood
from paris_jax._fitting.likelihoods.particles import ParticleLikelihood
from paris_jax._fitting.likelihoods.quadrature import QuadratureLikelihood
from paris_jax._fitting.likelihoods.replicates import Sweep
from paris_jax._fitting.progress import Progress
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.probe import prepare_model
from paris_jax._sweeping.status import clean_status
from paris_jax.distributions import Normal


def problem_of(model, ys):
    progress = Progress(tqdm(disable=True))
    data = Reader(model := prepare_model(model)).data(ys, None)
    return pj.FitProblem(KEY, model, Coordinates(Frozen()), data, progress)


# The searches see independent normal data, whose likelihood is known, in place of a filter.


class Sample(pj.StateSpaceModel):
    mean: float
    variance: float = pj.positive()

    def initial(self, u):
        return Normal(0, 1)

    def transition(self, x, u):
        return Normal(0, 1)

    def emission(self, x, u):
        return Normal(self.mean, 1)


YS = np.random.default_rng(0).normal(50, 2, 400)
BEST, ERRORS = np.array([YS.mean(), np.log(YS.var())]), np.array([YS.std(), 2**0.5]) / 20


def terms(point):
    errors = (YS - point[0]) * np.exp(-point[1] / 2)
    scores = np.c_[errors * np.exp(-point[1] / 2), (errors**2 - 1) / 2]
    return -(errors**2 + point[1]) / 2, scores


def gap(point):
    return terms(BEST)[0].sum() - terms(point)[0].sum()


class Known(Likelihood):
    def describe(self):
        return "known"

    def evaluate(self, point, distant):
        return Value(point, *(part.sum(0) for part in terms(point)))


class Noisy(ParticleLikelihood):
    """A sweep's noise costs 200 / N nats."""

    def __init__(self, num_particles=500):
        problem, tunable = problem_of(Sample(0, 1), YS), frozenset({"num_particles"})
        super().__init__(problem, pj.PaRIS(num_particles), tunable)
        self.rng = np.random.default_rng(1)

    def sweeps(self, points):
        size = (200 / self.num_particles / len(YS)) ** 0.5
        return [
            Sweep(logs, clean_status(), scores + size * self.rng.normal(size=(400, 2)) / ERRORS)
            for logs, scores in map(terms, points)
        ]


def test_no_ray_heads_for_an_end_of_a_range_that_has_two():
    problem, point = problem_of(cases.Counts(0, 0.5, 1), [1]), np.array([5, 2.0, 0])
    assert ray(problem, point, 1, 1) == []
    assert [a[1] for a in ray(problem, point, 1, -1)] == [1, -1]
    assert ray(problem, point, 0, 1)[-1][0] == 5e4 and ray(problem, point, 2, -1)[-1][2] == -9


def test_the_search_over_scales_moves_only_what_is_far_off():
    noisy = Noisy()
    for start in (np.array([BEST[0], -8]), BEST):
        there = search_scales(noisy, noisy(start), lambda at: rays_from(noisy.problem, at)).point
        assert there[0] == BEST[0] and abs(there[1] - BEST[1]) < 1


@pytest.mark.parametrize("start", [(5e5, 0), (-50, 10), (0.005, -8)])
def test_both_searches_come_from_far_off(start):
    found = quasi_newton(Known(problem_of(Sample(0, 1), YS)), np.array(start, float))
    assert found.has_arrived and gap(found.point) < 1e-5
    np.testing.assert_allclose(np.linalg.norm(found.curvature.axes, axis=1), ERRORS, rtol=1e-3)
    assert gap(approach(Noisy(), np.array(start, float)).point) < 3


def test_bhhh_ends_within_its_noise():
    noisy = Noisy(20_000)
    assert gap(bhhh(noisy, noisy(BEST + 1), 30, 0.01).point) < 0.1


def test_the_noise_sets_the_particles():
    noisy = Noisy()
    assert particles_needed(noisy, noisy(BEST, count=200)) == 4000


def test_differences_correct_rough_axes():
    axes = observed_axes(Noisy(4000), BEST, np.diag(1.4 * ERRORS), 0.1)
    np.testing.assert_allclose(np.linalg.norm(axes, axis=1), ERRORS, rtol=0.1)


def test_the_refinement_misses_by_what_it_says():
    noisy, found = Noisy(), []
    for _ in range(30):
        noisy.change(num_particles=500)
        found.append(refine(noisy, noisy(BEST + ERRORS), None))
    assert all(a.has_arrived and a.error < a.tolerance for a in found)
    assert 0.5 < np.mean([gap(a.point) for a in found]) / np.mean([a.error for a in found]) < 2


# The approximations, against a fine grid in NumPy.


def assert_matches(likelihood, exact, entries_at, atol):
    def log_likelihood(point):
        return exact(entries_at(point))

    value = likelihood(likelihood.problem.start)
    steps = 1e-5 * np.eye(len(value.point))
    score = [
        (log_likelihood(value.point + h) - log_likelihood(value.point - h)) / 2e-5 for h in steps
    ]
    np.testing.assert_allclose(
        [value.log_likelihood, *value.score], [log_likelihood(value.point), *score], atol=atol
    )
    return value


def counts_at(point):
    return point[0], np.tanh(point[1] / 2), np.exp(point[2])


def test_quadrature_matches_on_a_panel():
    case = cases.panel(30)
    with jax.enable_x64(True):
        likelihood = QuadratureLikelihood(problem_of(cases.Counts(1, 0.6, 0.4), case.ys))
        assert likelihood.other_grids_agree(
            *assert_matches(likelihood, case.exact, counts_at, 0.01)[:2]
        )


@pytest.mark.integration
def test_quadrature_follows_moves_that_change_and_crosses_gaps():
    ys = changed(cases.returns(days=60), [7, 8], np.nan)
    with jax.enable_x64(True):
        problem = problem_of(pj.models.LeverageVolatility(0.9, 0.1, 1, -0.6), ys)
        assert_matches(
            ExactLikelihood(problem, pj.Grid()),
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
        value = assert_matches(
            likelihood, lambda at: likelihood.mode_at(at).log_likelihood, np.array, 1e-3
        )
        missed = importance.correction(likelihood, value.point, 0.03 * np.eye(6))
    short = case.exact(flat(model)) - value.log_likelihood
    assert short > 0.5 and missed.log_likelihood == pytest.approx(short, abs=3 * missed.error)
    assert missed.error < short / 3
