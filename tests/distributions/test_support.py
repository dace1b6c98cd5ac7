"""Foreign laws are held to their declared support."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from exact import grid
from helpers import KEY, assert_unbiased, over_keys, series

import paris_jax as pj
from paris_jax.distributions import Joint, Normal
from paris_jax.distributions._support import support_edges


def shifted_exponential(shift):
    base, move = (
        dist.Exponential(1.0, validate_args=False),
        dist.transforms.AffineTransform(shift, 1.0),
    )
    return dist.TransformedDistribution(base, move, validate_args=False)


@pytest.mark.parametrize(
    ("law", "moves"),
    [
        (shifted_exponential, True),
        (lambda a: Joint({"x": dist.Pareto(a, 2.0)}), True),
        (lambda a: dist.Gamma(a * jnp.ones(2), a).to_event(1), False),
        (lambda a: dist.TruncatedNormal(a, a, low=0.0), False),
        (lambda a: dist.Binomial(9, a / 4), False),
        (
            lambda a: dist.TransformedDistribution(
                dist.HalfNormal(), dist.transforms.AffineTransform(0.0, a)
            ),
            False,
        ),
    ],
)
def test_which_supports_move(law, moves):
    slopes = jax.jacfwd(lambda a: support_edges(law(a)))(2.0)
    assert any(np.any(slope != 0) for slope in slopes) == moves


class Shrinking(pj.StateSpaceModel):
    slope: float
    noise: float = pj.positive()

    def initial(self, u):
        return dist.Uniform(0.0, 1.0, validate_args=False)

    def transition(self, x, u):
        return dist.Uniform(0.0, self.slope * x + 1, validate_args=False)

    def emission(self, x, u):
        return Normal(x, self.noise)


@pytest.mark.integration
@pytest.mark.parametrize("smoother", [pj.PaRIS(1000), pj.FFBSm(200)], ids=["PaRIS", "FFBSm"])
def test_no_impossible_move_is_smoothed(smoother):
    model, x = Shrinking(0.9, 0.5), np.arange(0.005, 6, 0.01)
    ys, tops = series(model, 20), 0.9 * x[:, None] + 1
    moves = np.clip((tops - x) / 0.01 + 0.5, 0, 1) * 0.01 / tops
    exact = grid.Chain(x, (x < 1) / 100, moves, -2 * (ys[:, None] - x) ** 2)
    runs = over_keys(
        lambda key: pj.smooth(key, model, ys, lambda a, b, y, u: (b > 0.9 * a + 1, a * b), smoother)
    )
    assert np.all(runs.value[0] == 0)
    assert_unbiased(runs.value[1], exact.smoothed_sum(lambda a, b, t: a * b))


@pytest.mark.parametrize(
    ("law", "inside", "outside"),
    [
        (lambda: dist.Exponential(1.0, validate_args=False), 1.0, -1.0),
        (lambda: dist.HalfNormal(jnp.ones(2), validate_args=False).to_event(1), [1, 2], [1, -2]),
        (lambda: shifted_exponential(3.0), 4.0, 2.0),
        (lambda: dist.LogNormal(jnp.zeros(2), validate_args=False).to_event(1), [1, 2], [1, -2]),
        (lambda: dist.Geometric(0.5, validate_args=False), 3, -1),
        (lambda: Joint((dist.Uniform(0.0, 1.0, validate_args=False),)), 0.5, 2.0),
    ],
)
@pytest.mark.integration
def test_an_observation_outside_is_impossible(law, inside, outside):
    class Model(pj.models.LinearGaussian):
        def emission(self, x, u):
            return law()

    ys, wrap = (
        np.array([inside, outside]),
        (lambda y: (y,)) if isinstance(law(), Joint) else np.asarray,
    )
    with pytest.warns(pj.StatusWarning, match="index 1"):
        result = pj.filter(KEY, Model(0.5, 1, 1), wrap(ys), num_particles=8)
    assert result.log_likelihood == pytest.approx(float(law().log_prob(wrap(ys[0]))), abs=1e-5)


@pytest.mark.integration
def test_a_score_through_a_moving_support_is_reported_and_freezing_cures_it():
    model, smoother = Shrinking(0.9, 0.5), pj.PaRIS(100)
    ys = series(model, 20)
    with pytest.warns(pj.StatusWarning, match="moving_support.*Freeze"):
        pj.recursive_ml(model, smoother, burn_in=5).run(KEY, ys)
    assert pj.recursive_ml(model, smoother, burn_in=5, frozen="slope").run(KEY, ys).status.ok

    def log_likelihood(slope, noise):
        return pj.log_likelihood(KEY, Shrinking(slope, noise), ys, smoother)

    with pytest.warns(pj.StatusWarning, match="moving_support"):
        assert np.isnan(jax.grad(log_likelihood, 0)(0.9, 0.5))
    assert np.isfinite(jax.grad(log_likelihood, 1)(0.9, 0.5))
