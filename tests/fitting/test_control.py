"""Stopping a fit, going on, several starts, and what a paper needs of it."""

import pickle

import hypothesis
import hypothesis.strategies as st
import matplotlib
import numpy as np
import pytest
from exact import kalman, textbook
from helpers import KEY, flat, seeded
from scipy import optimize
from tqdm import tqdm

import paris_jax as pj
from paris_jax._fitting.progress import Progress
from paris_jax._modelling.intervals import intervals
from paris_jax.distributions import StudentT

matplotlib.use("Agg")
YS = textbook.simulated(textbook.local_level, 400)
START, THEIRS, _ = textbook.local_level(YS)


def fit(model=START, ys=YS, progress=False, **options):
    return pj.fit(KEY, model, ys, progress=progress, **options)


def test_a_limit_returns_the_best_point_and_a_fit_goes_on():
    with pytest.warns(pj.StatusWarning, match="max_sweeps.*as its `model`"):
        early = fit(textbook.LocalLevel(50, 50), max_sweeps=3)
    assert not early.converged and early.num_sweeps == 3 and early.flat == ()
    assert early.log_likelihood == pytest.approx(THEIRS.loglike(flat(early.model)), abs=1e-3)
    assert early.log_likelihood > THEIRS.loglike([50, 50]) and "flat" not in str(early)
    later = fit(pickle.loads(pickle.dumps(early)))
    assert later.log_likelihood == pytest.approx(fit().log_likelihood, abs=1e-4)


def test_the_best_point_is_the_highest_not_the_last():
    progress = Progress(tqdm(disable=True))
    for point, log_likelihood in enumerate([-5.0, -2.0, -9.0]):
        progress.reached(point, log_likelihood)
    assert progress.best == (1, -2.0, np.inf)


def test_ctrl_c_does_the_same_and_the_bar_shows_the_stage(monkeypatch, capsys):
    def swept(self):
        self.num_sweeps += 1
        if self.num_sweeps == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "swept", swept)
    with pytest.warns(pj.StatusWarning, match="interrupted while maximising"):
        early = fit([START, START], progress=True)
    assert not early.converged and early.log_likelihood > THEIRS.loglike(flat(START))
    assert "fit: maximising" in capsys.readouterr().err


def test_the_covariance_and_the_table_match_statsmodels():
    ours, exact = fit(), THEIRS.fit(disp=False, cov_type="approx")
    np.testing.assert_allclose(ours.covariance, exact.cov_params(), rtol=0.02)
    frame = ours.to_frame(0.9)
    assert tuple(frame.index) == ours.names == ("noise", "level")
    np.testing.assert_allclose(
        frame["low"], exact.params * np.exp(-1.645 * exact.bse / exact.params), rtol=0.01
    )


@seeded(30)
@hypothesis.given(st.floats(0.01, 0.99), st.floats(0, 5), st.booleans(), st.booleans())
def test_intervals_keep_inside_the_range(value, reach, has_low, has_high):
    ends = np.array([0 if has_low else -np.inf]), np.array([1 if has_high else np.inf])
    (low,), (high,) = intervals(np.array([value]), np.array([reach]), 1, *ends)
    assert ends[0] <= low <= value + 1e-12 and value - 1e-12 <= high <= ends[1]
    narrow = intervals(np.array([value]), np.array([1e-6]), 1, *ends)
    np.testing.assert_allclose(np.ravel(narrow) - value, [-1e-6, 1e-6], rtol=1e-3)


def test_a_profile_matches_statsmodels():
    ours = fit()
    curve = ours.profile("level")

    def deviance(level):
        best = optimize.minimize_scalar(lambda a: -THEIRS.loglike([a, level]), bounds=(1, 9))
        return 2 * (ours.log_likelihood + best.fun)

    drops = 2 * (curve.maximum - curve.log_likelihoods)
    np.testing.assert_allclose(drops, list(map(deviance, curve.values)), atol=1e-3)
    np.testing.assert_allclose(list(map(deviance, curve.interval())), 3.84, atol=0.05)
    assert pj.plot.profile(curve).get_xlabel() == "level"
    assert ours.profile("level", [1.0]).interval() == (0, np.inf)


def test_a_profile_of_the_only_free_entry_is_the_likelihood():
    ours = fit(pj.models.LinearGaussian(0.5, 1, 1), YS[:50] / 9, frozen=("a", "obs_var"))
    curve = ours.profile("state_var", [0.1, 2])
    exact = [kalman.smooth([0.5, a, 1], YS[:50] / 9).log_likelihood for a in curve.values]
    np.testing.assert_allclose(curve.log_likelihoods, exact, atol=1e-3)
    assert fit(ours, YS[:50] / 9).num_parameters == 1


class Location(pj.StateSpaceModel):
    centre: float

    def initial(self, u):
        return pj.distributions.Categorical(np.ones(1))

    def transition(self, x, u):
        return self.initial(u)

    def emission(self, x, u):
        return StudentT(1, self.centre, 0.1)


def test_starts_that_disagree_are_reported():
    ys = np.r_[np.full(6, 3.0), np.full(10, 7.0)] + np.linspace(0, 0.1, 16)
    with pytest.warns(UserWarning, match="1 of 3 ended lower"):
        ours = fit([Location(3.1), Location(6.5), Location(7.5)], ys)
    assert ours.converged and not ours.starts_agree
    assert [round(float(a.model.centre)) for a in (ours, *ours.starts)] == [7, 3, 7, 7]
    assert fit([Location(6.5), Location(7.5)], ys).starts_agree
