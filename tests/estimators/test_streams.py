"""Awkward streams: one pass arrives, or says that it has not; and it notices change."""

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
from exact import streams
from exact.streams import TRUTH, edited, simulated
from helpers import KEY, assert_identical, flat, seeded
from matplotlib.figure import Figure

import paris_jax as pj

LENGTH, EXACT = 7000, pj.Exact()
START = simulated(0, 9).start
ML = pj.recursive_ml(START, EXACT)
EM = pj.online_em(START, EXACT, accelerate=True)
SHIFTED = edited(simulated(6, LENGTH), lambda ys, t: ys + 3 * (t >= 4500))
pytestmark = pytest.mark.filterwarnings("ignore:The stream changed")


def run(stream, estimator=ML, start=KEY, cuts=(), **options):
    """Through `stream`, whose one program serves every length."""
    ys, us = np.split(stream.ys, cuts), np.split(stream.inputs, cuts)
    return pj.stream(estimator, start, ys, inputs=us, progress=False, **options)


def nats_short(stream, result):
    """By Newton's step on the exact likelihood, in NumPy."""
    at, steps = flat(result.averaged), np.diag(flat(result.standard_errors)) / 10
    values = np.array(
        [[stream.exact(at + h + g) for g in (*steps, *-steps)] for h in (*steps, *-steps)]
    )
    up, down = np.split(values[:5] - values[5:], 2, axis=1)
    score = np.diag(up + down) / 4
    return score @ np.linalg.solve((down - up) / 4, score) / 2


ORDINARY = {
    "late covariate": simulated(1, LENGTH, covariate_from=4500),
    "uncentred covariate": simulated(2, LENGTH, level=30),
    "large units": edited(simulated(3, LENGTH), lambda ys, t: 1e3 * ys),
    "gap": edited(simulated(4, LENGTH), lambda ys, t: np.where(t < 2500, np.nan, ys)),
}


@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.parametrize(
    "estimator", [ML, pytest.param(EM, marks=pytest.mark.integration)], ids=["ML", "EM"]
)
def test_one_pass_arrives(estimator, name):
    result = run(ORDINARY[name], estimator)
    assert 0 <= nats_short(ORDINARY[name], result) < 1
    assert result.settled and result.changed_at == -1


def test_collinear_inputs_have_infinite_errors():
    result = run(streams.regression(simulated(0, 3000).ys, np.full(3000, 2.0)))
    assert np.all(np.isinf(result.standard_errors.coefficients)) and result.standard_errors.a < 0.1


def test_a_level_of_a_million_arrives():
    stream = simulated(0, 3000)
    far, near = (flat(run(edited(stream, lambda ys, t, a=a: ys + a)).averaged) for a in (1e6, 0))
    np.testing.assert_allclose(far - [1e6, 0, 0, 0, 0], near, atol=0.07)


@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails_and_an_outlier_are_no_change(seed):
    stream, noise = simulated(seed, 12_000), np.random.default_rng(seed).standard_t(3, 12_000)
    for added in (2 * noise, 150 * (np.arange(12_000) == 5000)):
        assert run(stream._replace(ys=stream.ys + added)).changed_at == -1


@seeded(5)
@hypothesis.given(st.integers(500, 16_000), st.floats(0, 1e3))
def test_a_gain_that_halves_is_placed_and_the_work_is_bounded(place, outlier):
    stream, t = simulated(9, 20_000), np.arange(20_000)
    halved = stream.ys + 0.75 * stream.inputs[:, 1] * (t >= place)
    assert abs(run(stream._replace(ys=halved)).changed_at - place) < 200
    state = run(stream._replace(ys=halved + outlier * (t % 997 == 0))).state
    assert state.internals.renewal.work < 9 * 20_000


def test_a_long_stream_that_agrees_is_hardly_replayed():
    assert run(simulated(0, 200_000)).state.internals.renewal.work < 100_000


def test_an_untouched_parameter_stays_with_an_infinite_error():
    for seed in range(8):  # rounding can leak from it into the others' errors
        result = run(simulated(seed, 3000, covariate_from=3000))
        estimate, errors = result.averaged, result.standard_errors
        assert estimate.coefficients[1] == 0 and errors.coefficients[1] == np.inf
        assert abs(estimate.a - 0.8) < 3 * errors.a < 0.08


def test_a_parameter_first_touched_at_the_very_end_is_not_settled():
    assert not run(simulated(5, 3000, covariate_from=2980)).settled


@pytest.mark.filterwarnings("ignore::paris_jax.StatusWarning")
@pytest.mark.parametrize(
    "change",
    [
        lambda ys, t: ys + 150 * (t == 100),
        lambda ys, t: (ys + 20) * (t > 300),
        pytest.param(lambda ys, t: 0 * ys, marks=pytest.mark.integration),
    ],
    ids=["outlier", "stuck at first", "stuck throughout"],
)
def test_a_stream_that_breaks_the_model_is_not_settled(change):
    result = run(edited(simulated(7, 20_000), change))
    assert not result.settled and "pj.fit" in str(result)
    assert np.all(np.isfinite(flat(result.averaged)))


