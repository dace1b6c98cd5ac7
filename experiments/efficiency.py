"""Error against seconds, beside exact answers, for every smoother and for the peers.

The lower error² × time is, the less time a given accuracy takes. A last case has observations so
precise that the bootstrap filter fails.
"""

import functools
import importlib.util
import json
import subprocess
from pathlib import Path
from typing import Any

import jax
import numpy as np
from benchmark import SMOOTHERS as KINDS
from benchmark import smcx_log_likelihood, vector_model
from common import Experiment, as_array, panels, show, time_in_turns
from exact import grid, kalman
from paper import paper_paris
from tqdm.auto import tqdm

import paris_jax as pj

VOLATILITY = pj.models.StochasticVolatility(0.8, 0.1, 1)
SMOOTHERS = {
    "accept-reject": pj.PaRIS(500),
    "quasi-random": pj.PaRIS(500, quasi_random=True),
    "Metropolis": pj.PaRIS(500, backward=pj.Metropolis()),
    "Metropolis, ESS 0.5": pj.PaRIS(500, backward=pj.Metropolis(), ess_threshold=0.5),
    "accept-reject, 4 draws": pj.PaRIS(500, 4),
    "the paper's settings": paper_paris(500, 2),
    "FFBSm, N = 150": pj.FFBSm(150),
    "path space": pj.PathSpace(500),
}
FEW = {"the default": pj.PaRIS(500), "quasi-random": SMOOTHERS["quasi-random"]}
PROPOSALS = "bootstrap", "guided", "auxiliary", "automatic"
FILTERS = {name: pj.PaRIS(500, proposal=name) for name in PROPOSALS}
FILTERS["automatic, quasi-random"] = pj.PaRIS(500, proposal="automatic", quasi_random=True)
SIZES = 128, 512, 2048


def squared_change(x_prev: Any, x: Any, *unused: Any) -> Any:
    return (x - x_prev) ** 2


def log_likelihood(smoother: Any, model: Any, ys: Any, key: jax.Array) -> jax.Array:
    return pj.log_likelihood(key, model, ys, smoother)


def smoothed_sum(smoother: Any, model: Any, ys: Any, key: jax.Array) -> jax.Array:
    return pj.smooth(key, model, ys, squared_change, smoother).value


def score(smoother: Any, model: Any, ys: Any, key: jax.Array) -> jax.Array:
    gradient = jax.grad(log_likelihood, 1)(smoother, model, ys, key)
    is_vector = hasattr(model, "A")
    return jax.numpy.stack(
        [a[0, 0] for a in (gradient.A, gradient.Q, gradient.R)]
        if is_vector
        else jax.tree.leaves(gradient)
    )


def exact(quantity: Any, model: Any, ys: jax.Array) -> Any:
    if hasattr(model, "A"):
        return quantity(pj.Exact(), model, ys, jax.random.key(0))
    point = as_array(model)
    if hasattr(model, "a"):
        return kalman.smooth(point, ys).log_likelihood
    if quantity is score:
        heights = [
            [grid.volatility(point + a, ys).filter()[0] for a in (h, -h)] for h in 1e-5 * np.eye(3)
        ]
        return np.subtract(*np.transpose(heights)) / 2e-5
    chain = grid.volatility(point, ys)
    return chain.smoothed_sum(squared_change) if quantity is smoothed_sum else chain.filter()[0]


def errors_and_seconds(experiment: Experiment, runs: dict, truth: Any) -> dict[Any, tuple]:
    keys = jax.random.split(jax.random.key(1), experiment.size(100, 2))
    runs = {name: jax.jit(run) for name, run in runs.items()}
    calls = {name: functools.partial(run, keys[0]) for name, run in runs.items()}
    seconds = time_in_turns(calls, experiment.size(15, 1))
    return {
        name: (
            np.sqrt(np.mean([(np.asarray(run(key)) - truth) ** 2 for key in keys], 0)),
            seconds[name],
        )
        for name, run in tqdm(runs.items(), leave=False)
    }


