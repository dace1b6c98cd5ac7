"""Iterated filtering, on simulators whose likelihood is known."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import outbreak
from helpers import KEY, assert_unbiased, flat, over_keys, seeded, series

import paris_jax as pj
from paris_jax._fitting.searches.quadratic import Quadratic, design
from paris_jax.distributions import Normal, Simulator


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


class Product(Opaque):
    gain: float = pj.positive()

    def transition(self, x, u):
        return Simulator(Normal(self.a * x, self.scale * self.gain).sample)


@seeded(15)
@hypothesis.given(st.integers(1, 6), st.integers(0, 100))
def test_a_quadratic_is_recovered(size, seed):
    rng = np.random.default_rng(seed)
    root, best = np.eye(size) + 0.05 * rng.normal(size=(size, size)), 0.3 * rng.normal(size=size)
    points = design(rng, np.zeros(size), np.eye(size))
    values = -np.sum(((points - best) @ root) ** 2, axis=1) / 2
    surface = Quadratic.through(points, values, np.zeros(size), np.eye(size), 1e-3)
    np.testing.assert_allclose(surface.maximum(), best, atol=1e-6)
    axes = surface.unit_axes()
    np.testing.assert_allclose(axes @ axes.T, np.linalg.inv(root @ root.T), atol=1e-6)


def test_the_built_in_epidemic_matches_enumeration():
    model = pj.models.SIR(3.0, 0.8, 0.7, 0.8, population=10, first_infected=2, substeps=2)
    ys = np.array([1, 3, 2, 0, 1])
    runs = over_keys(lambda key: pj.log_likelihood(key, model, ys, pj.PaRIS(4000)))
    assert_unbiased(runs, outbreak.log_likelihood(model, ys))


def test_fit_places_the_maximum_and_the_first_state():
    ys = series(Open(4, 0.8, 0.7), 100)
    best = pj.fit(KEY, Open(1, 0.3, 2), ys, progress=False)
    fitted = pj.fit(KEY, Opaque(1, 0.3, 2), ys, progress=False)
    assert fitted.converged and fitted.method.startswith("iterated filtering")
    reached = pj.log_likelihood(KEY, Open(*flat(fitted.model)), ys, pj.Exact())
    assert best.log_likelihood - reached < 0.25
    np.testing.assert_allclose(flat(fitted.standard_errors), flat(best.standard_errors), rtol=0.35)


@pytest.mark.slow
def test_fit_names_a_ridge():
    ys = series(Open(0, 0.8, 0.7), 100)
    with pytest.warns(pj.StatusWarning, match="ridge"):
        fitted = pj.fit(KEY, Product(0, 0.5, 1, 1), ys, frozen="first", progress=False)
    assert fitted.flat == ("scale", "gain") and np.isfinite(fitted.standard_errors.a)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: jax.grad(pj.log_likelihood, 1)(KEY, model, np.arange(5.0)),
        lambda model: pj.recursive_ml(model).run(KEY, np.arange(500.0)),
        lambda model: jax.grad(lambda m: pj.simulate(KEY, m, 5)[1].sum())(model),
    ],
)
def test_no_derivative_passes_through_a_simulator(call):
    with pytest.raises((TypeError, ValueError), match="be trusted"):
        call(Opaque(0.0, 0.5, 1.0))
