"""A level too large for the precision is reported, and both cures work."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import KEY, series
from scipy import stats

import paris_jax as pj
from paris_jax.distributions import Normal

STEPS = np.random.default_rng(0).normal(size=(2, 60))
WALK = 0.1 * STEPS[0].cumsum() + 0.5 * STEPS[1]
TIMES = np.arange(1, 61)
EXACT = stats.multivariate_normal.logpdf(
    WALK, cov=0.01 * np.minimum.outer(TIMES, TIMES) + 0.25 * np.eye(60)
)


def walk(state_level, data_level, law=Normal):
    class Walk(pj.StateSpaceModel):
        def initial(self, u):
            return law(state_level, 0.1)

        def transition(self, x, u):
            return law(x, 0.1)

        def emission(self, x, u):
            return law(x + (data_level - state_level), 0.5)

    return Walk()


@pytest.mark.parametrize("law", [Normal, dist.Normal])
@pytest.mark.parametrize(("state_level", "data_level"), [(1e7, 0.0), (0.0, 1e7)])
def test_noise_lost_in_rounding_is_reported(state_level, data_level, law):
    with pytest.warns(pj.StatusWarning, match="unresolved.*float64"):
        pj.filter(KEY, walk(state_level, data_level, law), data_level + WALK)


@pytest.mark.parametrize(("level", "double"), [(1e4, False), (1e7, True)])
def test_a_lower_level_or_float64_gives_kalmans_likelihood(level, double):
    with jax.enable_x64(double):
        result = pj.filter(KEY, walk(level, level), level + WALK, num_particles=4000)
        assert result.log_likelihood == pytest.approx(EXACT, abs=0.3)


@pytest.mark.integration
def test_a_foreign_density_that_cancels_is_reported():
    class Counts(pj.models.PoissonCounts):
        def emission(self, x, u):
            return dist.Poisson(super().emission(x, u).rate)

    model = Counts(16, 0.5, 1e-7)
    with pytest.warns(pj.StatusWarning, match="unresolved"):
        pj.filter(KEY, model, series(model, 20))


@pytest.mark.integration
def test_moments_that_cancel_in_an_m_step_are_reported():
    def chain(level):
        return pj.models.FiniteChain([[0.9, 0.1], [0.2, 0.8]], [level, level + 4], [1, 1])

    ys = series(chain(0), 200)
    with pytest.warns(pj.StatusWarning, match="rejected_updates.*subtract"):
        pj.batch_em(chain(3000), pj.PaRIS(100)).run(KEY, ys + 3000)
    assert pj.batch_em(chain(0), pj.PaRIS(100)).run(KEY, ys).status.ok
