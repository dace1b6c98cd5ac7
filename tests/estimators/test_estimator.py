"""What every estimator offers, and under JAX's transformations."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, LG, SV, flat, series

import paris_jax as pj

START = pj.models.LinearGaussian(0.4, 0.5, 1.0)
SMALL = pj.PaRIS(64)


@pytest.mark.parametrize(
    "method",
    [
        pj.online_em,
        *(
            pytest.param(method, marks=pytest.mark.integration)
            for method in (pj.block_online_em, pj.batch_em, pj.recursive_ml)
        ),
    ],
)
def test_run_step_and_resume_agree(method):
    ys, estimator = series(SV, 100, gaps=[80]), method(SV, SMALL, frozen="beta2")
    whole = jax.jit(estimator.run)(KEY, ys)
    state = estimator.init(KEY, ys[0])
    for y in ys[1:70]:
        state, info = estimator.step(state, y)
    rest = estimator.resume(state, ys[70:])
    assert 1 <= info.ess <= 64
    np.testing.assert_allclose(flat(rest.model), flat(whole.model), rtol=1e-4)
    np.testing.assert_allclose(rest.history.phi, whole.history.phi[70:], rtol=1e-4)
    assert whole.model.phi != SV.phi and whole.averaged.beta2 == 1
    assert whole.history.phi[-1] == whole.model.phi


def test_vmap_over_keys_series_and_models_without_recompiling():
    def run(key, model, ys):
        return pj.online_em(model, SMALL, record_every=7, burn_in=5).run(key, ys, passes=2)

    keys, ys = jax.random.split(KEY, 2), np.stack([series(LG, 20), -2 * series(LG, 20)])
    mapped = jax.jit(jax.vmap(chex.assert_max_traces(run, n=1)))
    models = jax.tree.map(lambda *leaves: jnp.stack(leaves), LG, START)
    results = mapped(keys, models, ys)
    mapped(keys[::-1], models, ys + 1)
    chex.assert_shape([results.history.a, results.history_steps], (2, 5))
    np.testing.assert_array_equal(results.history_steps[0], [7, 14, 21, 28, 35])
    np.testing.assert_allclose(results.model.a[1], run(keys[1], START, ys[1]).model.a, rtol=1e-3)


@pytest.mark.parametrize(
    "estimator",
    [
        pj.block_online_em(START, pj.PaRIS(200), frozen="obs_var"),
        pj.recursive_ml(START, pj.PaRIS(200), frozen="obs_var"),
        pj.recursive_ml(START, pj.PaRIS(200), frozen="obs_var", optimizer=optax.adam(3e-3)),
    ],
)
@pytest.mark.slow
def test_estimators_reach_the_truth(estimator):
    # The standard errors at this length are about 0.007 and 0.015.
    ys = series(pj.models.LinearGaussian(0.8, 0.7, 1), 20_000)
    np.testing.assert_allclose(flat(estimator.run(KEY, ys).averaged), [0.8, 0.7, 1], atol=0.07)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_export_has_no_callback(platform):
    run = jax.vmap(lambda key, ys: pj.online_em(SV).run(key, ys).model.phi, (0, None))
    exported = jax.export.export(jax.jit(run), platforms=[platform])(
        jax.random.split(KEY, 20), series(SV, 100)
    )
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert not re.findall(r"custom_call @\w*callback|stablehlo\.(?:send|outfeed)", text)


@pytest.mark.integration
def test_scratch_memory_is_linear_under_vmap():
    def scratch(size):
        run = jax.jit(jax.vmap(pj.online_em(SV, pj.PaRIS(size)).run, (0, None)))
        return (
            run.lower(jax.random.split(KEY, 3), series(SV, 100))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert scratch(5000) < 11 * scratch(500)
