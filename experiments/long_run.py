"""The paper's long run: 2,500,000 observations. Run it again to resume after an interruption."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from common import Experiment, as_array, panels, show
from paper import paper_ffbsm, paper_paris
from tqdm.auto import tqdm

import paris_jax as pj

TRUTH = pj.models.StochasticVolatility(0.8, 0.1, 1.0)
START = pj.models.StochasticVolatility(0.1, 0.1**2, 2.0**2)
METHODS = {
    "PaRIS": (paper_paris(500, 2), (0.802, 0.093, 1.01)),
    "FFBSm": (paper_ffbsm(125), (0.807, 0.084, 1.03)),
}


def run_in_stages(experiment: Experiment, name: str, ys: np.ndarray) -> list[Any]:
    """The result of each stage, read from disk if an earlier call finished it."""
    estimator = pj.online_em(START, METHODS[name][0], record_every=experiment.size(1000, 10))
    state, results = estimator.init(jax.random.key(1), ys[0]), []
    pieces = np.array_split(ys[1:], experiment.size(25, 3))
    for number, piece in enumerate(tqdm(pieces, desc=name, unit=" stages")):
        stage = functools.partial(estimator.resume, state, piece)
        path, unfinished = experiment.path(f"_{name}_{number}.eqx"), experiment.path(".part")
        if not path.exists():
            eqx.tree_serialise_leaves(unfinished, stage())
            unfinished.replace(path)
        results.append(eqx.tree_deserialise_leaves(path, like=jax.eval_shape(stage)))
        state = results[-1].state
    return results


def main() -> None:
    experiment = Experiment("long_run", __doc__)
    length, tail = experiment.size((2_500_000, 1000), (1000, 99))
    ys = np.asarray(pj.simulate(jax.random.key(0), TRUTH, length)[1])
    figure, axes = panels(3, 1, width=9, height=2.4)
    numbers = {}
    for number, (name, (smoother, published)) in enumerate(METHODS.items()):
        stages = run_in_stages(experiment, name, ys[:-tail])
        end = pj.online_em(START, smoother).resume(stages[-1].state, ys[-tail:])
        course = np.concatenate([as_array(stage.history) for stage in stages])
        numbers[name] = {
            f"mean of the last {tail} estimates": as_array(end.history).mean(axis=0),
            "the paper's": published,
            "mean over the last fifth": course[-len(course) // 5 :].mean(axis=0),
            "standard deviation over the last fifth": course[-len(course) // 5 :].std(axis=0),
            "ok": end.status.ok,
        }
        style = {"color": f"C{number}", "linewidth": 0.7}
        for ax, field in zip(axes, ("phi", "sigma2", "beta2"), strict=True):
            for stage in stages:
                pj.plot.trace(stage, field, ax=ax, **style)
            label = f"{name}, N = {smoother.num_particles}"
            pj.plot.trace(end, field, ax=ax, truth=getattr(TRUTH, field), label=label, **style)
    axes[0].legend()
    axes[0].set_title("The dashed line is the truth")
    axes[2].set_ylim(0.7, 1.4)
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
