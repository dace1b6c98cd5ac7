"""The extended and unscented filters, against `Exact` and dynamax."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cuthbertlib.kalman import filtering
from cuthbertlib.linearize import linearize_moments
from cuthbertlib.quadrature import conditional_moments, unscented
from helpers import KEY, emitting, flat, series

import paris_jax as pj
from paris_jax.distributions import MultivariateNormal, Normal, Poisson

BOTH = pytest.mark.parametrize("smoother", [pj.ExtendedKalman(), pj.UnscentedKalman()])


class Chain(pj.StateSpaceModel):
    """Lags of an autoregression, so that the noise has rank one."""

    a: float
    size: int

    def initial(self, u):
        return Normal(jnp.zeros(self.size), 1.0)

    def transition(self, x, u):
        return Normal(jnp.append(self.a * x[0] + u, x[:-1]), jnp.eye(self.size)[0])

    def emission(self, x, u):
        return Normal(x[::3] + x[-1], 0.5)


@pytest.mark.integration
@BOTH
@pytest.mark.parametrize("size", [2, 13])
def test_on_a_linear_model_they_are_exact(smoother, size):
    model, us = Chain(jnp.array(0.7), size), np.linspace(0, 1, 25)
    ys = series(model, 25, gaps=[5], inputs=us)
    ys[8, 0] = np.nan

    def everything(smoother):
        states = pj.smooth_states(KEY, model, ys, smoother=smoother, inputs=us)
        total = pj.smooth(KEY, model, ys, lambda a, b, y, u: a[-1] * b[0], smoother, inputs=us)
        both = jax.value_and_grad(
            lambda a: pj.log_likelihood(KEY, Chain(a, size), ys, smoother, inputs=us)
        )
        return flat([states.mean, states.variance, total.value, both(model.a)])

    np.testing.assert_allclose(everything(smoother), everything(pj.Exact()), atol=2e-3)


class Pendulum(pj.StateSpaceModel):
    gravity: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.array([1.0, 0.0]), 0.3)

    def transition(self, x, u):
        mean = x + 0.2 * jnp.array([x[1], -self.gravity * jnp.sin(x[0]) - x[1]])
        return MultivariateNormal(mean, jnp.diag(jnp.array([0.01, 0.02 * (1 + x[1] ** 2)])))

    def emission(self, x, u):
        return MultivariateNormal(jnp.sin(x[:1]), 0.02 * jnp.exp(x[None, :1] / 2))


def in_cuthbert(model, ys, is_extended):
    def linear(method, mean, root):
        loc, noise = (lambda x, a=a: getattr(method(x, None), a) for a in ("loc", "covariance"))
        if is_extended:
            return linearize_moments(lambda x: (loc(x), jnp.linalg.cholesky(noise(x))), mean)
        points = unscented.weights(2, alpha=1, beta=0, kappa=1)
        slope, offset, spread = conditional_moments(loc, noise, mean, root @ root.T, points)
        return slope, offset, jnp.linalg.cholesky(spread)

    def step(ahead, y):
        now, log_density = filtering.update(*ahead, *linear(model.emission, *ahead), y)
        return filtering.predict(*now, *linear(model.transition, *now)), (now[0], log_density)

    return jax.lax.scan(step, (jnp.array([1.0, 0.0]), 0.3 * jnp.eye(2)), ys)[1]


@BOTH
def test_a_pendulum_is_filtered_as_in_cuthbert(smoother):
    ys = series(model := Pendulum(4.0), 40)
    means, log_densities = in_cuthbert(model, ys, isinstance(smoother, pj.ExtendedKalman))
    ours = pj.filter(KEY, model, ys, smoother=smoother)
    np.testing.assert_allclose(ours.mean, means, atol=1e-4)
    np.testing.assert_allclose(ours.log_likelihood, log_densities.sum(), atol=1e-3)


@pytest.mark.integration
def test_fit_checks_the_linearisation():
    ys = series(Pendulum(4.0), 100)
    found = pj.fit(KEY, Pendulum(2.0), ys, smoother=pj.UnscentedKalman(), progress=False)
    precise = pj.filter(KEY, found.model, ys, num_particles=50_000).log_likelihood
    assert found.converged and found.method == "unscented Kalman filter"
    assert abs(found.log_likelihood - precise) < 0.3 + 2 * found.log_likelihood_error


def test_a_law_that_bends_much_shows_in_the_status():
    model = pj.models.NonlinearGrowth()
    with pytest.warns(pj.StatusWarning, match="bends too much"):
        pj.filter(
            KEY,
            model,
            series(model, 30, inputs=np.arange(30.0)),
            smoother=pj.ExtendedKalman(),
            inputs=np.arange(30.0),
        )


def test_a_sum_with_a_threshold_is_refused():
    with pytest.raises(ValueError, match="compares or rounds"):
        pj.smooth(
            KEY, Pendulum(4.0), np.ones((3, 1)), lambda _, x, y, u: x > 0, pj.ExtendedKalman()
        )


@BOTH
def test_counts_are_refused(smoother):
    with pytest.raises(ValueError, match=r"`emission` returns a Poisson.*pj.Grid"):
        pj.filter(KEY, emitting(lambda x: Poisson(jnp.exp(x))), [1, 2], smoother=smoother)


@pytest.mark.parametrize(
    "smoother",
    [pj.ExtendedKalman(), pytest.param(pj.UnscentedKalman(), marks=pytest.mark.integration)],
)
@pytest.mark.integration
def test_a_filter_that_learns_nothing_from_a_square_says_so(smoother):
    model = type(
        "Square", (pj.models.LinearGaussian,), {"emission": lambda m, x, u: Normal(x**2, 0.3)}
    )(0.9, 0.0225, 1)
    with pytest.warns(pj.StatusWarning, match="bends too much"):
        found = pj.filter(KEY, model, ys := series(model, 1000), smoother=smoother)
    miss = pj.log_likelihood(KEY, model, ys, pj.Grid()) - found.log_likelihood
    assert miss / 3 < found.log_likelihood_error
