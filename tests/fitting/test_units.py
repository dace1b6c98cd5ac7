"""Parameters for each unit of a panel, against a dense Gaussian likelihood."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, flat, seeded
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import paris_jax as pj
from paris_jax._fitting.units import Units
from paris_jax._search.evaluation import Space
from paris_jax.distributions import Normal, Poisson, Simulator


class Levels(pj.StateSpaceModel):
    a: float = pj.bounded(-1, 1)
    mean: float
    scale: float = pj.positive()

    def initial(self, u):
        return Normal(0.0, self.scale / jnp.sqrt(1 - self.a**2))

    def transition(self, x, u):
        return Normal(self.a * x, self.scale)

    def emission(self, x, u):
        return Normal(self.mean + x, 0.7)


class Smooth(Levels):
    def transition(self, x, u):
        return Simulator(Levels.transition(self, x, u).sample)


class Rounded(Levels):
    def transition(self, x, u):
        return Simulator(lambda key: jnp.round(Levels.transition(self, x, u).sample(key), 3))


def law_of(a, mean, scale, length):
    lags = np.abs(np.arange(length) - np.arange(length)[:, None])
    covariance = scale**2 / (1 - a**2) * a**lags + 0.49 * np.eye(length)
    return stats.multivariate_normal(np.full(length, mean), covariance)


YS = [law_of(0.6, k - 3, 1, 30 + k % 3).rvs(random_state=k) for k in range(6)]


def exact(values):
    a, *means, scale = values
    return sum(law_of(a, m, scale, len(ys)).logpdf(ys) for m, ys in zip(means, YS, strict=True))


@pytest.fixture(scope="module")
def best():
    bounds = [(-0.9, 0.9), *[(None, None)] * 6, (0.1, 9)]
    values = optimize.minimize(lambda v: -exact(v), np.full(8, 0.5), bounds=bounds).x
    return values, np.linalg.inv(-approx_hess(values, exact))


def fit(start, ys=YS, **options):
    return pj.fit(KEY, start, pj.Panel(ys), progress=False, **options)


def test_the_estimate_and_its_covariance_are_the_exact_ones(best):
    found = fit(Levels(0.1, 40, 3), per_unit=("mean",))
    assert found.converged and found.model.mean.shape == (6,) and found.num_parameters == 8
    assert found.log_likelihood == pytest.approx(exact(best[0]), abs=2e-3)
    np.testing.assert_allclose(found.covariance, best[1], rtol=0.03, atol=3e-4)
    for again in fit(found), fit(found.model, per_unit="mean"):
        np.testing.assert_allclose(flat(again.model), flat(found.model), atol=1e-4)
    with pytest.raises(ValueError, match=r"6 values.*5 series"):
        fit(found, YS[1:])
    with pytest.raises(ValueError, match="belongs to one unit"):
        found.profile("mean[0]")


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Smooth, Rounded])
def test_simulators_come_near_them(kind, best):
    found = fit(kind(0.1, 0, 3), per_unit=("mean",))
    assert found.converged and exact(best[0]) - exact(flat(found.model)) < 0.4
    np.testing.assert_allclose(flat(found.standard_errors), np.diag(best[1]) ** 0.5, rtol=0.4)


@pytest.mark.integration
def test_a_unit_without_counts_is_on_the_edge():
    class Counts(Levels):
        def emission(self, x, u):
            return Poisson(self.scale * jnp.exp(x))

        def initial(self, u):
            return Normal(0.0, 0.5)

        def transition(self, x, u):
            return Normal(self.a * x, 0.5)

    ys = [[3, 5, 9, 8, 2, 1], [0, 0, 0, 0], [1, 0, 0, 2, 4]]
    found = fit(Counts(0.1, 0, 1), ys, per_unit="scale", frozen="mean")
    assert found.converged and found.edge == ("scale[1]",)


@seeded(25)
@hypothesis.given(st.integers(1, 4), st.lists(st.booleans(), min_size=1, max_size=4))
def test_elimination_unit_by_unit_inverts_the_whole_information(count, own):
    rng, own = np.random.default_rng(count), np.array(own)
    labels = np.arange(len(own)) * count + np.arange(count)[:, None] * own
    places = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    units, roots = Units(None, None, places, own, None), rng.normal(size=(count, len(own), 9))
    blocks, scores = roots @ roots.mT, rng.normal(size=places.shape)
    whole, score = np.zeros((places.max() + 1,) * 2), np.bincount(places.ravel(), scores.ravel())
    np.add.at(whole, (places[:, :, None], places[:, None]), blocks)
    space = Space(tuple(own.tolist()), None, None, None)
    with jax.enable_x64(True):
        axes = space.axes(jnp.asarray(blocks))
        step = space.newton_step(axes, scores)
    dense = units.dense(np.asarray(axes), np.ones(places.shape, bool))
    np.testing.assert_allclose(dense @ dense.T, np.linalg.inv(whole))
    np.testing.assert_allclose(step, np.linalg.solve(whole, score)[places])
