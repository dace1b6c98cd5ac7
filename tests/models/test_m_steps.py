"""The M-steps of the built-in models, against Q itself."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import CHAIN, KEY, LG, MATRICES, SV, VECTOR, flat
from scipy import optimize

import paris_jax as pj
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen


def fields(model):
    return [name for name in model.__dataclass_fields__ if getattr(model, name) is not None]


def frozen_sets(model):
    sizes = range(4) if model is VECTOR else range(2)
    return [names for size in sizes for names in itertools.combinations(fields(model), size)]


DRIVEN = pj.models.VectorLinearGaussian(*MATRICES, B=[[0.01], [0]], D=[[0.005], [-0.01]])
GROWTH = pj.models.NonlinearGrowth()


@pytest.mark.parametrize(
    "model",
    [LG, SV, VECTOR, pytest.param(DRIVEN, marks=pytest.mark.integration), CHAIN, GROWTH],
    ids=lambda m: type(m).__name__,
)
def test_m_step_maximises_q(model):
    times = np.arange(300)
    xs, ys = pj.simulate(
        KEY, model, 300, inputs=times if model is DRIVEN or model is GROWTH else None
    )
    subsets = frozen_sets(model)
    with jax.enable_x64():
        model, xs, ys = jax.tree.map(
            lambda a: a.astype(float) if eqx.is_inexact_array(a) else a, (model, xs, ys)
        )
        steps = xs[:-1], xs[1:], ys[1:], times[1:]
        statistics = jax.tree.map(lambda s: s.mean(0), jax.jit(jax.vmap(model.statistics))(*steps))
        coordinates = Coordinates(Frozen())

        @jax.jit
        @jax.value_and_grad
        def loss(vector):
            m = coordinates.model_at_vector(vector, model)
            return -jax.vmap(
                lambda a, b, y, u: m.transition(a, u).log_prob(b) + m.emission(b, u).log_prob(y)
            )(*steps).mean()

        start = np.asarray(coordinates.vector_of(model))
        owners = np.repeat(
            fields(model), [leaf.size for leaf in jax.tree.leaves(coordinates.of(model))]
        )
        for frozen in subsets:
            bounds = [
                (z, z) if name in frozen else (None, None)
                for z, name in zip(start, owners, strict=True)
            ]
            best = optimize.minimize(
                loss, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-14
            ).x
            expected = flat(coordinates.model_at_vector(best, model))
            np.testing.assert_allclose(
                flat(model.maximize(statistics, frozen)), expected, rtol=2e-3, atol=2e-4
            )


def test_statistics_integrate_a_missing_coordinate_out():
    x, seen = np.float32([0.3, -1]), 0.5
    fitted, R = np.array(VECTOR.C @ x), np.array(VECTOR.R)
    mean = fitted[1] + R[1, 0] / R[0, 0] * (seen - fitted[0])
    spread = np.sqrt(R[1, 1] - R[1, 0] ** 2 / R[0, 0])
    # The statistics are quadratic, so two points give their expectation exactly.
    below, above, missing = (
        flat(VECTOR.statistics(x, x, np.float32([seen, other]), None))
        for other in (mean - spread, mean + spread, np.nan)
    )
    np.testing.assert_allclose(missing, (below + above) / 2, atol=1e-5)
