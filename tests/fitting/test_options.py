"""Priors, the sandwich and `fit` under JAX's transformations, on a regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from exact import textbook
from helpers import CHAIN, KEY, LG, SV, flat, series
from scipy import optimize, stats

import paris_jax as pj
from paris_jax._numerics.threads import on_all_cores
from paris_jax.distributions import Normal


class Line(pj.StateSpaceModel):
    """The state is half of the error, so particles have something to do."""

    b: jax.Array = pj.real(default=(0.0, 0.0))
    variance: float = pj.positive(default=1.0)

    def initial(self, u):
        return Normal(0.0, jnp.sqrt(self.variance / 2))

    def transition(self, x, u):
        return self.initial(u)

    def emission(self, x, u):
        return Normal(x + u @ self.b, jnp.sqrt(self.variance / 2))


RNG = np.random.default_rng(0)
US = np.c_[np.ones(60), RNG.normal(size=60)]
YS = US @ [1.0, 2.0] + np.abs(US[:, 1]) * RNG.normal(size=60)
OLS = sm.OLS(YS, US).fit()
METHODS = [
    {},
    pytest.param({"method": "quadrature"}, marks=pytest.mark.integration),
    pytest.param({"method": "laplace"}, marks=pytest.mark.integration),
    pytest.param({"method": "score"}, marks=pytest.mark.slow),
]


def fit(ys=YS, **options):
    return pj.fit(KEY, Line(), ys, inputs=US, progress=False, **options)


def ridge_prior(model):
    return -25 * jnp.sum(model.b**2)


def exact(values):
    return stats.norm.logpdf(YS, US @ values[:2], values[2] ** 0.5).sum()


@pytest.mark.parametrize("options", METHODS)
def test_a_prior_gives_the_mode_and_stays_out_of_the_likelihood(options):
    def loss(values):
        return 25 * np.sum(values[:2] ** 2) - exact(values)

    best = optimize.minimize(loss, [1, 1, 1], bounds=[(-9, 9), (-9, 9), (0.1, 99)]).x
    errors = np.diag(np.linalg.inv(sm.tools.numdiff.approx_hess(best, loss))) ** 0.5
    found, share = fit(prior=ridge_prior, **options), 0.2 if "score" in options.values() else 0.01
    assert found.converged and np.all(np.abs(flat(found.model) - best) < share * errors)
    np.testing.assert_allclose(flat(found.standard_errors), errors, rtol=share)
    assert found.log_likelihood == pytest.approx(exact(flat(found.model)), abs=share)


@pytest.mark.parametrize("options", METHODS)
def test_the_sandwich_is_whites(options):
    found, share = fit(robust=True, **options), 0.25 if "score" in options.values() else 0.01
    assert OLS.HC0_se[1] > 1.4 * OLS.bse[1]
    np.testing.assert_allclose(found.standard_errors.b, OLS.HC0_se, rtol=share)
    low, high = found.confidence_intervals()
    np.testing.assert_allclose(high.b - low.b, 2 * 1.96 * OLS.HC0_se, rtol=share)


def test_a_fit_that_goes_on_keeps_both_and_reads_its_prior_anew():
    weights = [25]
    first = fit(prior=(prior := lambda m: -weights[0] * jnp.sum(m.b**2)), robust=True)
    again = pj.fit(KEY, first, YS, inputs=US, progress=False)
    assert "with a prior, robust errors" in str(again)
    np.testing.assert_allclose(again.covariance, first.covariance, rtol=0.01, atol=1e-6)
    weights[0] = 0
    np.testing.assert_allclose(fit(prior=prior).model.b, OLS.params, rtol=1e-3)


@pytest.mark.integration
def test_vmap_over_the_weight_of_a_prior():
    def mode(weight):
        return fit(prior=lambda m: weight * ridge_prior(m), smoother=pj.Exact()).model.b

    expected = OLS.params, fit(prior=ridge_prior).model.b
    np.testing.assert_allclose(jax.vmap(mode)(jnp.array([0.0, 1])), expected, atol=2e-3)


def test_a_bootstrap_under_jit_and_vmap_matches_least_squares():
    many = OLS.fittedvalues + RNG.choice(OLS.resid, (5, 60))
    many[4, 7] = np.inf
    found = jax.jit(jax.vmap(lambda ys: fit(ys, smoother=pj.Exact(), robust=True)))(many)
    assert found.converged.tolist() == [True] * 4 + [False] and found.model.b.dtype == np.float32
    for k, theirs in enumerate(sm.OLS(ys, US).fit() for ys in many[:4]):
        np.testing.assert_allclose(found.model.b[k], theirs.params, atol=1e-3)
        np.testing.assert_allclose(found.standard_errors.b[k], theirs.HC0_se, rtol=0.02)
        assert found.log_likelihood[k] == pytest.approx(theirs.llf, abs=1e-3)


@pytest.mark.integration
@pytest.mark.parametrize("is_double", [False, True])
def test_a_traced_fit_comes_from_far_off_and_finds_edges(is_double):
    level = textbook.simulated(textbook.local_level, 200)
    many = np.stack([level, np.tile([1.0, -1], 100) + RNG.normal(size=200)])
    with jax.enable_x64(is_double):
        start = textbook.LocalLevel(1e3, 1e-3)
        found = jax.vmap(lambda ys: pj.fit(KEY, start, ys, smoother=pj.Exact()))(many)
    best = [textbook.local_level(ys).theirs.fit(disp=False, cov_type="approx") for ys in many]
    assert found.converged.all() and np.isinf(found.standard_errors.level).tolist() == [False, True]
    np.testing.assert_allclose(found.log_likelihood, [a.llf for a in best], atol=2e-3)
    assert found.standard_errors.level[0] == pytest.approx(best[0].bse[1], rel=0.03)


def test_the_smoother_of_a_fit_serves_its_model_and_gives_each_score():
    found = fit()

    def log_densities(model):
        return pj.predict(KEY, model, YS, inputs=US, smoother=found.smoother).log_density

    scores = jax.jacrev(log_densities)(found.model).b
    assert found.smoother == pj.Exact() and found.tried == ()
    np.testing.assert_allclose(scores, US * np.c_[OLS.resid] / np.var(OLS.resid), atol=2e-3)


@pytest.mark.integration
@pytest.mark.parametrize(("model", "smoother"), [(LG, None), (CHAIN, pj.Exact()), (SV, pj.Grid())])
def test_predictions_have_derivatives_across_gaps(model, smoother):
    ys = series(model, 12, gaps=[0, 5])

    def moments(point):
        found = pj.predict(KEY, rebuild(point), ys, smoother=smoother)
        parts = found.log_density, found.mean, found.variance
        return jnp.stack(parts[: 1 if model is SV else 3])

    with jax.enable_x64(True):
        point, rebuild = pj.unconstrain(jax.tree.map(lambda a: np.asarray(a, float), model))
        steps = [
            (moments(point + h) - moments(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))
        ]
        np.testing.assert_allclose(jax.jacrev(moments)(point), np.stack(steps, -1), atol=1e-3)


def test_sweeps_on_threads_keep_the_callers_device_and_precision():
    def settings(_):
        return jax.config.jax_default_device, jax.config.jax_default_matmul_precision

    with jax.default_device(device := jax.devices()[-1]), jax.default_matmul_precision("highest"):
        assert list(on_all_cores(settings, range(3))) == [(device, "highest")] * 3
