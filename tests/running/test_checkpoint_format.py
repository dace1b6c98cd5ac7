"""Checkpoints of earlier releases open whole and resume."""

import json

import jax
import numpy as np
import pytest
from helpers import KEY, ROOT, SV, flat, series
from released_runs import RUNS, linear, noise, readings

import paris_jax as pj
from paris_jax._running.checkpoint_format import STORED_NAMES, VERSION

FIXTURES = ROOT / "tests/fixtures"
EXPECTED = json.loads((FIXTURES / "b89293e/expected.json").read_text())
# Every estimator and every smoother once. The others take minutes to compile.
QUICK = {
    "online_em_paris_options",
    "block_online_em_ffbsm_options",
    "batch_em_metropolis_defaults",
    "recursive_ml_path_space_defaults",
    "adam",
}


def blank_state(run):
    shapes = jax.eval_shape(lambda: run.build().init(KEY, *run.part(0)))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def assert_opened_whole(path, state, tmp_path):
    """Saving it again gives back every entry."""
    pj.save(tmp_path / "again.npz", state)
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        assert json.loads(str(new["manifest"]))["version"] == VERSION
        for name in set(old) - {"manifest"}:
            np.testing.assert_array_equal(new[name], old[name], strict=True, err_msg=name)


@pytest.mark.parametrize("release", [path.parent.name for path in FIXTURES.glob("*/expected.json")])
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in RUNS]
)
def test_a_released_checkpoint_opens_whole_and_resumes_as_it_did(name, release, tmp_path):
    run, path = RUNS[name], FIXTURES / release / f"{name}.npz"
    expected = json.loads(path.with_name("expected.json").read_text())[name]
    with jax.enable_x64(run.double):
        state = pj.load(path, like=blank_state(run))
        np.testing.assert_array_equal(readings(state), expected["readings"])
        assert_opened_whole(path, state, tmp_path)
        assert state.status.bad_indices == 0
        misses = np.abs(run.resume(run.build(), state) - expected["resumed"])
    np.testing.assert_array_less(misses, 5 * np.array(expected["spread"]) + 1e-5)


def test_a_released_filter_state_opens_whole_and_forecasts(tmp_path):
    path = FIXTURES / "b89293e/filter.npz"
    state = pj.load(path, like=pj.filter(KEY, linear(), noise(), num_particles=40).state)
    np.testing.assert_array_equal(readings(state), EXPECTED["filter"]["readings"])
    assert_opened_whole(path, state, tmp_path)
    rivals = jax.vmap(lambda cloud: cloud.mean())(state.internals.audit.rivals)
    np.testing.assert_allclose(rivals, state.particles.mean(), atol=0.5)
    xs = pj.forecast(KEY, state, 1, num_paths=10_000)[0]
    assert xs.mean() == pytest.approx(0.5 * float(state.particles.mean()), abs=0.03)


@pytest.mark.parametrize("method", [pj.online_em, pj.recursive_ml])
@pytest.mark.slow
def test_the_first_checkpoints_open_whole_and_resume(method, tmp_path):
    path, estimator = FIXTURES / f"version_1_{method.__name__}.npz", method(SV, pj.PaRIS(32))
    state = pj.load(path, like=estimator.init(KEY, 0.0))
    assert_opened_whole(path, state, tmp_path)
    result = estimator.resume(state, series(SV, 49))
    assert result.state.position == 149 and np.all(np.isfinite(flat(result.model)))


@pytest.mark.parametrize("name", ["vector_em", "vector_ml"])
def test_no_stored_name_comes_from_a_private_field(name):
    def kinds(layout):
        if (node := layout.node_data()) is not None:
            yield node[0]
        for child in layout.children():
            yield from kinds(child)

    held = set(kinds(jax.tree.structure(blank_state(RUNS[name]))))
    ours = {kind for kind in held if kind.__module__.startswith("paris_jax._")}
    assert pj.State in ours
    assert ours - {pj.Statistics} <= set(STORED_NAMES)
