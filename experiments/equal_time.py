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


def relative_times(
    experiment: Experiment, study: Study, smoothers: dict[str, Any], num_runs: int
) -> dict[str, float]:
    """Under `vmap`, as in the comparison, and from the truth, near which a run spends its time."""
    settled, ys = study._replace(start=study.truth), study.series(150)
    calls = {
        name: functools.partial(
            pj.replicate, settled.estimator(smoother, 15).run, jax.random.key(1), ys, num_runs
        )
        for name, smoother in smoothers.items()
    }
    seconds = time_in_turns(calls, experiment.size(5, 1))
    return {name: seconds[name] / seconds["accept-reject"] for name in smoothers}


def calibrate(
    experiment: Experiment, study: Study, num_runs: int
) -> tuple[dict[str, Any], dict[str, float]]:
    """Hold the paper's PaRIS, and rescale the others until they take as long."""
    sizes = {"Metropolis": 4 * study.paris_particles, "FFBSm": 2 * study.ffbsm_particles}
    for _ in range(experiment.size(4, 1)):
        smoothers = smoothers_of(study, sizes)
        times = relative_times(experiment, study, smoothers, num_runs)
        if all(abs(time - 1) < 0.05 for time in times.values()):
            break
        for name, exponent in COST_EXPONENTS.items():
            sizes[name] = round(sizes[name] / times[name] ** (1 / exponent))
    return smoothers, times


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
