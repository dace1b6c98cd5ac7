"""What each speed-up in `_lowering` is worth: the time of a step without it, over that with it.

With `--launches yes`, it counts those of an A100 instead, as launches.py does.
"""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any
from unittest import mock

# Set first, because importing `benchmark` builds a model, and JAX then chooses its device.
os.environ["JAX_PLATFORMS"] = "cpu"

import benchmark
import jax
import launches
import numpy as np
from common import Experiment, panels, show

import paris_jax as pj
from paris_jax._analysis import sharing
from paris_jax._lowering import fusion, gather, kernels, loops, scatter, tiny
from paris_jax._lowering.rewriting import Rewrite
from paris_jax._numerics import keys
from paris_jax._smoothing import draw_means

# The object that does each, and the plain one that takes its place.
PLAIN = {
    "kernels": (kernels.in_kernels, lambda program: program),
    "scatters as loops": (scatter.WITHOUT_SCATTERS, Rewrite(lambda equation: None)),
    "tiny matrices": (tiny.WITHOUT_LIBRARY_CALLS, Rewrite(lambda equation: None)),
    "stored arrays": (fusion.materialize, lambda tree: tree),
    "stored on a CPU alone": (fusion.materialize_on_cpu, lambda tree: tree),
    "blocks of steps": (loops.over_steps, lambda *given, own=loops.over_steps: own(*given[:-1], 0)),
    "sums as one table": (draw_means.as_table, lambda sums: sums),
    "shared gradients": (sharing.value_and_shared_grad, lambda f, *a: jax.value_and_grad(f)(*a)),
    "flat gathers": (gather.gather, lambda table, at: table.at[at].get(**gather.IN_BOUNDS)),
    "Philox": (keys.fast_key, lambda seed: jax.random.wrap_key_data(seed, impl="threefry2x32")),
}
METROPOLIS = pj.PaRIS(backward=pj.Metropolis())


@contextlib.contextmanager
def replaced(own: Any, plain: Any) -> Iterator[None]:
    """In every module that has imported it."""
    with contextlib.ExitStack() as stack:
        for module in [a for name, a in sys.modules.items() if name.startswith("paris_jax")]:
            for name in [name for name, value in vars(module).items() if value is own]:
                stack.enter_context(mock.patch.object(module, name, plain))
        jax.clear_caches()
        yield


def steps(quick: bool) -> dict[str, benchmark.Job]:
    scalar, key = benchmark.MODEL, jax.random.key(1)
    ys = benchmark.series(1000)
    jobs = {"Metropolis": benchmark.online_em(METROPOLIS, ys)}
    if quick:
        return jobs
    vector, five = benchmark.vector_model(3), benchmark.vector_model(5)
    rows = benchmark.series(300, vector)
    ascent = pj.recursive_ml(five, METROPOLIS, frozen="C", step_size=0.01)

    return jobs | {
        "accept-reject": benchmark.online_em(pj.PaRIS(), ys),
        "filter": benchmark.compiled(pj.online_filter(scalar, num_particles=500).run, key, ys),
        "EM, 3 dimensions": benchmark.online_em(METROPOLIS, rows, vector, frozen="C"),
        "recursive_ml, 5 dimensions": benchmark.compiled(
            ascent.run, key, benchmark.series(100, five)
        ),
    }


def launches_of_a_step() -> dict[str, float]:
    names = "online EM, Metropolis", "online EM, quasi-random", "online EM, 2 dimensions"
    cases = launches.cases()
    return {name: launches.measure(*cases[name])["launches"] for name in names}


def main() -> None:
    experiment = Experiment(
        "ablation", __doc__, launches="count them instead", only="names, separated by commas"
    )
    counts, only = experiment.arguments.launches, experiment.arguments.only
    measure = launches_of_a_step if counts else lambda: steps(experiment.quick)
    usual, numbers = measure(), {}
    for name in only.split(",") if only else list(PLAIN)[: experiment.size(None, 1)]:
        with replaced(*PLAIN[name]):
            without = measure()
        numbers[name] = {}
        for case in usual:
            pair = {"with": usual[case], "without": without[case]}
            pair = pair if counts else benchmark.microseconds(pair, experiment.size(21, 1))
            numbers[name][case] = pair["without"] / pair["with"]
        show({name: numbers[name]})
    figure, ax = panels(1, 1, width=6)
    ax.barh(list(numbers), [np.max(list(row.values())) for row in numbers.values()], log=True)
    ax.set(xlabel="without it ÷ with it, at most")
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
