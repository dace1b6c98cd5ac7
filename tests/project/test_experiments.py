"""The experiments run."""

import json
import subprocess
import sys
from collections import Counter

import by_hand
import launches
import numpy as np
import pytest
from exact import grid
from helpers import ROOT, SV, over_keys, series

EXPERIMENTS = (
    "ablation benchmark coverage_of_fit efficiency equal_time error_bars estimators first_calls "
    "fit_costs fits forgetting gpu linear_gaussian live long_run one_pass samplers theory "
    "volatility"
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


def test_launches_and_waits_are_counted_through_loops_and_branches():
    text = """%test (a: s32[]) -> pred[] {
  ROOT %f = pred[] fusion(%a), calls=%unseen
}
%inner (a: s32[]) -> s32[] {
  %c = (f32[], s8[4]) custom-call(%a)
}
%idle (a: s32[]) -> s32[] {
}
%step (a: s32[]) -> s32[] {
  %b = f32[] conditional(%a), true_computation=%inner, false_computation=%idle, metadata={open1}
  %w = s32[] while(%b), condition=%test, body=%inner, metadata={open0}
}
ENTRY %main (a: s32[]) -> s32[] {
  %w = s32[] while(%a), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"50"}}
}"""
    outcomes = Counter({("open0", 0): 50, ("open0", 1): 100, ("open1", 0): 40, ("open1", 1): 10})
    np.testing.assert_allclose(launches.work(launches.parse(text), outcomes), [260, 200, 110])


def test_the_program_by_hand_is_online_em():
    ys = series(SV, 1000)
    runs = over_keys(lambda key: by_hand.run(key, ys)[-1])
    exact = grid.volatility_online_em(np.array([0.8, 0.1, 1.0]), ys)[-1]
    # The bias of 500 particles is of the order of one run's spread.
    np.testing.assert_array_less(np.abs(runs.mean(0) - exact), runs.std(0))
