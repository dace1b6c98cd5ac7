"""The experiments run."""

import json
import subprocess
import sys

import launches
import numpy as np
import pytest
from exact import grid
from helpers import ROOT

EXPERIMENTS = (
    "ablation benchmark coverage_of_fit efficiency equal_time error_bars estimators first_calls "
    "fit_costs fits forgetting linear_gaussian live long_run one_pass samplers theory volatility"
)


@pytest.mark.integration
def test_quickstart_ends_near_the_maximum(tmp_path):
    from arch.data import sp500

    subprocess.run(
        [sys.executable, ROOT / "experiments/quickstart.py", "--output", tmp_path], check=True
    )
    estimate = json.loads((tmp_path / "quickstart.json").read_text())["averaged"]
    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"]))
    maximum = grid.volatility([0.98360, 0.03364, 0.82246], returns - returns.mean()).filter()[0]
    assert grid.volatility(estimate, returns - returns.mean()).filter()[0] > maximum - 5


@pytest.mark.integration
@pytest.mark.parametrize("name", EXPERIMENTS.split())
def test_experiment_runs_quickly(name, tmp_path):
    subprocess.run(
        [sys.executable, ROOT / f"experiments/{name}.py", "--quick", "--output", tmp_path],
        check=True,
    )
    assert json.loads((tmp_path / f"{name}_quick.json").read_text())
    assert (tmp_path / f"{name}_quick.png").stat().st_size > 1000


@pytest.mark.integration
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


def test_launches_are_counted_through_loops():
    text = """%test (a: s32[]) -> pred[] {
  ROOT %f = pred[] fusion(%a), calls=%unseen
}
%inner (a: s32[]) -> s32[] {
  %c = (f32[], s8[4]) custom-call(%a)
}
%step (a: s32[]) -> s32[] {
  %b = f32[] copy(%a)
  %w = s32[] while(%b), condition=%test, body=%inner
}
ENTRY %main (a: s32[]) -> s32[] {
  %w = s32[] while(%a), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"50"}}
}"""
    counts = {"launches": 1.5, "loops of unknown length": 0.5, "library calls": 0.5}
    assert launches.work_of_a_step(text, num_steps=100) == counts
