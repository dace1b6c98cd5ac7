"""Fields as random walks."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from exact import live
from helpers import KEY, VECTOR

import paris_jax as pj
from paris_jax.distributions import Normal


class Positive(live.Plant):
    gain: float = pj.positive()


class Saturating(live.Plant):
    def transition(self, x, u):
        return Normal(self.pole * x + jnp.tanh(self.gain * u), self.disturbance)


def test_the_filter_is_that_of_the_augmented_state():
    ys, us, _ = live.drifting_plant(0, 200)
    model = pj.drifting(live.Plant(1.0, live.POLE, live.DISTURBANCE, live.NOISE), ("gain",))
    found, exact = pj.filter(KEY, model, ys, inputs=us), live.tracked_gain(ys, us, 0.01)
    assert set(found.mean) == {"state", "gain"}
    np.testing.assert_allclose([found.mean["gain"], found.variance["gain"]], exact[:2], 1e-3)
    np.testing.assert_allclose(found.log_likelihood, exact[2], 1e-5)


def test_a_positive_field_walks_in_its_logarithm():
    model = pj.drifting(Positive(1e-3), "gain")
    steps = np.diff(np.log(pj.simulate(KEY, model, 4000, inputs=np.ones(4000))[0]["gain"]))
    assert abs(steps.mean()) < 4 * 0.01 / 4000**0.5 and abs(steps.std() / 0.01 - 1) < 0.05


@pytest.mark.integration
@pytest.mark.parametrize(
    ("kind", "smoother", "most"),
    [(live.Plant, None, 1.25), (Positive, pj.ExtendedKalman(), 1.25), (Positive, None, 2)],
)
def test_one_pass_tracks_a_gain_with_no_tuning(kind, smoother, most):
    ys, us, gains = live.drifting_plant(0, 10_000)
    estimator = pj.recursive_ml(pj.drifting(kind(0.5), ("gain",)), smoother, predictions=True)
    filtered = estimator.run(KEY, ys, inputs=us).filtered
    misses = filtered.mean["gain"] - gains
    assert np.sqrt(np.mean(misses**2)) < most * live.least_tracking_error(ys, us, gains)
    assert np.mean(misses**2 < 1.96**2 * filtered.variance["gain"]) > 0.88


@pytest.mark.integration
@pytest.mark.parametrize("smoother", [pj.ExtendedKalman(), None])
def test_the_band_of_a_nonlinear_model_covers(smoother):
    gains = live.drifting_plant(0, 10_000)[2]
    ys, us, _ = live.drifting_plant(0, 10_000, lambda us: np.tanh(gains * us) / gains)
    estimator = pj.recursive_ml(pj.drifting(Saturating(0.8), "gain"), smoother, predictions=True)
    filtered = estimator.run(KEY, ys, inputs=us).filtered
    misses = filtered.mean["gain"] - gains
    assert np.sqrt(np.mean(misses**2)) < 0.7 * gains.std()
    assert np.mean(misses**2 < 1.96**2 * filtered.variance["gain"]) > 0.85


@pytest.mark.integration
def test_a_diffuse_start_stays_diffuse():
    parts = {"level": pj.models.Trend(), "input": pj.models.Regression(2)}
    model = pj.drifting(pj.models.Structural(parts), ["parts['input'].coefficients[1]"])
    us, ys = np.random.default_rng(0).normal(size=(2, 50, 2))
    near, far = (pj.filter(KEY, model, level + ys[:, 0], inputs=us) for level in (0, 2e4))
    np.testing.assert_allclose(far.log_likelihood, near.log_likelihood, atol=0.1)


@pytest.mark.integration
def test_it_takes_feedback_and_matrices():
    model = pj.drifting(pj.models.LeverageVolatility(0.9, 0.1, 1, -0.5), "beta2")
    assert pj.filter(KEY, model, pj.simulate(KEY, model, 50)[1]).status.ok
    model = pj.drifting(VECTOR, ("R", "A[0, 1]"))
    xs, ys = pj.simulate(KEY, model, 50)
    assert np.all(np.linalg.eigvalsh(xs["R"]) > 0) and pj.filter(KEY, model, ys).status.ok


@pytest.mark.parametrize(
    ("names", "message", "cure"),
    [
        (("B2",), "`names`.*B2", ("A",)),
        ((), "empty", ("A",)),
        (("A", "A[0, 1]"), "twice", ("A[0, 0]", "A[0, 1]")),
        (("A[2]",), "shape", ("A[1]",)),
        (("Q[0, 1]",), "Name 'Q'", ("Q",)),
    ],
)
def test_bad_names_are_refused(names, message, cure):
    with pytest.raises(ValueError, match=message):
        pj.drifting(VECTOR, names)
    assert set(pj.drifting(VECTOR, cure).step_sizes) == set(cure)


def test_it_can_be_saved_with_equinox(tmp_path):
    model, like = (pj.drifting(Positive(gain), "gain") for gain in (2.0, 1.0))
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "model.eqx", like), model)
