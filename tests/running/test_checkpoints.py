"""Saving and loading."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import KEY, LG, SV, assert_identical, series

import paris_jax as pj

ESTIMATOR = pj.online_em(SV, pj.PaRIS(32), record_every=10)
YS = series(SV, 3000, gaps=[0, 1500])


@pytest.fixture(scope="module")
def whole():
    return ESTIMATOR.run(KEY, YS)


@pytest.mark.integration
def test_a_kill_while_saving_leaves_the_old_checkpoint(whole, tmp_path):
    path = tmp_path / "run.npz"
    pj.save(path, whole.state)
    script = """if True:
        import os, sys, jax, paris_jax as pj
        model = pj.models.LinearGaussian(.5, 1, 1)
        state = pj.online_em(model, pj.PaRIS(8)).init(jax.random.key(0), 0)
        os.fsync = lambda file: os._exit(9)
        pj.save(sys.argv[1], state)
    """
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 9
    assert_identical(pj.load(path, like=whole.state), whole.state)
    assert len(list(tmp_path.iterdir())) == 2
    pj.save(path, whole.state)
    assert list(tmp_path.iterdir()) == [path]


def test_the_folder_is_synced_after_the_rename(whole, tmp_path, monkeypatch):
    path, synced = tmp_path / "run.npz", []
    monkeypatch.setattr(os, "fsync", lambda f: synced.append((os.fstat(f).st_ino, path.exists())))
    pj.save(path, whole.state)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_writers_of_one_path_do_not_fail_each_other(whole, tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: pj.save(tmp_path / "run.npz", whole.state), range(20)))
    assert_identical(pj.load(tmp_path / "run.npz", like=whole.state), whole.state)


def test_unsuitable_files_are_explained(whole, tmp_path):
    path = tmp_path / "run.npz"
    pj.save(path, whole.state)
    for other, message in (
        (pj.online_em(LG, pj.PaRIS(32)), "StochasticVolatility"),
        (pj.online_em(SV), "32"),
    ):
        with pytest.raises(ValueError, match=message):
            pj.load(path, like=other.init(KEY, 0.0))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        pj.load(path, like=whole.state)
    np.savez(path, manifest=json.dumps({"format": "paris_jax checkpoint", "version": 99}))
    with pytest.raises(ValueError, match="newer"):
        pj.load(path, like=whole.state)


def test_a_file_with_more_than_like_holds_is_refused(tmp_path):
    state = ESTIMATOR.init(KEY, 0.0)
    pj.save(tmp_path / "run.npz", state.with_internals(last_u=state.log_likelihood))
    with pytest.raises(ValueError, match="absent in `like`"):
        pj.load(tmp_path / "run.npz", like=ESTIMATOR.init(KEY, 0.0))


def test_the_two_clocks_of_em_are_stored_under_their_own_names(whole, tmp_path):
    pj.save(tmp_path / "run.npz", whole.state)
    with np.load(tmp_path / "run.npz") as saved:
        assert saved["_memory/all_steps/num_terms"] == 2999
        assert saved["_memory/observed_steps/num_terms"] == 2998


def test_a_second_save_keeps_the_permissions_and_the_link(whole, tmp_path):
    path, link = tmp_path / "run.npz", tmp_path / "latest.npz"
    pj.save(path, ESTIMATOR.init(KEY, 0.0))
    path.chmod(0o600)
    link.symlink_to(path)
    pj.save(link, whole.state)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert pj.load(path, like=whole.state).position == 3000


def test_a_damaged_file_is_refused_or_opens_whole(whole, tmp_path):
    pj.save(path := tmp_path / "run.npz", whole.state)
    intact, refused = path.read_bytes(), 0
    headers = [intact.index(b"{'descr'"), intact.index(b"PK\x01\x02")]
    for place in (start + k for start in headers for k in range(0, 60, 2)):
        path.write_bytes(intact[:place] + bytes([intact[place] ^ 1]) + intact[place + 1 :])
        try:
            assert_identical(pj.load(path, like=whole.state), whole.state)
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused > 30
