"""Models whose code could mislead a reader of it get the answers of their plain twins."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from exact import kalman
from helpers import (
    CHAIN,
    KEY,
    LG,
    MATRICES,
    SV,
    VECTOR,
    assert_unbiased,
    flat,
    over_keys,
    series,
    with_methods,
)
from scipy import optimize, stats

import paris_jax as pj
from paris_jax.distributions import MultivariateNormal, Normal

EXACT, YS = pj.Exact(), series(LG, 60)
SMALL = pj.PaRIS(300, backward=pj.Metropolis())
doubling = jax.custom_jvp(lambda x: 2 * x)
doubling.defjvp(lambda xs, ts: (2 * xs[0], 2 * ts[0]))
halving = jax.custom_vjp(lambda x: x / 2)
halving.defvjp(lambda x: (x / 2, None), lambda _, g: (g / 2,))


def awkward_transition(m, x, u):
    a = eqx.error_if(m.a, jnp.abs(m.a) > 50, "too large")
    mean = jax.lax.fori_loop(0, 2, lambda _, v: jnp.sqrt(a) * v, x)
    return Normal(halving(doubling(mean)), jnp.sqrt(m.state_var))


AWKWARD = with_methods(transition=awkward_transition)


def fit(model, ys, **options):
    return pj.fit(KEY, model, ys, progress=False, **options)


@pytest.mark.integration
def test_custom_rules_guards_and_loops_leave_the_score_as_it_is():
    score, model = jax.grad(pj.log_likelihood, 1), jax.tree.map(jnp.asarray, AWKWARD)
    np.testing.assert_allclose(flat(score(KEY, model, YS, EXACT)), kalman.score(flat(LG), YS), 2e-3)
    runs = over_keys(lambda key: score(key, model, YS[:15], SMALL))
    assert_unbiased(np.transpose(jax.tree.leaves(runs)), kalman.score(flat(LG), YS[:15]))


@pytest.mark.integration
@pytest.mark.parametrize("method", ["exact", "quadrature", "laplace"])
def test_custom_rules_leave_the_fit_as_it_is(method):
    ys = series(LG, 300)
    found, plain = (
        fit(m, ys, frozen="obs_var", method=a) for m, a in ((AWKWARD, method), (LG, None))
    )
    np.testing.assert_allclose(flat(found.model), flat(plain.model), atol=2e-3)
    np.testing.assert_allclose(flat(found.standard_errors), flat(plain.standard_errors), rtol=0.02)


def test_a_complex_field_is_said_to_be_held():
    model = type("Turning", (type(LG),), {"__annotations__": {"turn": complex}})(0.8, 1, 1, 1j)
    with pytest.warns(UserWarning, match="`turn` is complex"):
        pj.unconstrain(model)


def test_a_guard_still_fires():
    with pytest.raises(Exception, match="too large"):
        pj.log_likelihood(KEY, eqx.tree_at(lambda m: m.a, AWKWARD, 60.0), YS, EXACT)


def test_a_noise_that_depends_on_a_gap_is_not_constant():
    class AfterGap(pj.FeedbackModel):
        a: float = 0.0
        reads_missing = True

        def presample(self):
            return jnp.zeros(1)

        def initial(self, u):
            return Normal(0.0, 1.0)

        def transition(self, x, u):
            return Normal(self.a * x, 1.0)

        def emission(self, x, u):
            return Normal(x, jnp.where(jnp.isnan(u.past[0]), 5.0, 1.0))

    found = pj.log_likelihood(KEY, AfterGap(), [1.0, None, 2.0, 3.0], EXACT)
    assert found == pytest.approx(stats.norm.logpdf([1, 2, 3], 0, np.sqrt([2, 26, 2])).sum(), 1e-5)


class Threshold(pj.models.LinearGaussian):
    cut: float = 0.3

    def emission(self, x, u):
        return Normal(jnp.where(x > self.cut, 2.0, -2.0), 1.0)


@pytest.mark.integration
def test_a_threshold_that_is_a_parameter_gives_no_score_until_it_is_held():
    model = jax.tree.map(jnp.asarray, Threshold(0.0, 1.0, 1.0))
    with pytest.warns(pj.StatusWarning, match="threshold"):
        assert np.isnan(jax.grad(pj.log_likelihood, 1)(KEY, model, YS, SMALL).cut)
    with pytest.raises(ValueError, match="threshold"):
        fit(model, YS, method="quadrature")

    def of_variance(key, variance):
        return pj.log_likelihood(
            key, eqx.tree_at(lambda m: m.state_var, model, variance), YS[:9], SMALL
        )

    def exact(variance):
        above = stats.norm.sf(0.3 / variance**0.5)
        return np.log(
            above * stats.norm.pdf(YS[:9], 2) + (1 - above) * stats.norm.pdf(YS[:9], -2)
        ).sum()

    scores = over_keys(lambda key: jax.grad(of_variance, 1)(key, 1.0))
    assert_unbiased(scores, (exact(1.001) - exact(0.999)) / 0.002)


@pytest.mark.slow
def test_fit_finds_a_threshold_without_the_score():
    ys = series(Threshold(0.0, 1.0, 1.0, 0.5), 400)
    result = fit(Threshold(0.0, 1.0, 1.0, -0.5), ys, frozen=("a", "state_var", "obs_var"))
    assert result.model.cut == pytest.approx(stats.norm.isf(np.mean(ys > 0)), abs=0.05)


@pytest.mark.integration
@pytest.mark.parametrize("dtype", [float, jnp.float32])
def test_fixed_random_features_stay_the_same_numbers(dtype):
    def features():
        return 2 * jax.random.normal(jax.random.key(1), (), dtype)

    model = with_methods(emission=lambda m, x, u: Normal(x + features(), jnp.sqrt(m.obs_var)))
    result = fit(model, YS + np.float32(features()), frozen=("a", "state_var"))
    best = optimize.minimize_scalar(
        lambda r: -kalman.smooth([0.8, 0.16, r], YS).log_likelihood, bounds=(0.1, 3)
    )
    assert result.model.obs_var == pytest.approx(best.x, abs=0.03)
    assert (result.method == "exact likelihood") == (dtype is not float)


@pytest.mark.integration
def test_a_numpy_constant_serves_in_both_precisions():
    loadings = np.array([[0.6], [0.8]])

    def emission(m, x, u):
        return Normal(jnp.sum(x * loadings * loadings), jnp.sqrt(m.obs_var))

    model = with_methods(emission=emission)
    before, result = pj.log_likelihood(KEY, model, YS, EXACT), fit(model, YS, frozen="obs_var")
    exact = kalman.smooth(flat(result.model), YS).log_likelihood
    assert result.method == "exact likelihood" and result.log_likelihood == pytest.approx(exact)
    again = fit(model, YS, frozen="obs_var")
    assert again.log_likelihood == pytest.approx(exact)
    assert pj.log_likelihood(KEY, model, YS, EXACT) == before


@pytest.mark.integration
def test_a_numpyro_law_without_a_mean_has_zeros():
    def first(law):
        return type("First", (type(VECTOR),), {"initial": lambda m, u: law()})(*MATRICES)

    laws = (
        lambda: nd.MultivariateNormal(covariance_matrix=jnp.eye(2)),
        lambda: MultivariateNormal(jnp.zeros(2), jnp.eye(2)),
    )
    theirs, ours = (pj.log_likelihood(KEY, first(law), YS.reshape(-1, 2), EXACT) for law in laws)
    assert theirs == pytest.approx(ours)


@pytest.mark.parametrize("way", [1, pytest.param(-1, marks=pytest.mark.integration)])
@pytest.mark.integration
def test_residuals_of_censored_readings_are_standard_normal(way):
    law = nd.LeftCensoredDistribution if way == 1 else nd.RightCensoredDistribution
    model, ys = with_methods(emission=lambda m, x, u: law(nd.Normal(x, 0.9), u)), series(LG, 1000)
    found = pj.predict(KEY, model, ys * (way * ys > 0), inputs=way * ys <= 0, num_particles=200)
    assert stats.kstest(found.residuals, "norm").pvalue > 0.01


@contextlib.contextmanager
def debugging():
    with jax.disable_jit(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def test_the_switches_for_debugging_act_on_the_users_code_alone():
    expected, seen = pj.filter(KEY, LG, YS).log_likelihood, []

    def sloppy(m, x, u):
        seen.append(x)
        return Normal(x + jnp.arange(1)[0], 1)

    with debugging():
        assert pj.filter(KEY, LG, YS).log_likelihood == expected
        with pytest.raises(jax.dtypes.TypePromotionError):
            pj.filter(KEY, with_methods(emission=sloppy), YS)
        assert jax.config.jax_disable_jit
    assert not isinstance(seen[-1], jax.core.Tracer)


@pytest.mark.integration
@pytest.mark.parametrize("model", [SV, VECTOR, CHAIN], ids=type)
def test_every_call_runs_under_strict_promotion(model, tmp_path):
    ys, model = series(model, 30), jax.tree.map(jnp.asarray, model)

    def calls():
        estimator = pj.online_em(model, SMALL, burn_in=5)
        result, smoother = estimator.run(KEY, ys), SMALL if model.__class__ is type(SV) else EXACT
        pj.save(tmp_path / "run.npz", estimator.step(result.state, ys[0])[0])
        assert "steps" in str(result) and pj.load(tmp_path / "run.npz", result.state).position == 31
        value = jax.jit(lambda model: pj.log_likelihood(KEY, model, ys, smoother))
        return (
            jax.vmap(jax.jit(estimator.run), (0, None))(jax.random.split(KEY, 2), ys).averaged,
            jax.grad(value)(model),
            pj.forecast(KEY, result.state, 2),
            pj.smooth_states(KEY, model, ys, smoother=smoother).mean,
            pj.predict(KEY, model, ys, smoother=smoother).residuals,
            result.state.particles.variance(),
            model.emission(result.state.particles.values[0], None).log_prob(ys[0]),
        )

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = calls()
    np.testing.assert_allclose(flat(strict), flat(calls()), rtol=1e-5)
