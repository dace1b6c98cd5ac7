"""The seconds before the first step: importing, and then tracing and compiling a run.

Each is timed in a process of its own, in turns with those of any other checkout.
"""

import os
import sys
import tempfile
from pathlib import Path
from subprocess import check_output

import numpy as np
from common import Experiment, panels, show

PROGRAM = """
import sys, time, jax
sys.path.append({folder!r})
import by_hand
key, ys = jax.random.key(0), jax.ShapeDtypeStruct((4000,), "float32")
began = time.perf_counter()
import paris_jax as pj
if {estimator!r}:
    model, began = pj.models.StochasticVolatility(0.8, 0.1, 1.0), time.perf_counter()
    jax.jit(eval({estimator!r}).run).lower(key, ys).compile()
print(time.perf_counter() - began)
"""
ESTIMATORS = {
    "import, after JAX": "",
    "online_em, Metropolis": "pj.online_em(model, pj.PaRIS(backward=pj.Metropolis()))",
    "the same by hand": "by_hand",
    "online_em": "pj.online_em(model)",
    "recursive_ml": "pj.recursive_ml(model)",
}


def seconds(checkout: Path, estimator: str) -> list[float]:
    """In a first process, and in a second that finds JAX's persistent cache filled.

    Python imports the package from the folder in which it starts.
    """
    program = PROGRAM.format(estimator=estimator, folder=str(Path(__file__).parent.resolve()))
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        command = sys.executable, "-c", program
        return [float(check_output(command, cwd=checkout, env=settings)) for _ in range(2)]


def main() -> None:
    experiment = Experiment("first_calls", __doc__, beside="another checkout of this project")
    checkouts = [Path(__file__).parents[1], *filter(None, [experiment.arguments.beside])]
    numbers = {}
    for name, estimator in list(ESTIMATORS.items())[: experiment.size(None, 2)]:
        rounds = [[seconds(a, estimator) for a in checkouts] for _ in range(experiment.size(3, 1))]
        own, *other = np.median(rounds, axis=0)
        numbers[name] = {"seconds": own[0], "with the cache ÷ without": own[1] / own[0]}
        if other:
            numbers[name]["over the other's"] = own[0] / other[0][0]
    show(numbers)
    figure, ax = panels(1, 1, width=6)
    ax.barh(list(numbers), [row["seconds"] for row in numbers.values()])
    ax.set(xlabel="seconds")
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
