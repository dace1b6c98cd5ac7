"""The manual's own rule, smoother and method of `fit`, against exact answers."""

import ast

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import kalman
from helpers import (
    CHAIN,
    KEY,
    LG,
    assert_identical,
    assert_unbiased,
    flat,
    from_manual,
    manual_code,
    over_keys,
    series,
)

import paris_jax as pj

PAGE = "docs/extending.md"
YS, GAPPY = series(LG, 100), series(LG, 40, gaps=[0, 7])
RULE = from_manual(PAGE, "PlainEM")()
GRID = from_manual(PAGE, "PointMass")(jnp.linspace(-5, 5, 60))


def test_each_example_is_short_and_public():
    for code in manual_code(PAGE):
        assert len(code.splitlines()) < 50
        names = [node.attr for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Attribute)]
        assert not any(name.startswith("_") or name == "internals" for name in names)


@pytest.mark.parametrize("smoother", [pj.Exact(), GRID], ids=["Kalman", "grid"])
def test_the_rule_is_online_em(smoother):
    result = pj.online_estimator(LG, RULE, smoother).run(KEY, YS)
    history = np.transpose(jax.tree.leaves(result.history))
    np.testing.assert_allclose(history, kalman.online_em(flat(LG), YS), rtol=2e-3)


def test_a_rule_gets_steps_streams_checkpoints_and_vmap(tmp_path):
    estimator = pj.online_estimator(LG, RULE, pj.PaRIS(300, backward=pj.Metropolis()), frozen="a")
    runs = over_keys(lambda key: estimator.run(key, YS[:62]).model, 16)
    assert np.all(runs.a == LG.a)
    assert_unbiased(runs.obs_var, kalman.online_em(flat(LG), YS[:62])[-1, 2])

    whole = pj.stream(estimator, KEY, [YS], progress=False)
    pj.stream(estimator, KEY, [YS[:30], YS[30:-1]], checkpoint=tmp_path / "run.npz", progress=False)
    state = pj.load(tmp_path / "run.npz", like=whole.state)
    np.testing.assert_allclose(
        flat(estimator.step(state, YS[-1])[0].model), flat(whole.model), 1e-5
    )


def test_the_gradient_term_adds_up_to_the_score_of_the_later_observations():
    class Total(pj.Rule):
        def init(self, step, x):
            return jnp.zeros(3)

        def term(self, total, step, x_prev, x):
            return from_manual(PAGE, "score_term")(step, x_prev, x)

        def update(self, total, step, increment):
            return total + increment, None

    ys = np.r_[np.full(60, np.nan), GAPPY]  # across this gap, the first state is forgotten
    total = pj.online_estimator(LG, Total(), pj.Exact()).run(KEY, ys).state.internals.memory
    np.testing.assert_allclose(
        total.inner.inner, kalman.score(flat(LG), ys) * [1, 0.16, 0.81], 0.01
    )


def test_weights_that_are_no_probabilities_are_reported():
    class Heavy(pj.Smoother):
        def predict(self, step):
            return pj.Particles(jnp.linspace(-2, 2, 50), jnp.zeros(50))

    with pytest.warns(pj.StatusWarning, match="sum to 1"):
        pj.filter(KEY, LG, GAPPY, smoother=Heavy())


def test_a_rule_cannot_move_a_frozen_entry():
    estimator = pj.online_estimator(CHAIN, RULE, pj.Exact(), frozen="means[1]")
    means = estimator.run(KEY, series(CHAIN, 70)).model.means
    assert means[0] != CHAIN.means[0] and means[1] == CHAIN.means[1]


class Mixed(pj.Rule):
    """Its entries decay at different rates, and are so many that PaRIS holds them as one table."""

    def init(self, step, x):
        return jnp.zeros(12)

    def decay(self, total, step):
        return jnp.linspace(0, 1, 12)

    def term(self, total, step, x_prev, x):
        return jnp.full(12, x)

    def update(self, total, step, increment):
        return self.decay(total, step) * total + increment, None


@pytest.mark.integration
def test_each_entry_of_a_sum_may_have_its_own_decay():
    estimator = pj.online_estimator(LG, Mixed(), pj.PaRIS(500, backward=pj.Metropolis()))
    totals = over_keys(lambda key: estimator.run(key, GAPPY).state.internals.memory.inner.inner, 16)
    means = kalman.smooth(flat(LG), GAPPY).mean[:0:-1]
    assert_unbiased(totals, np.linspace(0, 1, 12)[:, None] ** np.arange(len(means)) @ means)


def test_the_smoother_serves_the_calls_at_fixed_parameters():
    exact = kalman.smooth(flat(LG), GAPPY)
    filtered = pj.filter(KEY, LG, GAPPY, smoother=GRID)
    smoothed = pj.smooth_states(KEY, LG, GAPPY, smoother=GRID)
    predicted = pj.predict(KEY, LG, GAPPY, smoother=GRID)
    total = pj.smooth(KEY, LG, GAPPY, lambda x_prev, x, y, u: x, GRID)
    score = jax.grad(lambda model: pj.log_likelihood(KEY, model, GAPPY, GRID))(LG)
    for result, kind, ours, theirs in (
        (filtered, pj.FilterResult, filtered.log_likelihood, exact.log_likelihood),
        (smoothed, pj.SmoothedStates, smoothed.variance, exact.var),
        (predicted, pj.Prediction, predicted.mean[1:], 0.8 * exact.filter_mean[:-1]),
        (total, pj.Smoothed, total.value, exact.mean[1:].sum()),
        (score, type(LG), flat(score), kalman.score(flat(LG), GAPPY)),
    ):
        assert isinstance(result, kind)
        np.testing.assert_allclose(ours, theirs, atol=1e-3)
    assert filtered.log_likelihood_error == 0
    assert_unbiased(pj.sample_paths(KEY, LG, GAPPY, 300, smoother=GRID), exact.mean)


def fit(model=LG, **options):
    return pj.fit(KEY, model, YS, progress=False, **{"frozen": "obs_var", **options})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": from_manual(PAGE, "NelderMead")()}, "Nelder-Mead"),
        pytest.param({"smoother": GRID}, "PointMass", marks=pytest.mark.integration),
        pytest.param({"method": "quadrature"}, "quadrature", marks=pytest.mark.integration),
        pytest.param({"method": "laplace"}, "Laplace", marks=pytest.mark.integration),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_method_finds_the_exact_maximum(options, words):
    ours, exact = fit(**options), fit(method="exact")
    assert ours.converged and words in ours.method
    np.testing.assert_allclose(
        flat(ours.model), kalman.maximum_with_known_noise(flat(LG), YS), 0.01
    )
    np.testing.assert_allclose(flat(ours.standard_errors), flat(exact.standard_errors), 0.03)


def test_a_method_that_stops_short_has_not_converged():
    class Lazy(pj.FitMethod):
        def maximize(self, problem):
            return problem.maximum(problem.start, -1.0, [3, 0], np.eye(2), "none")

    with pytest.warns(pj.StatusWarning, match="still climbing"):
        assert not fit(method=Lazy()).converged


def test_an_earlier_fit_keeps_what_it_froze_when_frozen_is_none():
    earlier = fit()
    later = fit(earlier, frozen=None)
    assert later.num_parameters == 2 and isinstance(later.profile("a", [0.5]), pj.Profile)
    assert_identical(later.model.obs_var, LG.obs_var)
