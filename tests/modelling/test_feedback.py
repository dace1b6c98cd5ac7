"""Models that read past observations, through every call."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from exact import leverage
from helpers import KEY, assert_identical, assert_unbiased, changed, flat, over_keys, seeded, series

import paris_jax as pj
from paris_jax._modelling.feedback import with_past
from paris_jax.distributions import Categorical, Normal

EXACT = pj.Exact()
LEVERAGE = pj.models.LeverageVolatility(0.9, 0.2, 1.0, -0.7)


class Switching(pj.FeedbackModel):
    """An autoregression of two lags, whose constant switches. The input is added."""

    stay: jax.Array = pj.bounded(0, 1)
    constants: jax.Array = pj.real()
    lags: jax.Array = pj.real()

    def presample(self):
        return jnp.array([1.0, -2.0])

    def initial(self, u):
        return Categorical(1 - self.stay[::-1])

    def transition(self, x, u):
        return Categorical(jnp.where(jnp.arange(2) == x, self.stay[x], 1 - self.stay[x]))

    def emission(self, x, u):
        return Normal(self.constants[x] + self.lags @ u.past + u.input, 1)


MODEL, US = Switching([0.9, 0.8], [0, 2], [0.6, -0.3]), np.sin(np.arange(60, dtype=np.float32))


@seeded(20)
@hypothesis.given(st.integers(1, 4), st.integers(1, 6))
def test_each_step_sees_the_observations_before_it(num_lags, length):
    past = with_past(-1.0 - np.arange(num_lags), np.arange(length) * 1.0, None).past
    np.testing.assert_array_equal(past, np.arange(length)[:, None] - 1 - np.arange(num_lags))


def test_the_likelihood_matches_statsmodels():
    ys = series(MODEL, 60, inputs=US)
    whole = np.r_[-2, 1, ys]
    theirs = sm.tsa.MarkovRegression(
        ys.astype(float), 2, exog=np.c_[whole[1:-1], whole[:-2], US], switching_exog=False
    )
    exact = theirs.loglike(np.array([0.9, 0.2, 0, 2, 0.6, -0.3, 1, 1]))
    assert float(pj.log_likelihood(KEY, MODEL, ys, EXACT, inputs=US)) == pytest.approx(exact, 1e-5)


def test_simulated_series_have_standard_residuals():
    us = np.resize(US, 3000)
    ys = series(MODEL, 3000, inputs=us)
    residuals = pj.predict(KEY, MODEL, ys, inputs=us, smoother=EXACT).residuals
    assert_unbiased(np.c_[residuals, residuals**2, residuals * np.roll(residuals, 1)], [0, 1, 0])


@pytest.mark.integration
def test_steps_streams_and_checkpoints_keep_the_past(tmp_path):
    ys, estimator = series(MODEL, 60, inputs=US), pj.recursive_ml(MODEL, pj.PaRIS(64), burn_in=5)
    whole = estimator.run(KEY, ys, inputs=US).state
    state, _ = estimator.step(estimator.init(KEY, ys[0], US[0]), ys[1], US[1])
    pj.save(tmp_path / "run.npz", state)
    state = pj.load(tmp_path / "run.npz", like=estimator.init(KEY, 0.0, 0.0))
    resumed = estimator.resume(state, ys[2:], inputs=US[2:]).state
    np.testing.assert_allclose(flat(resumed.model), flat(whole.model), atol=1e-4)
    chunks, inputs = (np.split(a, [1, 2, 30]) for a in (ys, US))
    streamed = pj.stream(estimator, KEY, chunks, inputs=inputs, progress=False).state
    assert_identical(streamed.model, whole.model)


def test_forecasts_feed_on_their_own_draws():
    ys = series(MODEL, 58, inputs=US[:58])
    state = pj.filter(KEY, MODEL, ys, inputs=US[:58], smoother=EXACT).state
    futures = pj.forecast(KEY, state, 2, num_paths=4000, inputs=US[58:])[1]
    moves = np.array([[0.9, 0.1], [0.2, 0.8]])
    regimes = state.particles.weights @ moves
    first = 2 * regimes[1] + 0.6 * ys[-1] - 0.3 * ys[-2] + US[58]
    second = 2 * (regimes @ moves)[1] + 0.6 * first - 0.3 * ys[-1] + US[59]
    assert_unbiased(futures, np.array([first, second]))


def test_a_gap_is_refused_or_inside_jit_counted():
    ys = changed(series(MODEL, 60, inputs=US), 7, np.nan)

    def run(ys):
        return pj.filter(KEY, MODEL, ys, inputs=US, smoother=EXACT).status

    with pytest.raises(ValueError, match="missing at index 7"):
        run(ys)
    assert jax.jit(run)(ys).not_finite == 2


@pytest.mark.integration
def test_leverage_matches_the_grid_across_gaps():
    ys = series(LEVERAGE, 40, gaps=[9, 10])
    values, scores = over_keys(
        lambda key: jax.value_and_grad(pj.log_likelihood, 1)(key, LEVERAGE, ys, pj.PaRIS(3000))
    )

    def at(change):
        return leverage.chain(flat(LEVERAGE) + change, ys, 301).filter()[0]

    assert_unbiased(values, at(0))
    exact = np.array([at(h) - at(-h) for h in 1e-4 * np.eye(4)]) / 2e-4
    assert_unbiased(np.column_stack(jax.tree.leaves(scores)), exact)


def test_a_simulated_return_moves_the_next_state():
    xs, ys = pj.simulate(KEY, LEVERAGE, 20_000)
    shocks, moves = ys * np.exp(-xs / 2), xs[1:] - 0.9 * xs[:-1]
    assert np.corrcoef(shocks[:-1], moves)[0, 1] == pytest.approx(-0.7, abs=0.02)
