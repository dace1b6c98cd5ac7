"""The paper's two comparisons again, with particle counts that take equal time on this machine."""

import functools
from typing import Any

import jax
from common import Experiment, panels, show, time_in_turns
from paper import LINEAR_GAUSSIAN, VOLATILITY, Study, paper_ffbsm, paper_paris

import paris_jax as pj

# Errors are measured against exact online EM, which need not have converged.
LENGTHS = {"linear Gaussian": 10_000, "volatility": 30_000}
COST_EXPONENTS = {"Metropolis": 1, "FFBSm": 2}


def smoothers_of(study: Study, sizes: dict[str, int]) -> dict[str, Any]:
    return {
        "accept-reject": paper_paris(study.paris_particles, study.num_backward),
        "Metropolis": pj.PaRIS(
            sizes["Metropolis"],
            study.num_backward,
            backward=pj.Metropolis(),
            resampling="multinomial",
        ),
        "FFBSm": paper_ffbsm(sizes["FFBSm"]),
    }


def relative_time(experiment: Experiment, study: Study, pair: list[Any], num_runs: int) -> float:
    """Under `vmap`, as in the comparison, and from the truth, near which a run spends its time."""
    settled, ys = study._replace(start=study.truth), study.series(150)
    runs = [settled.estimator(smoother, 15).run for smoother in pair]
    calls = [functools.partial(pj.replicate, run, jax.random.key(1), ys, num_runs) for run in runs]
    seconds = time_in_turns(dict(enumerate(calls)), experiment.size(5, 1))
    return seconds[0] / seconds[1]


def calibrate(
    experiment: Experiment, study: Study, num_runs: int
) -> tuple[dict[str, Any], dict[str, float]]:
    """Hold the paper's PaRIS, and rescale the others until they take as long."""
    sizes = {"Metropolis": 2 * study.paris_particles, "FFBSm": 2 * study.ffbsm_particles}
    times = {"accept-reject": 1.0}
    for name, exponent in COST_EXPONENTS.items():
        tried = {}
        for _ in range(experiment.size(8, 1)):
            smoothers = smoothers_of(study, sizes)
            pair = [smoothers[name], smoothers["accept-reject"]]
            time = tried[sizes[name]] = relative_time(experiment, study, pair, num_runs)
            print(f"{name}, N = {sizes[name]}: {time:.2f} of accept-reject's time", flush=True)
            if abs(time - 1) < 0.05:
                break
            sizes[name] = round(sizes[name] / time ** (1 / exponent))
        # Time is not smooth in N, so the last try need not be the closest.
        sizes[name], times[name] = min(tried.items(), key=lambda item: abs(item[1] - 1))
    return smoothers_of(study, sizes), times


def main() -> None:
    experiment = Experiment("equal_time", __doc__)
    figure, axes = panels(3, 2, width=6, height=2.8)
    studies = experiment.size({"linear Gaussian": LINEAR_GAUSSIAN}, {}) | {"volatility": VOLATILITY}
    num_runs = {title: experiment.size(study.num_runs, 2) for title, study in studies.items()}
    calibrated = {
        title: calibrate(experiment, studies[title], num_runs[title]) for title in studies
    }
    print("Calibrated. Nothing is timed from here on.", flush=True)
    numbers = {}
    for (title, study), column in zip(studies.items(), axes.T, strict=False):
        smoothers, times = calibrated[title]
        ys = study.series(experiment.size(LENGTHS[title], 700))
        results, exact = study.replicate(smoothers, ys, num_runs[title]), study.exact_online_em(ys)
        numbers[title] = {
            name: {
                "particles": smoothers[name].num_particles,
                "time over accept-reject's": times[name],
                **study.errors(result, exact),
            }
            for name, result in results.items()
        }
        study.draw(column, results, exact)
        sizes = "; ".join(f"{smoother.num_particles:,}" for smoother in smoothers.values())
        column[0].set_title(f"{title}, N = {sizes}")
    axes[2, 0].legend(*axes[0, 0].get_legend_handles_labels(), loc="center")
    axes[2, 0].set_axis_off()
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
