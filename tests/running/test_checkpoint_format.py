"""Checkpoints of earlier releases open whole and resume."""

import json

import jax
import numpy as np
import pytest
from helpers import KEY, ROOT, SV, flat, series
from released_runs import NUM_RESUMED, RUNS, Run, linear, noise, readings

import paris_jax as pj
from paris_jax._running.checkpoint_format import VERSION

FIXTURES = ROOT / "tests/fixtures"
EXPECTED = {
    path.parent.name: json.loads(path.read_text()) for path in FIXTURES.glob("*/expected.json")
}
SAVED = [
    (release, name) for release in sorted(EXPECTED) for name in EXPECTED[release] if name in RUNS
]
# Every estimator once. `.ci/run` takes the others, which need minutes to compile.
QUICK = {
    ("b89293e", "adam"),
    ("4513b33", "online_em_paris_options"),
    ("4513b33", "block_online_em_ffbsm_options"),
    ("4513b33", "batch_em_kalman"),
    ("4513b33", "online_smoother_forgetful"),
    ("95f8526", "online_filter_of_LinearGaussian"),
}
# These open whole, but end far from the unbroken run once the data widen.
ASTRAY = {
    ("95f8526", "warmed_up_default"): "The past's quadratic fails when a small variance grows.",
    ("eea545a", "recursive_ml_paris_defaults"): "The search stays at a variance of zero.",
}

# Working sums, which the window replaces, and squares that only a step size reads.
REPLACED = "manifest", "_memory/pool/", "_memory/anchor/", "_kept/", "_memory/blocks/"
REPLACED += "_memory/inherited", "_memory/optimizer_state/score"
OF_STEP_SIZES = "_memory/optimizer_state/", "_deviations/extra"


def blank_state(run):
    shapes = jax.eval_shape(lambda: run.build().init(KEY, *run.part(0)))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def assert_opened_whole(path, state, tmp_path):
    """Saving it again gives back every entry, but for an average that was a copy of the model."""
    pj.save(tmp_path / "again.npz", state)
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        is_em = {"_memory/anchor/maximum", "_memory/blocks/prepared/maximum"} & set(old)
        replaced = (
            REPLACED + OF_STEP_SIZES * ("_renewal/work" in new) + ("_deviations/",) * len(is_em)
        )
        assert json.loads(str(new["manifest"]))["version"] == VERSION
        for name in (name for name in old if not name.startswith(replaced)):
            if name in new:
                np.testing.assert_array_equal(new[name], old[name], strict=True, err_msg=name)
            elif name.startswith("_average/value/"):
                copy = new[name.replace("_average/value", "_model")]
                np.testing.assert_array_equal(copy, old[name])
            else:
                assert name.startswith(("_average/", "_num_updates")) and not old[name].any()


def assert_goes_on_as_one_run(run, state):
    """Its steps are not those of the release, so it is held to an unbroken run of today's.

    The later data are wider, so that it costs nats to forget the past, or to ignore them.
    """
    estimator, (old, inputs) = run.build(), run.part(slice(-NUM_RESUMED))
    new = jax.tree.map(lambda ys: 1.6 * ys[::-1], old)
    ys, all_inputs = jax.tree.map(lambda *a: np.concatenate(a), (old, inputs), *[(new, inputs)] * 2)
    (rest, its_inputs), first = run.part(slice(1, -NUM_RESUMED)), estimator.init(KEY, *run.part(0))
    starts = estimator.resume(first, rest, inputs=its_inputs).state, state, first
    for _ in range(2):  # the observations more than double, so each run has refitted
        starts = [estimator.resume(start, new, inputs=inputs).state for start in starts]
    unbroken, resumed, *wrong = (
        pj.log_likelihood(KEY, end.averaged, ys, inputs=all_inputs) for end in (*starts, state)
    )
    assert starts[1].position == starts[0].position
    # It must be nearer to that run than to either mistake, or else above it.
    assert unbroken - resumed < max(unbroken - max(wrong), 0) / 2


@pytest.mark.parametrize(
    ("release", "name"),
    [pytest.param(*pair, marks=[pytest.mark.integration] * (pair not in QUICK)) for pair in SAVED],
)
def test_a_released_checkpoint_opens_whole_and_resumes_as_it_did(release, name, tmp_path, request):
    run, path, expected = RUNS[name], FIXTURES / release / f"{name}.npz", EXPECTED[release][name]
    with jax.enable_x64(run.double):
        state = pj.load(path, like=blank_state(run))
        np.testing.assert_array_equal(readings(state), expected["readings"])
        assert_opened_whole(path, state, tmp_path)
        assert state.status.bad_indices == 0
        if (release, name) in ASTRAY:
            request.applymarker(pytest.mark.xfail(reason=ASTRAY[release, name]))
        if state.internals.renewal is not None:
            return assert_goes_on_as_one_run(run, state)
        misses = np.abs(run.resume(run.build(), state) - expected["resumed"])
    rounding = 1e-5 * (1 + np.abs(expected["resumed"]))
    np.testing.assert_array_less(misses, 5 * np.array(expected["spread"]) + rounding)


@pytest.mark.parametrize("release", sorted(EXPECTED))
@pytest.mark.integration
def test_a_released_filter_state_opens_whole_and_forecasts(release, tmp_path):
    path = FIXTURES / release / "filter.npz"
    state = pj.load(path, like=pj.filter(KEY, linear(), noise(), num_particles=40).state)
    np.testing.assert_array_equal(readings(state), EXPECTED[release]["filter"]["readings"])
    assert_opened_whole(path, state, tmp_path)
    means = jax.vmap(lambda cloud: cloud.mean())(state.internals.replicas.filters)
    np.testing.assert_allclose(means, state.particles.mean(), atol=0.5)
    xs = pj.forecast(KEY, state, 1, num_paths=10_000)[0]
    assert xs.mean() == pytest.approx(0.5 * float(state.particles.mean()), abs=0.03)


@pytest.mark.parametrize("method", [pj.online_em, pj.recursive_ml])
@pytest.mark.integration
def test_the_first_checkpoints_open_whole_and_resume(method, tmp_path):
    path, estimator = FIXTURES / f"version_1_{method.__name__}.npz", method(SV, pj.PaRIS(32))
    state = pj.load(path, like=estimator.init(KEY, 0.0))
    assert_opened_whole(path, state, tmp_path)
    result = estimator.resume(state, series(SV, 49))
    assert result.state.position == 149 and np.all(np.isfinite(flat(result.model)))


@pytest.mark.integration
def test_a_run_whose_inputs_were_never_read_resumes_without_them():
    estimator = pj.recursive_ml(linear(), pj.Exact())
    state = pj.load(FIXTURES / "95f8526/unread_inputs.npz", like=estimator.init(KEY, 0.0))
    assert_goes_on_as_one_run(Run(lambda: estimator), state)
