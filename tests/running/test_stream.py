"""A stream gives one long run, and loses nothing."""

import shutil
import signal
import tracemalloc

import jax
import numpy as np
import pytest
from helpers import KEY, SV, assert_identical, changed, series

import paris_jax as pj

ESTIMATOR = pj.online_em(SV, pj.PaRIS(32), record_every=10)
YS = series(SV, 3000, gaps=[0, 1500])


def stream(start, chunks, **options):
    return pj.stream(ESTIMATOR, start, chunks, progress=False, **options)


@pytest.fixture(scope="module")
def whole():
    return ESTIMATOR.run(KEY, YS)


def test_any_chunks_give_the_long_run_bit_for_bit(whole, caplog):
    assert_identical(stream(KEY, np.split(YS, [1, 1, 8, 2500])), whole)
    with jax.log_compiles():
        assert_identical(stream(KEY, np.split(YS, [3, 700, 1777])), whole)
    assert "Compiling" not in caplog.text


def test_ctrl_c_and_errors_lose_nothing(whole, tmp_path):
    path = tmp_path / "run.npz"
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it

    def chunks(stop, trouble):
        yield YS[:stop]
        trouble()

    with pytest.warns(UserWarning, match="index 700"):
        stream(KEY, chunks(700, lambda: signal.raise_signal(signal.SIGINT)), checkpoint=path)
    with pytest.raises(ZeroDivisionError) as caught:
        stream(KEY, chunks(1900, lambda: 1 / 0), checkpoint=path)
    assert caught.value.result.state.position == pj.load(path, like=whole.state).position == 1900
    assert_identical(stream(KEY, [YS], checkpoint=path).state, whole.state)


@pytest.mark.integration
def test_memory_does_not_grow_with_the_stream():
    def peak(num_chunks):
        tracemalloc.start()
        stream(KEY, (YS[:1000] for _ in range(num_chunks)), max_history=100)
        size = tracemalloc.get_traced_memory()[1] + sum(array.nbytes for array in jax.live_arrays())
        tracemalloc.stop()
        return size

    stream(KEY, [YS], max_history=100)
    assert peak(100) < 1.5 * peak(10) + 500_000


def test_it_saves_on_the_way(whole, tmp_path):
    path, saved = tmp_path / "run.npz", []

    def chunks():
        for ys in np.split(YS, 5):
            yield ys
            saved.append(pj.load(path, like=whole.state).position)

    stream(KEY, chunks(), checkpoint=path, checkpoint_every=1000)
    assert saved == [1, 1200, 1200, 2400, 2400]


@pytest.mark.parametrize("every", [1000, 10_000])
def test_a_failed_save_leaves_the_run_in_the_error(every, whole, tmp_path):
    folder = tmp_path / "gone"
    folder.mkdir()

    def chunks():
        yield YS[:600]
        shutil.rmtree(folder)
        yield YS[600:1200]

    with pytest.raises(FileNotFoundError) as caught:
        stream(KEY, chunks(), checkpoint=folder / "run.npz", checkpoint_every=every)
    pj.save(tmp_path / "run.npz", caught.value.result.state)
    assert caught.value.result.state.position == 1200
    assert_identical(stream(KEY, [YS], checkpoint=tmp_path / "run.npz").state, whole.state)


def test_a_stream_shorter_than_the_burn_in_warns():
    with pytest.warns(UserWarning, match="burn_in"):
        stream(KEY, [YS[:20], YS[20:40]])


@pytest.mark.parametrize("has_checksum", [True, False])
def test_a_checkpoint_of_other_data_is_refused_and_kept(has_checksum, whole, tmp_path):
    state = stream(KEY, [YS[:200]], checkpoint=(path := tmp_path / "run.npz")).state
    if not has_checksum:
        pj.save(path, state)
    saved = path.read_bytes()
    for other in (3 * YS, YS[:100], *[changed(YS, 50, 0.0)] * has_checksum):
        with pytest.raises(ValueError, match="name another file") as caught:
            stream(KEY, [other], checkpoint=path)
        assert path.read_bytes() == saved and not hasattr(caught.value, "result")
    assert_identical(stream(KEY, np.split(YS, [7, 300]), checkpoint=path).state, whole.state)
