"""Transitions with a deterministic part, against Kalman."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import lagged_counts, singular
from helpers import KEY, assert_identical, assert_unbiased, flat, over_keys, series

import paris_jax as pj
from paris_jax.distributions import Categorical, Deterministic, Joint, Normal

EXACT = pj.Exact()
LAGGED = pj.models.VectorLinearGaussian([[0.6, 0.2], [1, 0]], [[1, 0], [0, 0]], [[1, 0]], [[1]])


def scores(model, ys, smoother, num_runs=32, **options):
    def score(key):
        return jax.grad(lambda m: pj.log_likelihood(key, m, ys, smoother, **options))(model)

    return np.column_stack(jax.tree.leaves(over_keys(score, num_runs)))


def exact_score(model, ys, **options):
    return flat(jax.grad(lambda m: pj.log_likelihood(KEY, m, ys, EXACT, **options))(model))


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "cycle")) for name in singular.TRUTHS],
)
def test_the_score_is_right_wherever_the_parameters_are(name):
    model = singular.TRUTHS[name]
    ys = series(model, 30)
    exact = singular.score_and_information(model, ys)[0]
    found = scores(model, ys, pj.Forgetful(2000, memory=1000, ess_threshold=0.5))
    assert_unbiased(found, exact)


@pytest.mark.slow
def test_forgetting_bounds_the_variance_and_its_bias_falls():
    model = singular.TRUTHS["two lags"]
    ys = series(model, 600)
    exact = singular.score_and_information(model, ys)[0]
    usual, never = (scores(model, ys, pj.Forgetful(500, memory=m)) for m in (20, np.inf))
    assert np.all(usual.var(axis=0) < never.var(axis=0) / 4)
    # With 500 particles, their own bias would hide that of the memory.
    short, usual = (scores(model, ys, pj.Forgetful(4000, memory=m)) for m in (1, 20))
    short_miss, usual_miss = (np.linalg.norm(a.mean(axis=0) - exact) for a in (short, usual))
    assert usual_miss < short_miss / 4


@pytest.mark.integration
def test_paris_turns_to_it_and_paths_say_what_serves():
    ys = series(LAGGED, 20)

    def products(x_prev, x, y, u):
        return x * x_prev[0]

    runs = over_keys(lambda key: pj.smooth(key, LAGGED, ys, products, pj.PaRIS(300)).value)
    same = over_keys(lambda key: pj.smooth(key, LAGGED, ys, products, pj.Forgetful(300)).value)
    assert_identical(runs, same)
    exact = pj.smooth(KEY, LAGGED, ys, products, EXACT).value
    np.testing.assert_allclose(runs.mean(axis=0), exact, rtol=0.04)
    with pytest.raises(ValueError, match=r"no density.*PathSpace"):
        pj.sample_paths(KEY, LAGGED, ys, 5, smoother=pj.PaRIS())
    paths = pj.sample_paths(KEY, LAGGED, ys, 5, smoother=pj.PathSpace())
    np.testing.assert_allclose(paths[:, 1:, 1], paths[:, :-1, 0], atol=1e-5)


class Total(pj.StateSpaceModel):
    """A flow, and a leaky total of it."""

    leak: float
    scale: float = pj.positive()

    def initial(self, u):
        return Joint({"flow": Normal(0, self.scale), "total": Deterministic(self.leak)})

    def transition(self, x, u):
        total = Deterministic(self.leak * x["total"] + x["flow"])
        return Joint({"flow": Normal(0.5 * x["flow"], self.scale), "total": total})

    def emission(self, x, u):
        return Normal(x["total"], 1)


@pytest.mark.integration
def test_a_deterministic_law_may_hold_parameters():
    model = Total(0.7, 0.5)
    ys = series(model, 25, gaps=[4])
    assert_unbiased(scores(model, ys, pj.Forgetful(2000, memory=1000)), exact_score(model, ys))


class Gate(Total):
    def transition(self, x, u):
        total = Deterministic(jnp.where(x["flow"] > self.leak, 1.0, 0))
        return Joint({"flow": Normal(0, self.scale), "total": total})


@pytest.mark.integration
def test_a_threshold_that_moves_has_no_score():
    with pytest.warns(pj.StatusWarning, match=r"threshold.*pj\.fit"):
        score = jax.grad(pj.log_likelihood, 1)(KEY, Gate(0.5, 1.0), np.ones(10))
    assert np.all(np.isnan(jax.tree.leaves(score)))


class Regimes(pj.StateSpaceModel):
    """The state is a regime and the last one."""

    means: jax.Array = pj.real()
    stay: float = pj.bounded(0, 1)

    def initial(self, u):
        return Joint((Categorical(jnp.ones(2)), Categorical(jnp.ones(2))))

    def transition(self, x, u):
        probs = jnp.where(jnp.arange(2) == x[0], self.stay, 1 - self.stay)
        return Joint((Categorical(probs), Deterministic(x[0])))

    def emission(self, x, u):
        return Normal(self.means[x[0]] - self.means[x[1]] / 2, 1)


@pytest.mark.integration
def test_a_deterministic_integer_serves_exactly_and_with_particles():
    model = Regimes([0, 2], 0.8)
    ys = series(model, 20)
    assert_unbiased(scores(model, ys, pj.Forgetful(2000, memory=1000)), exact_score(model, ys))


class Diffusion(pj.StateSpaceModel):
    rate: float = pj.positive()
    scale: float = pj.positive()

    def initial(self, u):
        return Normal(0, 1)

    def transition(self, x, u):
        return Normal(jnp.exp(-self.rate * u) * x, self.scale * jnp.sqrt(u))

    def emission(self, x, u):
        return Normal(x, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "smoother", [pj.PaRIS(2000), pj.FFBSm(500), pj.Forgetful(2000, memory=1e3)]
)
def test_readings_may_share_a_time_stamp(smoother):
    model, gaps = Diffusion(0.3, 0.8), np.tile([1, 0, 0.5, 0, 0], 4)
    ys = series(model, 20, inputs=gaps)
    found = scores(model, ys, smoother, inputs=gaps)
    assert_unbiased(found, exact_score(model, ys, inputs=gaps))
    paths = pj.sample_paths(KEY, model, ys, 5, inputs=gaps, smoother=smoother)
    np.testing.assert_array_equal(paths[:, 0], paths[:, 1])


@pytest.mark.slow
def test_online_em_follows_the_exact_recursion():
    ys, start = series(LAGGED, 3000), eqx.tree_at(lambda m: m.R, LAGGED, 3 * jnp.eye(1))
    ours, exact = (
        pj.online_em(start, smoother, frozen=("A", "Q", "C")).run(KEY, ys).averaged.R
        for smoother in (pj.PaRIS(1000), EXACT)
    )
    np.testing.assert_allclose(ours, exact, rtol=0.05)


@pytest.mark.slow
def test_one_pass_over_large_counts_finds_the_parameters(tmp_path):
    truth = lagged_counts.TwoLags(7, [0.8, -0.4], 0.3)
    ys, start = series(truth, 30_000), lagged_counts.TwoLags(6, [0.3, 0], 0.6)
    estimator = pj.recursive_ml(start, pj.PaRIS(proposal="automatic", ess_threshold=0.5))
    result = estimator.run(KEY, ys)
    assert np.abs(flat(result.averaged) - flat(truth)).max() < 0.05
    pj.save(tmp_path / "run.npz", result.state)
    assert_identical(pj.load(tmp_path / "run.npz", like=estimator.init(KEY, 1)), result.state)


@pytest.mark.slow
@pytest.mark.parametrize("level", [3, 7.5])
def test_fit_reaches_the_maximum_on_lagged_counts(level):
    truth = lagged_counts.TwoLags(level, [0.8, -0.4], 0.3)
    ys = series(truth, 100)
    start = lagged_counts.TwoLags(np.log(ys.mean()), [0.5, 0], 0.2)
    fitted = pj.fit(KEY, start, ys, progress=False)
    assert fitted.converged
    assert (
        lagged_counts.maximum(fitted.model, ys) - lagged_counts.log_likelihood(fitted.model, ys)
        < 0.25
    )
