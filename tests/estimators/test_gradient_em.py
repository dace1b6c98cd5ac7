"""EM for a model without statistics."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import live
from helpers import KEY, LG, VECTOR, flat, over_keys, series
from statsmodels.tsa.statespace.sarimax import SARIMAX

import paris_jax as pj
from paris_jax.distributions import Categorical, Deterministic, Normal

YS = series(pj.models.LinearGaussian(0.8, 1, 0.5), 2000, gaps=range(300, 400))


@pytest.mark.parametrize("units", [1, pytest.param(1000, marks=pytest.mark.integration)])
def test_batch_em_ends_at_the_exact_maximum(units):
    exact = SARIMAX(YS.astype(float), order=(1, 0, 0), measurement_error=True).fit(disp=False)
    estimator = pj.batch_em(live.Linear(0.1, 4, 4), pj.Exact(), record_every=len(YS))
    found = flat(estimator.run(KEY, units * YS, passes=300).model) / [1, units**2, units**2]
    # EM leaves out the first step, which is worth a small part of a standard error.
    assert np.all(np.abs(found[[0, 2, 1]] - exact.params) < 0.2 * exact.bse)


@pytest.mark.integration
@pytest.mark.parametrize("em", [pj.online_em, pj.block_online_em])
def test_it_follows_the_closed_m_step(em):
    ys = series(LG, 30_000)
    closed, derived = (
        flat(em(kind(0.1, 4, 0.81), pj.Exact(), frozen="obs_var").run(KEY, ys).averaged)
        for kind in live.LINEAR
    )
    np.testing.assert_allclose(derived, closed, atol=0.01)  # the data's own standard error


@pytest.mark.slow
def test_it_ends_beside_the_closed_m_step_with_particles():
    ys = series(pj.models.StochasticVolatility(0.975, 0.0256, 0.4), 100_000)

    def ends(kind):
        run = pj.online_em(kind(0.5, 0.64, 1), record_every=len(ys)).run
        return np.array(jax.tree.leaves(over_keys(lambda key: run(key, ys).model, 8)))

    closed, derived = map(ends, live.VOLATILITY)
    # They differ by the order of the last step size, which is 0.001.
    np.testing.assert_allclose(derived.mean(1), closed.mean(1), atol=0.003)


@pytest.mark.integration
def test_counts_with_covariates_need_no_m_step():
    us = np.c_[np.ones(20_000), 30 + np.random.default_rng(0).normal(size=20_000)]
    truth = pj.models.PoissonCounts([-7.0, 0.3], 0.7, 0.2)
    ys, start = series(truth, len(us), inputs=us), pj.models.PoissonCounts([2, 0], 0.1, 1)
    found = pj.online_em(start).run(KEY, ys, inputs=us, passes=3).averaged
    best = pj.fit(KEY, truth, ys, inputs=us, progress=False)
    assert np.all(np.abs(flat(found) - flat(best.model)) < 3 * flat(best.standard_errors))


@pytest.mark.integration
def test_a_rare_transition_is_not_lost():
    class Regimes(pj.StateSpaceModel):
        moves: jax.Array = pj.probabilities()
        means: jax.Array = pj.real()

        def initial(self, u):
            return Categorical(probs=jnp.full(2, 0.5))

        def transition(self, x, u):
            return Categorical(probs=self.moves[x])

        def emission(self, x, u):
            return Normal(self.means[x], 1)

    xs, ys = pj.simulate(KEY, Regimes([[0.997, 0.003], [0.01, 0.99]], [0, 3]), 100_000)
    found = pj.online_em(Regimes([[0.9, 0.1], [0.1, 0.9]], [1, 2]), pj.Exact()).run(KEY, ys)
    counted = np.mean(np.diff(xs)[xs[:-1] == 0])
    assert abs(found.averaged.moves[0, 1] / counted - 1) < 0.3


def test_a_model_without_a_density_is_refused():
    class Frozen(live.Linear):
        def transition(self, x, u):
            return Deterministic(self.a * x)

    with pytest.raises(ValueError, match=r"density.*recursive_ml"):
        pj.online_em(Frozen(0.5, 1, 1))


@pytest.mark.integration
def test_a_threshold_is_refused_until_it_is_frozen():
    class Switching(live.Linear):
        level: float = eqx.field(default=0.1)

        def transition(self, x, u):
            return Normal(jnp.where(x > self.level, self.a, 0.1) * x, self.state_var**0.5)

    with pytest.raises(ValueError, match=r"threshold.*`frozen`"):
        pj.online_em(Switching(0.5, 1, 1))
    assert pj.online_em(Switching(0.5, 1, 1), frozen="level").run(KEY, YS[:200]).status.ok


@pytest.mark.integration
def test_a_vector_model_needs_no_particles():
    class Pair(pj.StateSpaceModel):
        A: jax.Array = pj.real()
        Q: jax.Array = pj.covariance()

        def initial(self, u):
            return Normal(jnp.zeros(2), 1)

        def transition(self, x, u):
            return pj.distributions.MultivariateNormal(self.A @ x, self.Q)

        def emission(self, x, u):
            return Normal(x, 0.5)

    ys, start = series(Pair(VECTOR.A, VECTOR.Q), 1000), Pair(np.zeros((2, 2)), 9 * np.eye(2))
    found = pj.batch_em(start, pj.Exact(), record_every=1000).run(KEY, ys, passes=80).model
    best = pj.fit(KEY, start, ys, progress=False)
    assert np.all(np.abs(flat(found) - flat(best.model)) < 0.2 * flat(best.standard_errors))