@pytest.mark.filterwarnings("ignore::paris_jax.StatusWarning")
@pytest.mark.integration
def test_plain_em_is_not_settled_once_it_has_forgotten_an_outlier():
    estimator, stream = pj.online_em(TRUTH, EXACT), simulated(7, 3000)
    assert "far off" in str(run(edited(stream, lambda ys, t: ys + 150 * (t == 100)), estimator))
    assert run(edited(stream, lambda ys, t: np.where(t == 100, np.nan, ys)), estimator).settled


def test_a_change_is_reported_as_it_happens_and_plotted():
    with pytest.warns(UserWarning, match="changed near step 4,"):
        run(SHIFTED._replace(ys=SHIFTED.ys[:5200], inputs=SHIFTED.inputs[:5200]))
    result = run(SHIFTED)
    assert abs(result.changed_at - 4500) < 300 and not result.settled
    assert "on_change='restart'" in str(result)
    mark = pj.plot.trace(result, "a", ax=Figure().subplots()).lines[-1]
    assert mark.get_xdata()[0] == result.changed_at


@pytest.mark.parametrize(("shift", "place"), [(3, 4500), (50, 4500), (100, 4090)])
def test_a_restart_estimates_the_data_since_the_change(shift, place):
    stream = edited(simulated(6, LENGTH), lambda ys, t: ys + shift * (t >= place))
    result = run(stream, pj.recursive_ml(START, EXACT, on_change="restart"))
    misses = flat(result.averaged) - flat(TRUTH) - [shift, 0, 0, 0, 0]
    assert np.all(np.abs(misses) < 3.5 * flat(result.standard_errors))
    assert result.settled and "since a change near step 4," in str(result)


@seeded(5)
@hypothesis.given(st.lists(st.integers(1, LENGTH - 1), max_size=6).map(sorted))
def test_cuts_change_nothing(cuts):
    assert_identical(run(SHIFTED, cuts=cuts).state, run(SHIFTED).state)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [ML, EM], ids=["ML", "EM"])
def test_intervals_cover_and_no_alarm_is_raised(estimator):
    results = [run(simulated(seed, 6000, 3000), estimator) for seed in range(100)]
    covered = [
        np.abs(flat(a.averaged) - flat(TRUTH)) < 1.96 * flat(a.standard_errors) for a in results
    ]
    assert 0.92 < np.mean(covered) < 0.98 and np.all(np.mean(covered, axis=0) > 0.87)
    assert sum(a.changed_at >= 0 for a in results) <= 1 and sum(a.settled for a in results) >= 98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:collapsed")
def test_sharp_observations_get_the_automatic_proposal_or_a_doubt():
    stream = simulated(8, 20_000, obs_var=0.01)
    result = run(stream, pj.recursive_ml(START))
    assert (
        result.settled
        and stream.maximum(result.averaged) - stream.log_likelihood_of(result.averaged) < 5
    )
    assert "proposal='automatic'" in str(run(stream, pj.recursive_ml(START, pj.PaRIS(200))))


@pytest.mark.slow
def test_a_real_stream_in_its_own_units():
    stream = streams.REAL["electricity demand"]()
    model = jax.device_get(run(stream, pj.recursive_ml(stream.start, EXACT)).averaged)
    assert stream.maximum(model) - stream.log_likelihood_of(model) < 10


@pytest.mark.slow
def test_accelerated_em_finds_a_regime_that_begins_late():
    rng, t = np.random.default_rng(0), np.arange(12_000)
    regimes = np.where(
        t < 4000, rng.integers(2, size=600)[t // 20], rng.integers(3, size=600)[t // 20]
    )
    ys = np.array([0.0, 3, 9])[regimes] + rng.normal(size=len(t))
    start = pj.models.FiniteChain(0.1 + 0.7 * np.eye(3), [1.0, 2, 3], [2.0, 2, 2])
    result = pj.stream(pj.online_em(start, EXACT, accelerate=True), KEY, [ys], progress=False)
    np.testing.assert_allclose(np.sort(result.averaged.means), [0, 3, 9], atol=0.1)


@pytest.mark.slow
def test_a_crash_beyond_the_particles_reach_is_not_settled():
    stream = streams.REAL["Dow Jones"]()
    result = pj.stream(
        pj.recursive_ml(stream.start), jax.random.key(2), [stream.ys], progress=False
    )
    assert not result.settled and "pj.fit from this one" in str(result)
    assert pj.fit(KEY, result.averaged, stream.ys, progress=False).converged


class Switched(pj.models.LinearGaussian):
    cut: float = pj.real(default=10.0)

    def emission(self, x, u):
        return super().emission(x + (u > self.cut), None)


@pytest.mark.integration
def test_a_threshold_on_an_input_is_not_settled_until_it_is_frozen():
    inputs, model = np.random.default_rng(0).uniform(0, 30, 500), Switched(0.8, 0.5, 1)
    ys = pj.simulate(KEY, model, 500, inputs=inputs)[1]
    assert "threshold" in str(pj.recursive_ml(model).run(KEY, ys, inputs=inputs))
    assert pj.recursive_ml(model, frozen="cut").run(KEY, ys, inputs=inputs).settled
