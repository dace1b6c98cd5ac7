"""Each stage of the searches, alone."""

import dataclasses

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
from paris_jax._fitting.leaps import leaps_from
from paris_jax._fitting.scored import approach, climbing, information, leaping, refinement
from paris_jax._fitting.scored.evaluation import Evaluation
from paris_jax._fitting.scored.geometry import Survey
from paris_jax._fitting.scored.tuning import Freedom, particles_needed
from paris_jax._fitting.smooth import importance, search
from paris_jax._fitting.smooth.laplace import Laplace
from paris_jax._fitting.smooth.objective import Objective, Value
from paris_jax._fitting.smooth.path import inverse_band
from paris_jax._fitting.smooth.quadrature import Quadrature
from paris_jax._fitting.task import Task
from paris_jax._fitting.watch import Watch
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.probe import prepare_model
from paris_jax._sweeping.panels import read_several
from paris_jax._sweeping.status import clean_status
from paris_jax.distributions import Normal

slow = pytest.mark.slow


def task_of(model, ys):
    model = prepare_model(model)
    data = read_several(model, ys, None)
    return Task(KEY, model, Coordinates(Frozen()), data, Watch(tqdm(disable=True)))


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
TOP, ERRORS = np.array([YS.mean(), np.log(YS.var())]), np.array([YS.std(), 2**0.5]) / 20


def terms(point):
    errors = (YS - point[0]) * np.exp(-point[1] / 2)
    slopes = np.c_[errors * np.exp(-point[1] / 2), (errors**2 - 1) / 2]
    return -(errors**2 + point[1]) / 2, slopes


def gap(point):
    return terms(TOP)[0].sum() - terms(point)[0].sum()


class Known(Objective):
    method, status_at = "known", None

    def evaluate(self, point, afar):
        return Value(point, *(part.sum(0) for part in terms(point)))


@dataclasses.dataclass
class Noisy:
    """A sweep's noise costs 200 / N nats."""

    task: Task = dataclasses.field(default_factory=lambda: task_of(Sample(0, 1), YS))
    smoother: pj.Smoother = dataclasses.field(default_factory=pj.PaRIS)
    rng: np.random.Generator = dataclasses.field(default_factory=lambda: np.random.default_rng(1))

    def change(self, **options):
        self.smoother = dataclasses.replace(self.smoother, **options)

    def __call__(self, points):
        size = (200 / self.smoother.num_particles / len(YS)) ** 0.5
        return [
            Evaluation(
                logs, slopes + size * self.rng.normal(size=slopes.shape) / ERRORS, clean_status(), 1
            )
            for logs, slopes in map(terms, points)
        ]


def test_no_leap_heads_for_an_end_of_a_range_that_has_two():
    task, point = task_of(cases.Counts(0, 0.5, 1), [1]), np.array([5, 2.0, 0])
    assert leaps_from(task, point, 1, 1) == []
    assert [a[1] for a in leaps_from(task, point, 1, -1)] == [1, -1]
    assert (
        leaps_from(task, point, 0, 1)[-1][0] == 5e4 and leaps_from(task, point, 2, -1)[-1][2] == -9
    )


def test_leaps_find_the_scale():
    objective, evaluate, start = Known(task_of(Sample(0, 1), YS)), Noisy(), np.array([TOP[0], -8])
    assert abs(search.leap(objective, objective(start)).point[1] - TOP[1]) < 1
    there = leaping.leap(evaluate, Survey.of(evaluate, start), mirrored=False)
    assert abs(there.point[1] - TOP[1]) < 1
    assert leaping.leap(evaluate, Survey.of(evaluate, TOP), mirrored=True) is None


@pytest.mark.parametrize("start", [(5e5, 0), (-50, 10), (0.005, -8)])
def test_both_searches_come_from_afar(start):
    summit = search.find_summit(Known(task_of(Sample(0, 1), YS)), np.array(start, float))
    assert summit.arrived and gap(summit.top.point) < 1e-5
    np.testing.assert_allclose(np.linalg.norm(summit.shape.axes, axis=1), ERRORS, rtol=1e-3)
    assert (
        gap(approach.approach(Noisy(), np.array(start, float), Freedom(False, False, None)).point)
        < 3
    )


def test_a_climb_ends_within_its_noise():
    evaluate = Noisy(smoother=pj.PaRIS(20_000))
    assert gap(climbing.climb(evaluate, Survey.of(evaluate, TOP + 1), 30, 0.01).point) < 0.1


def test_the_noise_sets_the_particles():
    evaluate = Noisy()
    assert particles_needed(evaluate, Survey.of(evaluate, TOP, 200)) == 4000


def test_differences_correct_rough_axes():
    axes = information.observed_axes(
        Noisy(smoother=pj.PaRIS(4000)), TOP, np.diag(1.4 * ERRORS), 0.1
    )
    np.testing.assert_allclose(np.linalg.norm(axes, axis=1), ERRORS, rtol=0.1)


def test_the_refinement_misses_by_what_it_says():
    evaluate, found = Noisy(), []
    for _ in range(30):
        evaluate.change(num_particles=500)
        here = Survey.of(evaluate, TOP + ERRORS)
        found.append(refinement.refine(evaluate, here, Freedom(False, False, None)))
    assert all(maximum.failure is None for maximum in found)
    assert 0.5 < np.mean([gap(a.point) for a in found]) / np.mean([a.error for a in found]) < 2


# The approximations, against a fine grid in NumPy.


def assert_matches(objective, exact, entries_at, atol):
    def height(point):
        return exact(entries_at(point))

    value = objective(objective.task.start)
    steps = 1e-5 * np.eye(len(value.point))
    slope = [(height(value.point + h) - height(value.point - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(
        [value.height, *value.slope], [height(value.point), *slope], atol=atol
    )
    return value


def counts_at(point):
    return point[0], np.tanh(point[1] / 2), np.exp(point[2])


@slow
def test_quadrature_matches_on_a_panel():
    case = cases.panel(30)
    with jax.enable_x64(True):
        objective = Quadrature(task := task_of(cases.Counts(1, 0.6, 0.4), case.ys), task.frame)
        assert objective.confirms(assert_matches(objective, case.exact, counts_at, 0.01))


@slow
def test_quadrature_follows_moves_that_change_and_crosses_gaps():
    ys = changed(cases.returns(days=60), [7, 8], np.nan)
    with jax.enable_x64(True):
        task = task_of(pj.models.LeverageVolatility(0.9, 0.1, 1, -0.6), ys)
        assert_matches(
            Quadrature(task, task.frame),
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


@slow
def test_laplace_has_its_own_slope_and_sampling_mends_its_height():
    case, model = (
        cases.counts(series=2, length=500),
        cases.Counts(*np.c_[[2, 0.7, 0.2], [1.9, 0.8, 0.1]]),
    )
    with jax.enable_x64(True):
        objective = Laplace(task := task_of(model, case.ys), task.start)
        value = assert_matches(objective, lambda at: objective.mode_at(at).height, np.array, 1e-3)
        missed = importance.correction(objective, value.point, 0.03 * np.eye(6))
    short = case.exact(flat(model)) - value.height
    assert short > 0.5 and missed.height == pytest.approx(short, abs=3 * missed.height_error)
    assert missed.height_error < short / 3
