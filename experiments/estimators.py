"""Nats below the exact maximum against observations, for every online estimator."""

import jax
import numpy as np
from common import Experiment, as_array, panels, show
from exact import grid
from long_run import START, TRUTH
from tqdm.auto import tqdm

import paris_jax as pj

GRID_SIZE = 61


def main() -> None:
    experiment = Experiment("estimators", __doc__)
    ends, num_runs = experiment.size(([1000, 3000, 10_000, 30_000, 100_000], 5), ([300, 600], 1))
    ys = np.asarray(pj.simulate(jax.random.key(0), TRUTH, ends[-1])[1])
    tops = [grid.volatility_maximum(as_array(TRUTH), ys[:end], GRID_SIZE)[2] for end in ends]
    estimators = {
        "online_em": pj.online_em(START),
        "block_online_em": pj.block_online_em(START),
        "online_em, accelerated": pj.online_em(START, accelerate=True),
        "recursive_ml": pj.recursive_ml(START),
    }
    figure, ax = panels(1, 1, width=6.5, height=4)
    numbers = {}
    for name, estimator in tqdm(estimators.items()):
        gaps, settled = np.zeros((num_runs, len(ends))), 0
        for run, start in enumerate(jax.random.split(jax.random.key(1), num_runs)):
            for k, chunk in enumerate(np.split(ys, ends[:-1])):
                result = pj.stream(estimator, start, [chunk], progress=False)
                exact = grid.volatility(as_array(result.averaged), ys[: ends[k]], GRID_SIZE)
                gaps[run, k], start = tops[k] - exact.filter()[0], result.state
            settled += int(result.settled)
        ax.loglog(ends, np.median(gaps, axis=0), "o-", label=name)
        ax.fill_between(ends, gaps.min(axis=0), gaps.max(axis=0), alpha=0.2)
        numbers[name] = {
            "median nats": np.median(gaps, axis=0),
            "worst at the end": gaps[:, -1].max(),
            "settled": settled,
        }
    ax.set(xlabel="observations", ylabel="nats below the maximum")
    ax.legend()
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
