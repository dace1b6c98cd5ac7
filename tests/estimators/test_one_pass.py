"""One pass with particles reaches Kalman's maximum, however it is cut."""

import equinox as eqx
import jax
import numpy as np
import pytest
from error_bars import stock_returns
from helpers import CHAIN, KEY, SV, assert_identical, flat, over_keys, series
from matplotlib.figure import Figure
from scipy import optimize, signal
from statsmodels.tsa.statespace.sarimax import SARIMAX

import paris_jax as pj

START = pj.models.LinearGaussian(0.1, 5, 0.2)
YS = series(pj.models.LinearGaussian(0.8, 0.5, 1), 3000, gaps=[0, 113, 900])
SMOOTHER = pj.PaRIS(backward=pj.Metropolis(), ess_threshold=0.5)
ESTIMATOR = pj.recursive_ml(START, SMOOTHER)
ORDER = [0, 2, 1]  # statsmodels has the variances the other way round


def stream(start, chunks, estimator=ESTIMATOR, **options):
    return pj.stream(estimator, start, chunks, progress=False, **options)


@pytest.fixture(scope="module")
def exact():
    model = SARIMAX(YS.astype(float), order=(1, 0, 0), measurement_error=True)
    return model.fit(disp=False, cov_type="approx")


@pytest.fixture(scope="module")
def whole():
    return stream(KEY, [YS])


def nats_short(exact, model):
    return exact.llf - exact.model.loglike(flat(model)[ORDER])


@pytest.mark.integration
def test_one_pass_ends_at_the_maximum_with_its_standard_errors(exact, whole):
    assert nats_short(exact, whole.averaged) < 1
    # Over keys, the ratio for obs_var is 1.18 ± 0.05.
    np.testing.assert_allclose(flat(whole.standard_errors), exact.bse[ORDER], rtol=0.35)
    assert whole.settled and whole.status.steps == 3000 and whole.status.missing == 3
    assert np.all(whole.history_steps == np.arange(1, 3001))


@pytest.mark.integration
def test_variances_that_start_far_too_small_arrive(exact):
    estimator = pj.recursive_ml(pj.models.LinearGaussian(0.1, 0.01, 0.01), SMOOTHER)
    result = stream(KEY, [YS], estimator)
    assert nats_short(exact, result.averaged) < 1.5 and result.settled


@pytest.mark.integration
def test_cuts_and_checkpoints_at_a_replay_change_nothing(whole, tmp_path):
    stream(KEY, np.split(YS[:2048], [1, 113, 114, 1638]), checkpoint=tmp_path / "run.npz")
    assert_identical(stream(KEY, [YS], checkpoint=tmp_path / "run.npz").state, whole.state)


