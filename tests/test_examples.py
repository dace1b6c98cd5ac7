"""The code in the manual, the experiments, and the installed package."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text())
]
EXPERIMENTS = (
    "benchmark efficiency equal_time estimators fits linear_gaussian long_run theory volatility"
)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    exec("\n".join(BLOCK.findall(page.read_text())), names)
    assert names["result"].status.ok


def test_the_reference_names_every_export():
    import paris_jax as pj

    text = (ROOT / "docs/api.md").read_text()
    names = [
        name for module in (pj, pj.models, pj.distributions, pj.plot) for name in module.__all__
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


@pytest.mark.slow
def test_quickstart_ends_near_the_maximum(tmp_path):
    import numpy as np
    from arch.data import sp500
    from exact import grid

    subprocess.run(
        [sys.executable, ROOT / "experiments/quickstart.py", "--output", tmp_path], check=True
    )
    estimate = json.loads((tmp_path / "quickstart.json").read_text())["averaged"]
    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"]))
    maximum = grid.volatility([0.98360, 0.03364, 0.82246], returns - returns.mean()).filter()[0]
    assert grid.volatility(estimate, returns - returns.mean()).filter()[0] > maximum - 5


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS.split())
def test_experiment_runs_quickly(name, tmp_path):
    subprocess.run(
        [sys.executable, ROOT / f"experiments/{name}.py", "--quick", "--output", tmp_path],
        check=True,
    )
    assert json.loads((tmp_path / f"{name}_quick.json").read_text())
    assert (tmp_path / f"{name}_quick.png").stat().st_size > 1000


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_main_job_runs_when_installed(source, tmp_path):
    pip, target = [sys.executable, "-m", "pip", "-q"], tmp_path / "site"
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([*pip, "install", "--no-deps", "--target", target, package], check=True)
    assert (target / "paris_jax/py.typed").exists()
    script = (
        BLOCK.findall((ROOT / "README.md").read_text())[0]
        + f"assert {str(target)!r} in pj.__file__"
    )
    subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(target)},
        check=True,
    )


@pytest.mark.slow
def test_long_run_resumes_where_it_stopped(tmp_path):
    command = [sys.executable, ROOT / "experiments/long_run.py", "--quick", "--output", tmp_path]
    subprocess.run(command, check=True)
    uninterrupted = (tmp_path / "long_run_quick.json").read_text()
    first, *later = sorted(tmp_path.glob("*PaRIS*"))
    written = first.stat().st_mtime_ns
    for stage in later:
        stage.unlink()
    subprocess.run(command, check=True)
    assert (tmp_path / "long_run_quick.json").read_text() == uninterrupted
    assert first.stat().st_mtime_ns == written
