"""The search alone, on independent normal data, whose likelihood is known."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from helpers import seeded

from paris_jax._search.averaging import Mean, average, placed
from paris_jax._search.evaluation import Evaluation, Space, outer_product
from paris_jax._search.maximum import Objective, climb, maximize

YS = np.random.default_rng(0).normal(50, 2, 400)
BEST, ERRORS = np.array([YS.mean(), np.log(YS.var())]), np.array([YS.std(), 2**0.5]) / 20


def terms(point):
    """Of a mean and a log variance: each observation's log density, and its score."""
    errors = (YS - point[0]) * np.exp(-point[1] / 2)
    scores = np.c_[errors * np.exp(-point[1] / 2), (errors**2 - 1) / 2]
    return -(errors**2 + point[1]) / 2, scores


def gap(rows):
    return terms(BEST)[0].sum() - terms(rows[0])[0].sum()


class Sample(Objective):
    """The noise of one score costs a step `noise` nats."""

    space = Space((False, False), np.array([False, True]), np.eye(2)[1:], np.array([False]))

    def __init__(self, is_informed=True, noise=0.0):
        self.is_informed, self.noise, self.rng = is_informed, noise, np.random.default_rng(1)

    def __call__(self, point):
        values, scores = terms(point[0])
        outer = (scores.T @ scores)[None]
        found = Evaluation.exact(
            point, values.sum(), scores.sum(0), self.is_informed * outer, outer
        )
        shift, other = self.noise**0.5 * self.rng.normal(size=(2, 1, 2)) / ERRORS
        return found._replace(
            value=found.value + self.noise**0.5 * self.rng.normal(),
            variance=np.array(self.noise),
            score=found.score + shift,
            noise=outer_product(other),
        )

    def scores(self, points, wanted):
        return np.array([self(point).score for point in points]) * wanted[:, None, None]


@seeded(30)
@hypothesis.given(st.floats(-5e5, 5e5), st.floats(-9, 12), st.booleans())
def test_it_comes_from_far_off(mean, log_variance, is_informed):
    found = maximize(Sample(is_informed), np.array([[mean, log_variance]]), 1e-6)
    assert found.has_arrived(1e-3) and gap(found.at.point) < 1e-4 and found.is_curved.all()
    np.testing.assert_allclose(np.linalg.norm(found.axes[0], axis=1), ERRORS, rtol=1e-3)


class Ridge(Sample):
    """Only the product of the two coordinates counts, so the ridge curves."""

    space = Space((False, False), np.zeros(2, bool), np.zeros((0, 2)), np.zeros(0, bool))

    def __call__(self, point):
        miss = point.prod() - 2
        return Evaluation.exact(point, -50 * miss**2, -100 * miss * point[:, ::-1])


@pytest.mark.parametrize("start", [(3.0, 4.0), (0.0, 0.0)], ids=["beside it", "at a saddle"])
def test_a_ridge_that_curves_is_flat(start):
    found = maximize(Ridge(), np.array([start]), 1e-7)
    assert found.at.point.prod() == pytest.approx(2, abs=1e-3) and found.is_curved.sum() == 1


def test_under_noise_it_misses_by_what_it_says():
    sample, found = Sample(noise=0.2), []
    for _ in range(40):
        search = climb(sample, BEST[None] + 1, 0.5)
        found.append(
            placed(sample, average(sample, Mean.empty(search), 0.02, 0.1, len), len(YS), 64)
        )
    assert np.mean([a.has_arrived(0.1) for a in found]) > 0.9
    assert 0.5 < np.mean([gap(a.at.point) for a in found]) / np.mean([a.error for a in found]) < 2
    errors = np.mean([np.linalg.norm(a.axes[0], axis=1) for a in found], 0)
    np.testing.assert_allclose(errors, ERRORS, rtol=0.1)
