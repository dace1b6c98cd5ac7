"""The automatic proposal, against Kalman, grids and importance sampling."""

import jax.numpy as jnp
import numpy as np
import pytest
from exact import grid, kalman, lagged_counts
from helpers import KEY, assert_unbiased, flat, over_keys, series
from scipy import optimize, stats

import paris_jax as pj
from paris_jax.distributions import Normal, Poisson, StudentT


def likelihoods(model, ys, proposal="automatic", size=500, runs=32):
    smoother = pj.PaRIS(size, proposal=proposal)
    return np.asarray(over_keys(lambda key: pj.log_likelihood(key, model, ys, smoother), runs))


@pytest.mark.slow
def test_it_matches_the_optimum_of_a_linear_model():
    model = pj.models.LinearGaussian(0.8, 1, 1e-4)
    ys = series(model, 100, gaps=[9])
    exact = kalman.smooth(flat(model), ys).log_likelihood
    ours, best = (likelihoods(model, ys, name) - exact for name in ("automatic", "guided"))
    assert np.mean(ours**2) < 1.5 * np.mean(best**2)


@pytest.mark.slow
def test_large_counts_with_a_singular_transition():
    model = lagged_counts.TwoLags(5.5, [0.9, -0.85], 0.2)
    ys = series(model, 100)
    assert ys.min() < 100 and ys.max() > 1000
    errors = likelihoods(model, ys) - lagged_counts.log_likelihood(model, ys)
    assert np.max(np.abs(errors)) < 0.5
    assert_unbiased(np.exp(errors), 1)


# Emissions, each beside SciPy's, that suit a Laplace approximation and that do not.
EMISSIONS = {
    "counts": (lambda x: Poisson(40 * jnp.exp(x)), lambda x: stats.poisson(40 * np.exp(x)).logpmf),
    "two modes": (lambda x: Normal(x**2, 0.3), lambda x: stats.norm(x**2, 0.3).logpdf),
    "heavy tails": (lambda x: StudentT(1, x, 0.1), lambda x: stats.t(1, x, 0.1).logpdf),
}


def seen_through(name, length):
    ours, theirs = EMISSIONS[name]

    class Model(pj.StateSpaceModel):
        phi: float = pj.bounded(-1, 1)
        variance: float = pj.positive()

        def initial(self, u):
            return Normal(0, jnp.sqrt(self.variance / (1 - self.phi**2)))

        def transition(self, x, u):
            return Normal(self.phi * x, jnp.sqrt(self.variance))

        def emission(self, x, u):
            return ours(x)

    model = Model(0.7, 0.5)
    ys = series(model, length, gaps=[3])
    return model, ys, lambda *at: grid.autoregression(*at, lambda x: theirs(x)(np.c_[ys]), 1001)


@pytest.mark.parametrize(
    "name",
    ["two modes", *(pytest.param(n, marks=pytest.mark.slow) for n in ("counts", "heavy tails"))],
)
def test_the_weights_are_exact_however_poor_the_approximation(name):
    model, ys, chain = seen_through(name, 6)
    errors = likelihoods(model, ys, size=50, runs=4000) - chain(0.7, 0.5).filter()[0]
    assert_unbiased(np.exp(errors), 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pj.PaRIS, pj.FFBSm, pj.PathSpace])
def test_every_smoother_stays_right(kind):
    model, ys, chain = seen_through("counts", 15)
    smoother = kind(400, proposal="automatic", ess_threshold=0.5)
    runs = over_keys(lambda key: pj.smooth(key, model, ys, lambda a, b, y, u: a * b, smoother))
    assert np.all(runs.status.ok)
    assert_unbiased(runs.value, chain(0.7, 0.5).smoothed_sum(lambda a, b, t: a * b))


@pytest.mark.slow
def test_fit_turns_to_it():
    model, ys, chain = seen_through("counts", 150)
    fitted = pj.fit(KEY, type(model)(0.1, 0.05), ys, num_particles=1000, progress=False)
    assert fitted.converged and "automatic proposal" in str(fitted)
    best = optimize.minimize(lambda at: -chain(*at).filter()[0], [0.7, 0.5], method="Nelder-Mead")
    assert chain(*flat(fitted.model)).filter()[0] > -best.fun - 0.1
