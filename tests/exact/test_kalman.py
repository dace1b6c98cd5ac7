"""`Exact` on linear Gaussian models, against statsmodels and a joint Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import kalman, textbook
from helpers import KEY, LG, assert_unbiased, flat, seeded, series
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf

import paris_jax as pj
from paris_jax.distributions import Joint, MultivariateNormal, Normal

EXACT, YS = pj.Exact(), series(LG, 200, gaps=[0, 7, 8])


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(textbook.local_level, marks=pytest.mark.integration),
        pytest.param(textbook.arma, marks=pytest.mark.integration),
        textbook.structural,
    ],
)
@pytest.mark.integration
def test_states_and_likelihood_match_statsmodels_in_float32(make):
    ys = textbook.simulated(make, 120)
    ys[[3, 50, 51]] = np.nan
    model, (_, theirs, parameters) = textbook.TRUTHS[make], make(ys)
    exact = theirs.smooth(parameters(model))
    assert pj.log_likelihood(KEY, model, ys, EXACT) == pytest.approx(exact.llf, abs=2e-3)
    ours = pj.smooth_states(KEY, model, ys, smoother=EXACT)
    mean, variance = (np.reshape(part, (120, -1))[:, 0] for part in (ours.mean, ours.variance))
    np.testing.assert_allclose(mean, exact.smoothed_state[0], atol=2e-3)
    # Their own first variances lose digits to the diffuse start.
    np.testing.assert_allclose(variance[8:], exact.smoothed_state_cov[0, 0, 8:], atol=1e-3)


class Varying(pj.StateSpaceModel):
    """Every matrix is an input. The roots of the noises may have any rank."""

    scale: float = pj.positive()

    def initial(self, u):
        return MultivariateNormal(u["b"], self.scale * u["S"] @ u["S"].T)

    def transition(self, x, u):
        return MultivariateNormal(u["A"] @ x + u["b"], self.scale * u["S"] @ u["S"].T)

    def emission(self, x, u):
        return MultivariateNormal(u["C"] @ x + u["d"], u["T"] @ u["T"].T + 0.1 * jnp.eye(2))


def joint_law(scale, us):
    """The mean of all observations, and their covariance."""
    steps = len(us["b"])
    moves = np.eye(3 * steps)
    for t in range(1, steps):
        moves[3 * t : 3 * t + 3, 3 * t - 3 : 3 * t] = -us["A"][t]
    reach = linalg.block_diag(*us["C"]) @ np.linalg.inv(moves)
    state, noise = reach @ linalg.block_diag(*us["S"]), linalg.block_diag(*us["T"])
    covariance = scale * state @ state.T + noise @ noise.T + 0.1 * np.eye(2 * steps)
    return reach @ us["b"].ravel() + us["d"].ravel(), covariance


VALUE_AND_SCORE = jax.jit(
    jax.value_and_grad(lambda s, ys, us: pj.log_likelihood(KEY, Varying(s), ys, EXACT, inputs=us))
)


@pytest.mark.integration
@seeded(60)
@given(st.integers(0, 2**32 - 1), st.integers(0, 3), st.floats(0, 0.8))
def test_any_linear_model_has_the_likelihood_of_its_joint_law(seed, rank, share_missing):
    rng = np.random.default_rng(seed)
    shapes = {"A": (3, 3), "b": (3,), "S": (3, 3), "C": (2, 3), "d": (2,), "T": (2, 2)}
    us = {name: rng.integers(-4, 5, (6, *shape)) / 4 for name, shape in shapes.items()}
    us["S"][..., rank:] = 0
    ys, seen = rng.multivariate_normal(*joint_law(1, us)), rng.random(12) > share_missing
    seen[5] = True

    def exact(scale):
        mean, covariance = joint_law(scale, us)
        return stats.multivariate_normal.logpdf(ys[seen], mean[seen], covariance[seen][:, seen])

    value, score = VALUE_AND_SCORE(1.0, np.where(seen, ys, np.nan).reshape(6, 2), us)
    assert value == pytest.approx(exact(1), abs=2e-3)
    assert score == pytest.approx((exact(1.0001) - exact(0.9999)) / 2e-4, abs=5e-3)


@pytest.mark.integration
def test_a_start_far_wider_than_the_noise_keeps_its_digits_in_float32():
    class Wide(textbook.Structural):
        def initial(self, u):
            return Normal(jnp.zeros(5), 1e5)

    ys = textbook.simulated(textbook.structural, 60)
    theirs = textbook.sm.tsa.UnobservedComponents(
        ys, "lldtrend", seasonal=4, use_exact_diffuse=True
    )
    exact = theirs.smooth([1, 1, 0.25])
    result = pj.filter(KEY, Wide(1, 1, 0.25), ys, smoother=EXACT)
    assert result.log_likelihood + 5 * np.log(1e5) == pytest.approx(exact.llf, abs=0.01)
    states = pj.smooth_states(KEY, Wide(1, 1, 0.25), ys, smoother=EXACT)
    np.testing.assert_allclose(states.mean[:, 0], exact.smoothed_state[0], atol=0.02)
    np.testing.assert_allclose(states.variance[:, 0], exact.smoothed_state_cov[0, 0], rtol=0.02)


@pytest.mark.integration
@pytest.mark.parametrize("ma", [-0.826, -0.3, 0.71])
def test_states_that_become_known_exactly_can_be_smoothed_and_drawn(ma):
    class Innovations(textbook.Arma):
        """The state is the value, and what its last shock will add to the next."""

        def initial(self, u):
            law, scales = super().initial(u), jnp.array([1, self.ma])
            return MultivariateNormal(law.loc, law.covariance * jnp.outer(scales, scales))

        def transition(self, x, u):
            shock = jnp.array([1, self.ma])
            mean = jnp.array([self.ar * x[0] + x[1], 0])
            return MultivariateNormal(mean, self.variance * jnp.outer(shock, shock))

    model, ys = Innovations(0.5, ma, 1.7), textbook.simulated(textbook.arma, 300)
    ys[50:55] = np.nan
    covariance, seen = linalg.toeplitz(arma_acovf([1, -0.5], [1, ma], 300, 1.7)), ~np.isnan(ys)
    slopes = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    states = pj.smooth_states(KEY, model, ys, smoother=EXACT)
    np.testing.assert_allclose(states.mean[:, 0], slopes @ ys[seen], atol=2e-4)
    variances = np.diag(covariance - slopes @ covariance[seen])
    np.testing.assert_allclose(states.variance[:, 0], variances, atol=2e-4)
    paths = pj.sample_paths(KEY, model, ys, 2000, smoother=EXACT)[..., 0]
    assert_unbiased((paths - slopes @ ys[seen]) ** 2, variances)


def test_every_call_matches_the_scalar_filter():
    exact = kalman.smooth(flat(LG), YS)
    filtered = pj.filter(KEY, LG, YS, smoother=EXACT, function=lambda x: 2 * x, quantiles=[0.9])
    upper = stats.norm.ppf(0.9, exact.filter_mean, exact.filter_var**0.5)
    np.testing.assert_allclose(filtered.quantiles[:, 0], 2 * upper, atol=1e-4)
    assert filtered.log_likelihood_error == 0

    predicted = pj.predict(KEY, LG, YS, smoother=EXACT)
    spread = np.sqrt(0.64 * exact.filter_var[:-1] + 0.16 + 0.81)
    residuals = (YS[1:] - 0.8 * exact.filter_mean[:-1]) / spread
    np.testing.assert_allclose(predicted.residuals[1:], residuals, atol=1e-3)

    products = exact.lag_cov + exact.mean[:-1] * exact.mean[1:]
    total = pj.smooth(KEY, LG, YS, lambda a, b, y, u: a * b, EXACT).value
    assert total == pytest.approx(products.sum(), rel=1e-4)
    paths = pj.sample_paths(KEY, LG, YS, 4000, smoother=EXACT)
    assert_unbiased(paths[:, :-1] * paths[:, 1:], products)
    ahead = pj.forecast(KEY, filtered.state, 1, num_paths=20_000)[0][:, 0]
    assert_unbiased((ahead - 0.8 * exact.filter_mean[-1]) ** 2, 0.64 * exact.filter_var[-1] + 0.16)


def test_online_em_is_the_exact_recursion():
    start = pj.models.LinearGaussian(0.3, 1, 2)
    history = pj.online_em(start, EXACT).run(KEY, YS).history
    exact = kalman.online_em(flat(start), YS)
    np.testing.assert_allclose(np.stack(jax.tree.leaves(history), 1), exact, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("make", [textbook.arma, textbook.switching])
def test_recursive_ml_reaches_the_maximum_in_one_pass(make):
    ys = textbook.simulated(make, 6000)
    start, theirs, parameters = make(ys)
    start = textbook.Arma(0.1, 0.1, 1) if make is textbook.arma else start
    result, best = pj.recursive_ml(start, EXACT).run(KEY, ys), theirs.fit(disp=False)
    assert theirs.loglike(parameters(result.averaged)) > best.llf - 1
    np.testing.assert_allclose(flat(result.standard_errors), best.bse, rtol=0.3)


@pytest.mark.integration
def test_a_stream_resumes_from_its_checkpoint(tmp_path):
    estimator = pj.online_em(pj.models.LinearGaussian(0.3, 1, 2), EXACT, accelerate=True)
    path = tmp_path / "run.npz"
    pj.stream(estimator, KEY, [YS[:50], YS[50:90]], checkpoint=path, progress=False)
    resumed = estimator.resume(pj.load(path, like=estimator.init(KEY, 0.0)), YS[90:])
    np.testing.assert_allclose(flat(resumed.model), flat(estimator.run(KEY, YS).model), rtol=1e-4)


class Irregular(pj.StateSpaceModel):
    """A random walk in continuous time, in a dict, with NumPyro's laws."""

    rate: float = pj.positive()

    def initial(self, u):
        return Joint({"x": dist.Normal(0.0, 1.0)})

    def transition(self, x, u):
        return Joint({"x": Normal(x["x"], jnp.sqrt(self.rate * u))})

    def emission(self, x, u):
        return dist.Normal(x["x"], 1.0)


@pytest.mark.integration
def test_two_readings_at_one_time_have_both_derivatives():
    gaps, ys = np.array([0, 0.5, 0, 2, 0]), np.array([0.3, 1, 1.4, -1, -0.2])
    times = np.cumsum(gaps)

    def exact(rate):
        covariance = 1 + rate * np.minimum(times, times[:, None]) + np.eye(5)
        return stats.multivariate_normal.logpdf(ys, cov=covariance)

    score = jax.grad(lambda rate: pj.log_likelihood(KEY, Irregular(rate), ys, EXACT, inputs=gaps))
    low, middle, high = map(exact, (0.699, 0.7, 0.701))
    assert score(0.7) == pytest.approx((high - low) / 2e-3, rel=1e-3)
    assert jax.grad(score)(0.7) == pytest.approx((high - 2 * middle + low) / 1e-6, rel=1e-3)