@pytest.mark.integration
def test_the_table_and_the_plot_show_the_interval(whole):
    assert f"{whole.standard_errors.a:.3g}" in str(whole) and str(whole).endswith("ok\nsettled")
    (band,) = pj.plot.trace(whole, "a", ax=Figure().subplots()).collections
    ends = np.unique(band.get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(
        ends, whole.averaged.a + 1.96 * whole.standard_errors.a * np.array([-1, 1]), 1e-4
    )


@pytest.mark.integration
def test_a_run_that_made_no_update_has_no_error_bars_and_is_not_settled():
    with pytest.warns(UserWarning, match="burn_in"):
        result = stream(KEY, [YS[:30]])
    assert np.all(np.isinf(flat(result.standard_errors))) and not result.settled


@pytest.mark.slow
def test_more_passes_do_not_shrink_the_sampling_error(exact):
    results = over_keys(lambda key: ESTIMATOR.run(key, YS, passes=4), 4)
    np.testing.assert_allclose(results.standard_errors.a, exact.bse[0], rtol=0.25)
    assert "4 of 4 settled" in str(results)


def test_a_run_with_a_step_size_starts_from_the_estimate_and_keeps_no_window():
    state = pj.recursive_ml(START, pj.Exact()).init(KEY, YS[1])
    tracking = pj.recursive_ml(START, pj.Exact(), step_size=1e-2)
    with pytest.raises(ValueError, match=r"new run from its `\.model`"):
        tracking.resume(state, YS[:100])
    later = pj.recursive_ml(state.model, pj.Exact(), step_size=1e-2).run(KEY, YS)
    assert sum(np.size(leaf) for leaf in jax.tree.leaves(later.state)) < 200
    with pytest.raises(AttributeError, match=r"pj\.fit"):
        print(later.standard_errors)


def test_a_variance_rests_at_a_floor_and_comes_back(caplog):
    rng, t = np.random.default_rng(0), np.arange(3000)
    smooth = signal.lfilter([1, 0.5], [1, -0.9], rng.normal(size=3000))  # best with no noise

    def history(step_size):
        estimator = pj.recursive_ml(START, pj.Exact(), step_size=step_size)
        result = estimator.run(KEY, smooth + (t >= 2000) * 2 * rng.normal(size=3000))
        assert result.status.ok
        return np.asarray(result.history.obs_var)

    history(0.02)
    with jax.log_compiles():
        variances = history(0.01)
    assert 1e-3 < variances[1000:2000].min() < 0.2 and variances[-200:].mean() > 2
    assert "Compiling" not in caplog.text


@pytest.mark.integration
def test_a_prior_gives_the_mode_and_errors_of_the_posterior(exact):
    def log_prior(a):
        return -(((a - 0.6) / 0.02) ** 2) / 2

    result = pj.recursive_ml(START, prior=lambda m: log_prior(m.a)).run(KEY, YS)
    best = optimize.minimize(
        lambda a: -exact.model.loglike(a) - log_prior(a[0]), exact.params, method="Nelder-Mead"
    )
    found = flat(result.averaged)[ORDER]
    assert -best.fun - exact.model.loglike(found) - log_prior(found[0]) < 0.3 and result.settled
    assert 0.01 < result.standard_errors.a < 0.02


@pytest.mark.integration
def test_live_steps_jit_and_vmap_give_what_run_gives():
    estimator, ys = pj.recursive_ml(START), YS[:300]
    state = estimator.init(KEY, ys[0])
    for y in ys[1:]:
        state = estimator.step(state, y)[0]
    whole, mapped = estimator.run(KEY, ys), over_keys(lambda key: estimator.run(key, ys), 2)
    np.testing.assert_allclose(flat(state.model), flat(whole.model), rtol=1e-3)
    np.testing.assert_allclose(mapped.history.a[1], whole.history.a, atol=1e-3)
    assert np.all(np.diff(whole.history.a)[np.isfinite(ys[1:])][65:] != 0)


@pytest.mark.integration
def test_accelerated_em_ends_at_the_maximum(exact):
    result = pj.online_em(START, SMOOTHER, accelerate=True).run(KEY, YS)
    assert nats_short(exact, result.averaged) < 1.5 and result.settled


class Shrunk(pj.models.LinearGaussian):
    def maximize(self, statistics):
        best = super().maximize(statistics)
        return eqx.tree_at(lambda m: m.a, best, 0.98 * best.a)


@pytest.mark.integration
def test_accelerated_em_refuses_an_m_step_with_a_penalty():
    with pytest.raises(ValueError, match="`prior=`"):
        pj.online_em(Shrunk(0.1, 5, 0.7), pj.Exact(), accelerate=True).run(KEY, YS)


@pytest.mark.slow
@pytest.mark.parametrize("frozen", [(), "means[0]"])
def test_accelerated_em_on_a_chain_agrees_with_recursive_ml(frozen):
    start, ys = pj.models.FiniteChain(np.full((2, 2), 0.5), [0, 1], [2, 2]), series(CHAIN, 3000)
    em = pj.online_em(start, SMOOTHER, frozen=frozen, accelerate=True).run(KEY, ys)
    ml = pj.recursive_ml(start, SMOOTHER, frozen=frozen).run(KEY, ys)

    def in_order(result, model):
        """Either regime may take either label."""
        way = 1 if result.averaged.means[0] < result.averaged.means[1] else -1
        return np.concatenate([np.ravel(leaf)[::way] for leaf in jax.tree.leaves(model)])

    found, errors = in_order(ml, ml.averaged), in_order(ml, ml.standard_errors)
    assert np.all(np.abs(in_order(em, em.averaged) - found) <= errors)
    assert np.all(np.abs(found - flat(CHAIN)) <= 4 * errors)


@pytest.mark.slow
def test_degrees_of_freedom_do_not_run_away():
    truth = pj.models.StudentTVolatility(0.95, 0.05, 1, 6)
    estimator = pj.recursive_ml(pj.models.StudentTVolatility(0.5, 0.6, 2, 15), SMOOTHER)
    results = pj.replicate(estimator.run, KEY, series(truth, 5000), 4)
    assert np.all(np.abs(results.averaged.df - 6) < 4 * results.standard_errors.df)


@pytest.mark.slow
def test_plain_em_is_not_settled_until_it_has_arrived():
    far = pj.models.StochasticVolatility(0.1, 0.01, 4)
    returns = pj.online_em(pj.models.StochasticVolatility(0.5, 0.64, 1)).run(KEY, stock_returns())
    crawling = pj.online_em(far, SMOOTHER, record_every=1000).run(KEY, series(SV, 100_000))
    for seed in range(4):  # too short to show its drift
        assert (
            not pj.online_em(far).run(KEY, pj.simulate(jax.random.key(seed), SV, 10_000)[1]).settled
        )
    assert not returns.settled and not crawling.settled and "NOT settled" in str(returns)
    assert pj.online_em(CHAIN, SMOOTHER).run(KEY, series(CHAIN, 5000)).settled


@pytest.mark.slow
def test_batch_em_settles_with_enough_passes():
    start, ys = pj.models.FiniteChain(np.full((2, 2), 0.5), [0, 1], [2, 2]), series(CHAIN, 300)
    estimator = pj.batch_em(start, SMOOTHER, record_every=300)
    assert [bool(estimator.run(KEY, ys, passes=n).settled) for n in (1, 8, 150)] == [
        False,
        False,
        True,
    ]


@pytest.mark.slow
def test_batch_em_without_noise_settles_when_its_moves_die_out():
    start, ys = pj.models.FiniteChain(np.full((2, 2), 0.5), [0, 1], [2, 2]), series(CHAIN, 300)
    estimator = pj.batch_em(start, pj.Exact(), record_every=300)
    early, late, last = (estimator.run(KEY, ys, passes=n) for n in (50, 400, 2000))
    assert late.settled and not early.settled
    np.testing.assert_allclose(flat(late.averaged), flat(last.model), rtol=0.01)


@pytest.mark.slow
def test_accelerated_em_is_stable_where_the_data_say_little():
    estimator = pj.online_em(pj.models.StochasticVolatility(0.5, 0.3, 2), SMOOTHER, accelerate=True)
    for seed in range(10):
        result = estimator.run(KEY, pj.simulate(jax.random.key(seed), SV, 3000)[1])
        misses = np.abs(flat(result.averaged) - flat(SV)) / flat(result.standard_errors)
        assert result.settled and np.all(misses < 4), (seed, str(result))


@pytest.mark.integration
def test_a_sharply_determined_positive_field_is_no_outlier():
    """Its ordinary scores are in the hundreds, and must all count in the information."""

    class Driven(pj.StateSpaceModel):
        gain: float = pj.positive()

        def initial(self, u):
            return pj.distributions.Normal(0, 1)

        def transition(self, x, u):
            return pj.distributions.Normal(0 * x, 1)

        def emission(self, x, u):
            return pj.distributions.Normal(x + self.gain * u, 1)

    us = 300 * np.random.default_rng(0).normal(size=900)
    ys = series(Driven(2.0), len(us), inputs=us)
    result = pj.recursive_ml(Driven(1.0), pj.Grid(32)).run(KEY, ys, inputs=us)
    error = (2 / np.sum(us**2)) ** 0.5
    assert abs(result.averaged.gain - ys @ us / (us @ us)) < error / 2
    np.testing.assert_allclose(result.standard_errors.gain, error, rtol=0.15)
