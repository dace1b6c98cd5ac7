"""Iterated filtering, on simulators whose likelihood is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import outbreak
from helpers import KEY, assert_unbiased, flat, over_keys, series
from matplotlib.figure import Figure

import paris_jax as pj
from paris_jax._fitting.progress import Progress
from paris_jax._fitting.swarms import acts_only_at_first
from paris_jax.distributions import EulerMultinomial, Normal, Simulator


class Open(pj.StateSpaceModel):
    first: float
    a: float = pj.bounded(-1, 1)
    scale: float = pj.positive()

    def initial(self, u):
        return Normal(self.first, 0.3)

    def transition(self, x, u):
        return Normal(self.a * x, self.scale)

    def emission(self, x, u):
        return Normal(x, 1)


class Opaque(Open):
    """The rounding changes no likelihood, but it would make a derivative zero."""

    def initial(self, u):
        return Simulator(Open.initial(self, u).sample)

    def transition(self, x, u):
        return Simulator(lambda key: jnp.round(Open.transition(self, x, u).sample(key), 3))


class Smooth(Open):
    def transition(self, x, u):
        return Simulator(Open.transition(self, x, u).sample)


class Product(Opaque):
    gain: float = pj.positive()

    def transition(self, x, u):
        return Simulator(Normal(self.a * x, self.scale * self.gain).sample)


def test_the_built_in_epidemic_matches_enumeration():
    model = pj.models.SIR(3.0, 0.8, 0.7, 0.8, population=10, first_infected=2, substeps=2)
    ys = np.array([1, 3, 2, 0, 1])
    runs = over_keys(lambda key: pj.log_likelihood(key, model, ys, pj.PaRIS(4000)))
    assert_unbiased(runs, outbreak.log_likelihood(model, ys))


YS = series(Open(4, 0.8, 0.7), 100)


def exactly(fitted):
    return pj.log_likelihood(KEY, Open(*flat(fitted.model)), YS, pj.Exact())


@pytest.mark.parametrize("kind", [Opaque, pytest.param(Smooth, marks=pytest.mark.slow)])
def test_fit_places_the_maximum_and_the_first_state(kind):
    best = pj.fit(KEY, Open(1, 0.3, 2), YS, progress=False)
    fitted = pj.fit(KEY, kind(1, 0.3, 2), YS, progress=False)
    assert fitted.converged and fitted.method.startswith("iterated filtering")
    assert ("memory" in fitted.method) == (kind is Smooth)
    assert best.log_likelihood - exactly(fitted) < 0.25
    np.testing.assert_allclose(flat(fitted.standard_errors), flat(best.standard_errors), rtol=0.35)


@pytest.mark.parametrize("limit", [2, 5, 20, 60, 100])
def test_wherever_it_stops_the_likelihood_is_that_of_its_model(limit):
    with pytest.warns(pj.StatusWarning, match="max_sweeps"):
        fitted = pj.fit(KEY, Opaque(1, 0.3, 2), YS, max_sweeps=limit, progress=False)
    assert fitted.num_sweeps <= limit and fitted.log_likelihood_error < 5
    assert abs(fitted.log_likelihood - exactly(fitted)) < 4 * fitted.log_likelihood_error


def test_settings_set_the_walk_and_an_interrupt_keeps_its_gain(monkeypatch):
    def begin(self, stage):
        if stage == "climbing":
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "begin", begin)
    method = pj.IteratedFiltering(passes=6, step_sizes={"a": 1e-5, "scale": 0.05}, cooling=0.5)
    with pytest.warns(pj.StatusWarning, match="interrupted"):
        fitted = pj.fit(KEY, Opaque(4, 0.8, 3), YS, method=method, progress=False)
    assert fitted.model.a == pytest.approx(0.8, abs=0.01) and fitted.model.scale < 1.2
    first, second = (
        a.get_ydata() for a in pj.plot.search(fitted, "scale", ax=Figure().gca()).lines
    )
    assert first[0] == pytest.approx(3) and len(second) == 6


def test_a_walk_that_ends_below_its_start_is_not_followed():
    best = pj.fit(KEY, Open(1, 0.3, 2), YS, progress=False)
    method = pj.IteratedFiltering(passes=1, step_sizes=50)
    fitted = pj.fit(KEY, Opaque(1, 0.3, 2), YS, method=method, progress=False)
    assert best.log_likelihood - exactly(fitted) < 0.25


@pytest.mark.integration
def test_only_a_parameter_of_the_first_state_is_left_out_of_the_later_walk():
    class Late(Opaque):
        def emission(self, x, u):
            return Normal(x + self.a * u, 1)

        def transition(self, x, u):
            return Simulator(Normal(0.8 * x, self.scale).sample)

    class Found(pj.FitMethod):
        def maximize(self, problem):
            assert acts_only_at_first(problem, 50).tolist() == [True, False, False]
            raise NotImplementedError

    with pytest.raises(NotImplementedError):
        pj.fit(KEY, Late(1, 0.3, 2), YS, inputs=np.arange(100) // 90, method=Found())


@pytest.mark.parametrize("dtype", [int, pytest.param(float, marks=pytest.mark.integration)])
@pytest.mark.integration
def test_a_negative_rate_for_some_particles_is_an_error(dtype):
    class Herd(pj.StateSpaceModel):
        rate: float

        def initial(self, u):
            return self.transition(jnp.asarray(100, dtype), u)

        def transition(self, x, u):
            def step(x, key):
                rate = self.rate + 0.004 * jax.random.normal(key)
                return x - EulerMultinomial(x, [rate, rate], 1.0).sample(key).sum(), None

            return Simulator(lambda key: jax.lax.scan(step, x, jax.random.split(key, 2))[0])

        def emission(self, x, u):
            return Normal(x, 5)

    with pytest.raises(ValueError, match=r"NaN.*negative rate"):
        pj.fit(KEY, Herd(0.01), np.linspace(97, 70, 9), progress=False)


def test_counts_drawn_from_the_state_itself_have_no_score_and_the_line_is_named():
    class Herd(pj.StateSpaceModel):
        rate: float = pj.positive()

        def initial(self, u):
            return pj.distributions.Deterministic(10)

        def transition(self, x, u):
            return Simulator(lambda key: x - EulerMultinomial(x, [self.rate], 1.0).sample(key)[0])

        def emission(self, x, u):
            return Normal(x, 1)

    with pytest.raises(ValueError, match=r"draws counts.*test_simulators\.py"):
        jax.grad(pj.log_likelihood, 1)(KEY, Herd(0.1), np.arange(5.0))


@pytest.mark.slow
def test_fit_converges_on_a_ridge_and_names_it():
    ys = series(Open(0, 0.8, 0.7), 100)
    with pytest.warns(pj.StatusWarning, match="ridge"):
        fitted = pj.fit(KEY, Product(0, 0.5, 1, 1), ys, frozen="first", progress=False)
    assert fitted.flat == ("scale", "gain") and np.isfinite(fitted.standard_errors.a)
    assert fitted.converged


@pytest.mark.parametrize(
    "call",
    [
        lambda model: jax.grad(pj.log_likelihood, 1)(KEY, model, np.arange(5.0)),
        lambda model: pj.recursive_ml(model).run(KEY, np.arange(500.0)),
        lambda model: jax.grad(lambda m: pj.simulate(KEY, m, 5)[1].sum())(model),
    ],
)
def test_no_derivative_passes_through_rounding(call):
    with pytest.raises((TypeError, ValueError), match="be trusted"):
        call(Opaque(0.0, 0.5, 1.0))