def series(experiment: Experiment, model: Any) -> jax.Array:
    return pj.simulate(jax.random.key(0), model, experiment.size(1000, 20))[1]


def table(experiment: Experiment, model: Any, smoothers: dict, quantity: Any) -> dict[str, Any]:
    ys = series(experiment, model)
    runs = {name: functools.partial(quantity, a, model, ys) for name, a in smoothers.items()}
    found = errors_and_seconds(experiment, runs, exact(quantity, model, ys))
    error, seconds = next(iter(found.values()))
    return {
        name: {"error": a, "gain in error² × time": error**2 * seconds / (a**2 * b)}
        for name, (a, b) in found.items()
    }


def curves(experiment: Experiment) -> dict[str, dict[str, list]]:
    """Of the volatility model: for each quantity and method, (error, seconds) at each size."""
    ys, sizes, found = series(experiment, VOLATILITY), experiment.size(SIZES, SIZES[:1]), {}
    for quantity, kinds in (log_likelihood, ["Metropolis", "quasi-random"]), (smoothed_sum, KINDS):
        runs = {
            (name, size): functools.partial(quantity, KINDS[name](size), VOLATILITY, ys)
            for name in kinds
            for size in (np.array(sizes) // (4 if name == "FFBSm" else 1)).tolist()
        }
        if quantity is log_likelihood and importlib.util.find_spec("smcx"):
            runs |= {("smcx", n): functools.partial(smcx_log_likelihood, n, ys=ys) for n in sizes}
        lines = found[quantity.__name__] = {}
        truth = exact(quantity, VOLATILITY, ys)
        for (name, _), point in errors_and_seconds(experiment, runs, truth).items():
            lines.setdefault(name, []).append(point)
    found["log_likelihood"]["any other of ours"] = found["log_likelihood"].pop("Metropolis")
    if python := experiment.arguments.particles_python:
        given = json.dumps([as_array(VOLATILITY).tolist(), ys.tolist(), sizes, 16])
        script = Path(__file__).with_name("efficiency_of_particles.py")
        theirs = json.loads(subprocess.check_output([python, script], input=given, text=True))
        for column, quantity in enumerate((log_likelihood, smoothed_sum), 1):
            for name, rows in theirs.items():
                rows = np.array(rows)
                errors = np.mean((rows[..., column] - exact(quantity, VOLATILITY, ys)) ** 2, 1)
                if np.isfinite(errors).all():
                    points = zip(errors**0.5, np.median(rows[..., 0], 1), strict=True)
                    found[quantity.__name__][name] = list(points)
    return found


def main() -> None:
    experiment = Experiment(
        "efficiency", __doc__, particles_python="that of an environment with `particles`"
    )
    persistent = pj.models.StochasticVolatility(0.975, 0.0256, 0.4)
    both = {log_likelihood: FEW, score: FEW}
    cases = {
        "volatility, phi = .8": (VOLATILITY, both),
        "volatility, phi = .975": (persistent, both | {smoothed_sum: SMOOTHERS}),
        "2 dimensions": (vector_model(2), both),
        "3 dimensions": (vector_model(3), both),
        "obs_var = 1e-4": (pj.models.LinearGaussian(0.8, 1, 1e-4), {log_likelihood: FILTERS}),
    }
    numbers = {"curves": curves(experiment)}
    show(numbers)
    for title, (model, tables) in experiment.size(cases, {}).items():
        numbers[title] = {a.__name__: table(experiment, model, b, a) for a, b in tables.items()}
        show({title: numbers[title]})
    figure, axes = panels(1, 2, width=5.2, height=5)
    colours: dict[str, str] = {}
    for ax, (title, lines) in zip(axes, numbers["curves"].items(), strict=True):
        for name, points in lines.items():
            style = "s--" if name.startswith(("smcx", "particles")) else "o-"
            colour = colours.setdefault(name, f"C{len(colours)}")
            ax.loglog(*np.transpose(points)[::-1], style, color=colour, label=name)
        ax.set(title=title.replace("_", " "), xlabel="seconds", ylabel="root mean square error")
        ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
