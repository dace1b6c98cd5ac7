"""`RaoBlackwellised`, against all paths of a regime and against a Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact.switching import TRUTH, posterior
from helpers import KEY, SV, VECTOR, assert_unbiased, moving, over_keys, series, with_methods
from scipy import stats

import paris_jax as pj
from paris_jax._structured.linear_part import emission_reads_linear_part, linear_coordinates
from paris_jax.distributions import Bernoulli, Binomial, Joint, Normal, Simulator

US = np.linspace(-1, 1, 7, dtype=np.float32)
YS = series(TRUTH, 7, gaps=[3], inputs=US)
LOG_LIKELIHOOD, CHANCES, REGIMES, MEANS, COVARIANCES = posterior(TRUTH, YS, US)
SMOOTHER = pj.RaoBlackwellised(2000)


def test_the_likelihood_and_score_are_those_of_all_paths():
    point, rebuild = pj.unconstrain(TRUTH)

    def estimate(key, point):
        return pj.log_likelihood(key, rebuild(point), YS, SMOOTHER, inputs=US)

    values, scores = over_keys(lambda key: jax.value_and_grad(estimate, 1)(key, point))
    assert_unbiased(np.exp(values - LOG_LIKELIHOOD), 1)
    sides = [[posterior(rebuild(point + a), YS, US)[0] for a in (h, -h)] for h in 0.01 * np.eye(7)]
    exact = np.subtract(*np.transpose(sides)) / 0.02
    assert np.all(np.abs(scores.mean(0) - exact) < 4.5 * scores.std(0) / 32**0.5 + 3e-4)


@pytest.mark.integration
def test_sums_and_states_are_those_of_all_paths():
    def term(x_prev, x, y, u):
        return x["regime"] * (x["level"] - x_prev["level"]) ** 2

    def run(key):
        states = pj.smooth_states(key, TRUTH, YS, smoother=SMOOTHER, inputs=US)
        total = pj.smooth(key, TRUTH, YS, term, SMOOTHER, inputs=US).value
        return total, states.mean["level"], states.mean["regime"], states.variance["level"]

    changes = np.diff(np.eye(7), axis=0)
    squares = np.diff(MEANS) ** 2 + np.einsum("ti,pij,tj->pt", changes, COVARIANCES, changes)
    mean = CHANCES @ MEANS
    variance = CHANCES @ (MEANS**2 + np.diagonal(COVARIANCES, 0, 1, 2)) - mean**2
    exact = CHANCES @ (REGIMES[:, 1:] * squares).sum(1), mean, CHANCES @ REGIMES, variance
    for runs, expected in zip(over_keys(run), exact, strict=True):
        assert_unbiased(runs, expected)


@pytest.mark.integration
def test_the_filter_and_its_predictions_are_those_of_all_paths():
    def run(key):
        options = {"smoother": SMOOTHER, "inputs": US}
        last = jax.tree.map(lambda a: a[-1], pj.filter(key, TRUTH, YS, **options).variance)
        return last["level"], pj.predict(key, TRUTH, YS, **options).mean[-1]

    variances, predictions = over_keys(run)
    second = CHANCES @ (MEANS[:, -1] ** 2 + COVARIANCES[:, -1, -1])
    assert_unbiased(variances, second - (CHANCES @ MEANS[:, -1]) ** 2)
    _, chances, _, means, _ = posterior(TRUTH, np.append(YS[:-1], np.nan), US)
    assert_unbiased(predictions, chances @ means[:, -1])


@pytest.mark.integration
@pytest.mark.parametrize("linear", [None, "x[1]", [0]])
def test_any_part_of_a_linear_model_gives_kalman_s_answer(linear):
    ys, (point, rebuild) = series(VECTOR, 12, gaps=[4]), pj.unconstrain(VECTOR)

    def both(smoother, key):
        found = jax.value_and_grad(lambda a: pj.log_likelihood(key, rebuild(a), ys, smoother))
        return jnp.append(*found(point))

    runs = over_keys(lambda key: both(pj.RaoBlackwellised(4000, linear=linear), key))
    assert_unbiased(runs, both(pj.Exact(), KEY))


class Volatile(pj.StateSpaceModel):
    """In one array: a log variance, a level, and a coefficient that multiplies the level."""

    s: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.zeros(4), 1.0)

    def transition(self, x, u):
        return Normal(x.at[1].add(x[3]), jnp.array([self.s, jnp.exp(x[0] / 2), 0.1, 0.0]))

    def emission(self, x, u):
        return Normal(x[2] * (x[1] + x[3]), 1.0)


def test_the_linear_part_is_found_inside_an_array():
    assert pj.RaoBlackwellised().prepared(Volatile(jnp.array(0.2)), None, True).linear == (1, 3)


@pytest.mark.parametrize(
    ("model", "linear", "words"),
    [
        (SV, None, "x sets a variance.*Use pj.PaRIS"),
        (moving(lambda x: Normal(jnp.clip(x, -50, 50), 1.0)), None, "other than linearly"),
        (Volatile(0.2), [1, 2], r"x\[1\] multiplies x\[2\].*Leave that out"),
        (TRUTH, "regime", "not drawn from a Gaussian"),
        (TRUTH, "trend", "Name some of level, regime"),
    ],
)
def test_a_part_that_is_not_linear_is_refused(model, linear, words):
    with pytest.raises(ValueError, match=words):
        pj.filter(KEY, model, YS, smoother=pj.RaoBlackwellised(linear=linear))


@pytest.mark.integration
def test_a_bend_beyond_the_trials_shows_in_the_status():
    ys = np.append(np.nan, np.full(9, 5000.0))
    far = with_methods(
        initial=lambda self, u: Normal(5000.0, 1.0),
        transition=lambda self, x, u: Normal(jnp.minimum(x, 5000), 1.0),
    )
    with pytest.warns(pj.StatusWarning, match="poor_approximation"):
        pj.filter(KEY, far, ys, smoother=pj.RaoBlackwellised())


@pytest.mark.integration
def test_a_sum_that_is_not_quadratic_is_refused():
    with pytest.raises(ValueError, match="at most quadratic"):
        pj.smooth(KEY, TRUTH, YS, lambda _, x, y, u: jnp.abs(x["level"]), SMOOTHER)


@pytest.mark.slow
def test_the_variance_of_the_score_grows_only_linearly():
    ys, smoother = series(TRUTH, 8000), pj.RaoBlackwellised(100)

    def variance(length):
        score = jax.grad(lambda model, key: pj.log_likelihood(key, model, ys[:length], smoother))
        return np.var(over_keys(lambda key: score(TRUTH, key)).steps, 0).sum()

    assert variance(8000) < 2.5 * 16 * variance(500)


def test_a_simulator_of_counts_beside_a_linear_part_is_sampled():
    class Herd(pj.StateSpaceModel):
        survival: float = pj.bounded(0, 1)

        def initial(self, u):
            return self.transition({"alive": jnp.array(50.0), "bias": 0.0}, u)

        def transition(self, x, u):
            deaths = Binomial(x["alive"], self.survival, dtype=float)
            return Joint({"alive": Simulator(deaths.sample), "bias": Normal(x["bias"], 1)})

        def emission(self, x, u):
            return Normal(x["alive"] + x["bias"], 1)

    assert linear_coordinates(Herd(jnp.array(0.9)), None, None) == (1,)


def test_an_emission_that_indexes_by_the_regime_is_seen_to_read_the_level():
    assert emission_reads_linear_part(TRUTH, US[0])


@pytest.mark.parametrize("gauges", [1, pytest.param(6, marks=pytest.mark.integration)])
def test_a_rare_regime_is_not_missed_by_default(gauges):
    class Spikes(pj.StateSpaceModel):
        def initial(self, u):
            return self.transition({"level": 0.0}, u)

        def transition(self, x, u):
            return Joint(
                {"level": Normal(x["level"], 0.3), "spike": Bernoulli(jnp.full(gauges, 1e-4))}
            )

        def emission(self, x, u):
            return Normal(x["level"], jnp.where(x["spike"], 10.0, 1.0))

    ys, xs = np.random.default_rng(0).normal(size=(30, gauges)), np.linspace(-9, 9, 601)
    ys[15, 0] = 14
    moves = 0.03 * stats.norm.pdf(xs, xs[:, None], 0.3)
    weights, exact = moves[300], 0
    for y in ys[..., None]:
        weights = weights * np.prod(
            0.9999 * stats.norm.pdf(y, xs) + 1e-4 * stats.norm.pdf(y, xs, 10), 0
        )
        weights, exact = weights / weights.sum() @ moves, exact + np.log(weights.sum())
    runs = over_keys(lambda key: pj.log_likelihood(key, Spikes(), ys))
    assert_unbiased(np.exp(runs - exact), 1)
    assert runs.std() < 0.3


@pytest.mark.integration
def test_a_rare_regime_that_shows_a_step_later_survives_resampling():
    def law(level, scale):
        return Joint({"level": Normal(level, scale), "jumps": Bernoulli(1e-4)})

    model = with_methods(
        initial=lambda m, u: law(0.0, 1.0),
        transition=lambda m, x, u: law(x["level"], jnp.where(x["jumps"], 20.0, 0.1)),
        emission=lambda m, x, u: Normal(x["level"], 1.0),
    )
    ys = np.random.default_rng(0).normal(size=60) + 15 * (np.arange(60) >= 30)
    variances = np.cumsum(np.r_[1, np.where(np.arange(1, 60) == 30, 400, 0.01)])
    # Any other set of jumps is over a hundred times less likely.
    exact = stats.multivariate_normal(cov=np.minimum.outer(variances, variances) + np.eye(60))
    found = over_keys(lambda key: pj.log_likelihood(key, model, ys, pj.RaoBlackwellised()), 100)
    assert np.sum(np.abs(found - exact.logpdf(ys) - np.log(1e-4)) > 3) <= 2
