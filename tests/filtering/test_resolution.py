"""A level too large for the precision is reported, and both cures work."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact.textbook_filter import extended_kalman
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
@pytest.mark.integration
def test_noise_lost_in_rounding_is_refused(state_level, data_level, law):
    options = {} if law is Normal else {"num_particles": 500}
    with pytest.raises(ValueError, match=r"unresolved.*float64"):
        pj.filter(KEY, walk(state_level, data_level, law), data_level + WALK, **options)


@pytest.mark.parametrize(("level", "double"), [(1e4, False), (1e7, True)])
@pytest.mark.integration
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
    with pytest.raises(ValueError, match="unresolved"):
        pj.filter(KEY, model, series(model, 20))


@pytest.mark.integration
def test_moments_that_cancel_in_an_m_step_are_reported():
    def chain(level):
        return pj.models.FiniteChain([[0.9, 0.1], [0.2, 0.8]], [level, level + 4], [1, 1])

    ys = series(chain(0), 200)
    with pytest.warns(pj.StatusWarning, match="rejected_updates.*subtract"):
        pj.batch_em(chain(3000), pj.PaRIS(100)).run(KEY, ys + 3000)
    assert pj.batch_em(chain(0), pj.PaRIS(100)).run(KEY, ys).status.ok


def track(level, as_product=False):
    """A position, whose only moves are those of a speed of about 0.2."""
    F = np.array([[1.0, 1], [0, 1]])

    class Track(pj.StateSpaceModel):
        def initial(self, u):
            return Normal(jnp.array([level, 0.2]), jnp.array([10.0, 1]))

        def transition(self, x, u):
            return Normal(
                F @ x if as_product else jnp.array([x[0] + x[1], x[1]]), jnp.array([0, 0.002])
            )

        def emission(self, x, u):
            return Normal(x[0], 10.0)

    rng = np.random.default_rng(1)
    ys = (
        level + np.cumsum(0.2 + np.cumsum(0.002 * rng.normal(size=600))) + 10 * rng.normal(size=600)
    )
    move, look = lambda m, t: (F @ m, F, np.diag([0, 4e-6])), lambda m, t: (m[0], [1, 0], 100)
    return Track(), ys, extended_kalman(ys, [level, 0.2], np.diag([100, 1]), move, look)


@pytest.mark.parametrize(
    ("smoother", "as_product"),
    [
        (None, False),
        *(
            pytest.param(a, True, marks=pytest.mark.integration)
            for a in (pj.ExtendedKalman(), pj.PaRIS(), None)
        ),
    ],
)
def test_small_moves_of_a_large_state_are_refused_and_the_cures_work(smoother, as_product):
    model, ys, _ = track(5.4e6, as_product)
    with pytest.raises(ValueError, match=r"small moves.*Subtract"):
        pj.filter(KEY, model, ys, smoother=smoother)
    assert not jax.jit(pj.online_filter(model, smoother=smoother).run)(KEY, ys).status.ok
    for level, double in ((5e3, False), (5.4e6, True)):
        with jax.enable_x64(double):
            model, ys, exact = track(level, as_product)
            assert pj.log_likelihood(KEY, model, ys) == pytest.approx(exact, abs=0.05)


@pytest.mark.integration
@pytest.mark.parametrize(("drain", "is_lost"), [(2e-8, True), (0.0, False)])
def test_a_charge_that_drains_slowly_is_refused_but_a_constant_is_not(drain, is_lost):
    model = type(
        "Cell",
        (pj.StateSpaceModel,),
        {
            "initial": lambda m, u: Normal(0.9, 0.01),
            "transition": lambda m, x, u: pj.distributions.Deterministic(x - drain),
            "emission": lambda m, x, u: Normal(x, 0.001),
        },
    )()
    ys = 0.9 - drain * np.arange(20_000) + 0.001 * np.random.default_rng(0).normal(size=20_000)
    assert np.isnan(jax.jit(pj.log_likelihood)(KEY, model, ys)) == is_lost
