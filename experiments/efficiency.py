"""Mean square error times time, against exact answers, for every smoother and kernel.

The lower the product, the less time a given accuracy takes. A last case has observations so
precise that the bootstrap filter fails.
"""

import functools
from typing import Any

import jax
import numpy as np
from common import Experiment, as_array, panels, show, time_in_turns
from exact import grid, kalman
from paper import paper_paris
from tqdm.auto import tqdm

import paris_jax as pj

SMOOTHERS = {
    "accept-reject, 2 draws": pj.PaRIS(500),
    "Metropolis, 2 draws": pj.PaRIS(500, backward=pj.Metropolis()),
    "the paper's settings, 2 draws": paper_paris(500, 2),
    "accept-reject, 4 draws": pj.PaRIS(500, 4),
    "Metropolis, 4 draws": pj.PaRIS(500, 4, backward=pj.Metropolis()),
    "Metropolis, 2 draws, ESS 0.5": pj.PaRIS(500, backward=pj.Metropolis(), ess_threshold=0.5),
    "FFBSm, N = 150": pj.FFBSm(150),
    "path space": pj.PathSpace(500),
}
PROPOSALS = "bootstrap", "guided", "auxiliary", "automatic"
FILTERS = {name: pj.PaRIS(500, proposal=name) for name in PROPOSALS}


def squared_change(x_prev: Any, x: Any, *unused: Any) -> Any:
    return (x - x_prev) ** 2


def exact_answers(model: Any, ys: jax.Array) -> tuple[float, float]:
    """The smoothed sum and the log-likelihood."""
    if isinstance(model, pj.models.StochasticVolatility):
        chain = grid.volatility(as_array(model), ys)
        return chain.smoothed_sum(squared_change), chain.filter()[0]
    s = kalman.smooth(as_array(model), ys)
    return np.sum(np.diff(s.mean) ** 2 + s.var[1:] + s.var[:-1] - 2 * s.lag_cov), s.log_likelihood


def measure(experiment: Experiment, model: Any, smoothers: dict[str, Any]) -> dict[str, Any]:
    ys = pj.simulate(jax.random.key(0), model, experiment.size(1000, 20))[1]
    keys = jax.random.split(jax.random.key(1), experiment.size(100, 2))
    runs = {
        name: jax.jit(
            functools.partial(
                pj.smooth, model=model, ys=ys, functional=squared_change, smoother=smoother
            )
        )
        for name, smoother in list(smoothers.items())[: experiment.size(None, 1)]
    }
    seconds = time_in_turns(
        {name: functools.partial(run, keys[0]) for name, run in runs.items()}, 15
    )
    value, log_likelihood = exact_answers(model, ys)
    numbers = {}
    for name, run in tqdm(runs.items(), leave=False):
        results = [run(key) for key in keys]
        error = np.mean([(result.value - value) ** 2 for result in results])
        misses = [(result.log_likelihood - log_likelihood) ** 2 for result in results]
        numbers[name] = {
            "error": np.sqrt(error),
            "log-likelihood error": np.sqrt(np.mean(misses)),
            "error² × time": error * seconds[name],
        }
    first = next(iter(numbers.values()))["error² × time"]
    for row in numbers.values():
        row["error² × time"] /= first
    return numbers


def main() -> None:
    experiment = Experiment("efficiency", __doc__)
    cases = {
        "volatility, phi = .8": (pj.models.StochasticVolatility(0.8, 0.1, 1), SMOOTHERS),
        "volatility, phi = .975": (pj.models.StochasticVolatility(0.975, 0.0256, 0.4), SMOOTHERS),
        "linear Gaussian": (pj.models.LinearGaussian(0.8, 0.16, 0.81), SMOOTHERS),
        "linear Gaussian, obs_var = 1e-4": (pj.models.LinearGaussian(0.8, 1, 1e-4), FILTERS),
    }
    figure, axes = panels(2, 2, width=5.5)
    numbers = {}
    for (title, case), ax in zip(cases.items(), axes.flat, strict=True):
        rows = numbers[title] = measure(experiment, *case)
        ax.barh(list(rows), [row["error² × time"] for row in rows.values()], log=True)
        ax.set(title=title, xlabel="error² × time, over the first row's")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.invert_yaxis()
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
