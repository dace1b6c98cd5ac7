"""Leaves that are not floats pass through every entry point unchanged."""

import copy

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, LG, assert_identical, series
from jaxtyping import Array, Int

import paris_jax as pj

YS, SMALL = series(LG, 30), pj.PaRIS(32, backward=pj.Metropolis())


class Cluttered(pj.models.LinearGaussian):
    mask: jax.Array = eqx.field(default_factory=lambda: np.array([True, False]))
    order: Int[Array, "2"] = eqx.field(default_factory=lambda: jnp.array([1, 0]))
    small: jax.Array = eqx.field(default_factory=lambda: np.uint8([200]))
    phase: jax.Array = eqx.field(default_factory=lambda: jnp.array(1j))
    key: jax.Array = eqx.field(default_factory=lambda: jax.random.key(3))
    flag: bool = True
    count: int = 2
    label: str = "a"
    link: object = abs
    nothing: None = None

    def emission(self, x, u):
        pair = jnp.where(self.mask, x, jax.random.normal(self.key, (self.count,)))
        return super().emission(pair[self.order[1]] * self.link(self.phase), u)


MODEL = Cluttered(0.8, 0.16, 0.81)


def assert_like(model, plain):
    np.testing.assert_allclose([model.a, model.obs_var], [plain.a, plain.obs_var], rtol=1e-3)
    assert model.mask.tolist() == [True, False] and model.small == 200 and model.phase == 1j
    assert model.key == MODEL.key and (model.label, model.count) == ("a", 2)


@pytest.mark.parametrize("method", [pj.recursive_ml, pj.online_em])
@pytest.mark.integration
def test_estimators_streams_and_checkpoints(method, tmp_path):
    estimator, path = method(MODEL, SMALL, burn_in=10), tmp_path / "run.npz"
    result = pj.stream(estimator, KEY, [YS], checkpoint=path, progress=False)
    assert_like(copy.deepcopy(result).averaged, method(LG, SMALL, burn_in=10).run(KEY, YS).averaged)
    assert_identical(pj.load(path, like=result.state), result.state)
    assert result.history.mask.shape == (30, 2)


@pytest.mark.integration
def test_everything_else():
    def calls(model):
        state = pj.filter(KEY, model, YS).state
        estimators = pj.batch_em(model, SMALL), pj.block_online_em(model, SMALL, block_size=9)
        return [
            pj.simulate(KEY, model, 5)[1].sum(),
            pj.forecast(KEY, state, 2)[1].mean(),
            pj.sample_paths(KEY, model, YS, 50).mean(),
            pj.smooth(KEY, model, YS, lambda a, b, y, u: a * b).value,
            eqx.filter_grad(lambda m: pj.log_likelihood(KEY, m, YS))(model).a,
            *(pj.replicate(e.run, KEY, YS, 2).model.a[1] for e in estimators),
        ]

    np.testing.assert_allclose(calls(MODEL), calls(LG), rtol=0.02, atol=0.02)
    fits = [pj.fit(KEY, m, YS, frozen=("a", "state_var"), progress=False) for m in (MODEL, LG)]
    assert_like(fits[0].model, fits[1].model)
    assert "mask" not in str(fits[0])
