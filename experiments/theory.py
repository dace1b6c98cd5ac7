"""The theory of PaRIS: variance against time, the number of backward draws, and N.

The functional is x_prev · x in the linear Gaussian model, whose exact sum is known.
"""

import warnings
from typing import Any

import jax
import numpy as np
from common import Experiment, as_array, panels, show
from exact import kalman
from paper import LINEAR_GAUSSIAN, paper_ffbsm, paper_paris
from tqdm.auto import tqdm

import paris_jax as pj

MODEL = LINEAR_GAUSSIAN.truth


def product(x_prev: jax.Array, x: jax.Array, y: jax.Array, u: None) -> jax.Array:
    return x_prev * x


def smoothed_sums(smoother: Any, ys: jax.Array, num_runs: int) -> np.ndarray:
    """The keys are the same at every call, so smoothers with equal N share their filters."""

    def run(key: jax.Array, ys: jax.Array) -> jax.Array:
        return pj.smooth(key, MODEL, ys, product, smoother).value

    return np.asarray(pj.replicate(run, jax.random.key(1), ys, num_runs), float)


def mean_variance(smoother: Any, many_ys: jax.Array, num_runs: int) -> float:
    """The variance between runs, averaged over series: one hard stretch would bend the line."""

    def run(key: jax.Array, many_ys: jax.Array) -> jax.Array:
        keys = jax.random.split(key, len(many_ys))
        return jax.vmap(lambda k, ys: pj.smooth(k, MODEL, ys, product, smoother).value)(
            keys, many_ys
        )

    sums = np.asarray(pj.replicate(run, jax.random.key(1), many_ys, num_runs), float)
    return sums.var(axis=0, ddof=1).mean()


def plot_and_fit(ax: Any, sizes: Any, values: Any, name: str) -> dict[str, Any]:
    slope = np.polyfit(np.log(sizes), np.log(values), 1)[0]
    ax.loglog(sizes, values, "o-", label=f"{name}: slope {slope:.2f}")
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    return {"at": sizes, "values": values, "slope": slope}


def variance_against_time(
    experiment: Experiment, ax: Any, size: int, lengths: list[int]
) -> dict[str, Any]:
    smoothers: dict[str, Any] = {"path space": pj.PathSpace(size, resampling="multinomial")}
    with warnings.catch_warnings(action="ignore"):  # one draw is meant to fail
        smoothers |= {
            f"PaRIS, draws = {k}": paper_paris(size, k) for k in experiment.size((1, 2, 5), ())
        }
    num_series, num_runs = experiment.size((40, 5), (2, 2))
    keys = jax.random.split(jax.random.key(0), num_series)
    many_ys = jax.vmap(lambda key: pj.simulate(key, MODEL, lengths[-1])[1])(keys)
    ax.set(xlabel="t", ylabel="variance of the sum", title=f"N = {size}")
    numbers = {}
    for name, smoother in tqdm(smoothers.items(), desc=f"time, N = {size}"):
        variances = [mean_variance(smoother, many_ys[:, :t], num_runs) for t in lengths]
        numbers[name] = plot_and_fit(ax, lengths, variances, name)
    return numbers


def excess_against_draws(experiment: Experiment, ax: Any) -> dict[str, Any]:
    """Given the filter, FFBSm is the mean of PaRIS. So the excess is their mean square distance."""
    ys, num_runs = LINEAR_GAUSSIAN.series(experiment.size(300, 10)), experiment.size(400, 4)
    draws = np.array(experiment.size([2, 3, 5, 9, 17], [2, 3]))
    reference = smoothed_sums(paper_ffbsm(100), ys, num_runs)
    excess = [
        np.mean((smoothed_sums(paper_paris(100, int(count)), ys, num_runs) - reference) ** 2)
        for count in tqdm(draws, desc="draws")
    ]
    ax.set(xlabel="backward draws − 1", ylabel="variance in excess of FFBSm's", title="N = 100")
    return {"FFBSm variance": reference.var(ddof=1), **plot_and_fit(ax, draws - 1, excess, "PaRIS")}


def error_against_particles(experiment: Experiment, ax: Any) -> dict[str, Any]:
    ys, num_runs = LINEAR_GAUSSIAN.series(experiment.size(100, 10)), experiment.size(200, 4)
    sizes = experiment.size([100, 300, 1000, 3000, 10_000], [20, 40])
    smoothed = kalman.smooth(as_array(MODEL), ys)
    exact = np.sum(smoothed.mean[:-1] * smoothed.mean[1:] + smoothed.lag_cov)
    errors = [
        np.sqrt(np.mean((smoothed_sums(paper_paris(size, 2), ys, num_runs) - exact) ** 2))
        for size in tqdm(sizes, desc="particles")
    ]
    ax.set(xlabel="N", ylabel="root mean square error", title=f"t = {len(ys)}")
    return plot_and_fit(ax, sizes, errors, "PaRIS, 2 draws")


def main() -> None:
    experiment = Experiment("theory", __doc__)
    figure, axes = panels(2, 2, height=3.6)
    early, late = experiment.size(
        [(1000, [25, 50, 100, 200, 400]), (50, [500, 1000, 2000, 4000])], [(20, [5, 10])] * 2
    )
    numbers = {
        "variance, t below N": variance_against_time(experiment, axes[0, 0], *early),
        "variance, t far above N": variance_against_time(experiment, axes[0, 1], *late),
        "excess over FFBSm": excess_against_draws(experiment, axes[1, 0]),
        "error against N": error_against_particles(experiment, axes[1, 1]),
    }
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
