"""The package works once installed, at both ends of its declared bounds."""

import os
import shutil
import subprocess
import sys
import tomllib

import pytest
from helpers import ROOT, manual_code


@pytest.mark.integration
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_main_job_runs_when_installed(source, tmp_path):
    pip, target = [sys.executable, "-m", "pip", "-q"], tmp_path / "site"
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", "--no-deps", "--target", target, package], check=True)
    assert (target / "paris_jax/py.typed").exists()
    script = manual_code("README.md")[0] + f"assert {str(target)!r} in pj.__file__"
    subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(target)},
        check=True,
    )


MAIN_JOB = """
import numpy as np
pj.save("run.npz", result.state)
with np.load("run.npz") as file:
    assert "allow_pickle" not in file
state = pj.load("run.npz", like=result.state)
assert state.position == 20_000 and state.averaged.phi == result.averaged.phi
assert pj.recursive_ml(guess).resume(state, ys[:100]).status.ok
assert result.status.ok and abs(result.averaged.phi - 0.975) < 0.01
"""


def newest_python():
    """The newest JAX needs a newer Python than our lowest."""
    named = (shutil.which(f"python3.{minor}") for minor in range(20, sys.version_info.minor, -1))
    works = (
        p for p in named if p and not subprocess.run([p, "-V"], capture_output=True).returncode
    )
    return next(works, sys.executable)


@pytest.mark.integration
@pytest.mark.parametrize("end", ["lowest", "newest"])
def test_main_job_and_checkpoint_work_at_the_declared_bounds(end, tmp_path):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = [bound.split(",")[0].replace(">=", "==") for bound in declared if end == "lowest"]
    subprocess.run(
        [sys.executable if pins else newest_python(), "-m", "venv", tmp_path / "venv"], check=True
    )
    python = tmp_path / "venv/bin/python"
    subprocess.run([python, "-m", "pip", "-q", "install", ROOT, *pins], check=True)
    script = manual_code("README.md")[0] + MAIN_JOB
    subprocess.run([python, "-W", "error", "-c", script], cwd=tmp_path, check=True)
