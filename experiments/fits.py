"""`fit` with its defaults beside exact maxima, and beside TMB if R has it."""

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from common import Experiment, as_array, panels, show
from exact import cases, grid

import paris_jax as pj

# Each is a case, and options.
PROBLEMS = {
    "Nile, from (1, 1)": (cases.nile_from_ones, {}),
    "S&P 500": (cases.volatility, {}),
    "S&P 500 as fractions": (lambda: cases.volatility(unit=0.01), {}),
    "S&P 500, from phi = -0.9": (lambda: cases.volatility(phi=-0.9), {}),
    "NASDAQ with leverage": (cases.volatility_with_leverage, {}),
    "counts, level 8,000 times too low": (cases.counts, {}),
    "the same with particles": (cases.counts, {"num_particles": 4000}),
    "three such series": (lambda: cases.counts(series=3), {}),
    "1,000 short series": (cases.panel, {}),
    "10,000 short series": (lambda: cases.panel(10_000), {}),
    "counts with two lags": (cases.two_lags, {}),
}
QUICK = {"Nile, from (1, 1)", "counts, level 8,000 times too low"}
PROMISE = 0.25


def timed_fits(case: cases.Case, options: dict, num_seeds: int) -> tuple[list, list]:
    jax.clear_caches()  # the first time includes compilation
    fits, seconds = [], []
    for seed in range(num_seeds):
        began = time.perf_counter()
        fits.append(pj.fit(jax.random.key(seed), case.start, case.ys, progress=False, **options))
        seconds.append(time.perf_counter() - began)
    return fits, seconds


def beside_tmb(ys: np.ndarray, seconds: list[float]) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "returns.txt", ys)
        command = ["Rscript", Path(__file__).with_name("tmb_volatility.R"), path]
        try:
            output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        except (FileNotFoundError, subprocess.CalledProcessError):
            print("R or its package TMB is missing, so it is not timed.")
            return {}
    compiling, fitting = map(float, output.split()[-2:])
    return {
        "TMB's seconds to compile and to fit": [compiling, fitting],
        "first call over both": seconds[0] / (compiling + fitting),
        "later calls over its fit": np.median(seconds[1:]) / fitting,
    }


def main() -> None:
    experiment = Experiment("fits", __doc__, only="the name of one problem")
    warnings.simplefilter("ignore", pj.StatusWarning)
    figure, ax = panels(1, 1, width=7)
    numbers, verdicts = {}, []
    for name, (make, options) in PROBLEMS.items():
        is_asked_for = experiment.arguments.only in (None, name)
        if (experiment.quick and name not in QUICK) or not is_asked_for:
            continue
        case = make()
        fits, seconds = timed_fits(case, options, experiment.size(3, 2))
        best = case.maximum()
        gaps = [best - case.log_likelihood_of(fitted.model) for fitted in fits]
        verdicts += [(a.converged, gap > PROMISE) for a, gap in zip(fits, gaps, strict=True)]
        numbers[name] = {
            "method": fits[0].method,
            "most nats below the maximum": max(gaps),
            "seconds, first and later": [seconds[0], np.median(seconds[1:])],
        }
        if name == "S&P 500":
            numbers[name] |= beside_tmb(case.ys, seconds)
            errors = grid.volatility_maximum(as_array(fits[0].model), case.ys)[1]
            numbers[name]["errors over the exact ones"] = as_array(fits[0].standard_errors) / errors
        show({name: numbers[name]})
        ax.plot(gaps, [name] * len(gaps), "o")
    ax.axvline(PROMISE, color="black", linestyle="--", linewidth=1)
    ax.set(xlabel="nats below the maximum")
    numbers["verdicts"] = {
        "fits": len(verdicts),
        "converged, but short": verdicts.count((True, True)),
        "not converged, yet not short": verdicts.count((False, False)),
    }
    show(numbers["verdicts"])
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
