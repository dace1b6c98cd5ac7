"""Check and time the library on a GPU, against the same machine's CPU. It needs no network.

Without a GPU, it checks the CPU against itself, with other seeds. A job that would overrun the time
allowed is left out, and named. The script fails if a check does.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from common import Experiment, as_array, panels, show
from paper import LINEAR_GAUSSIAN, VOLATILITY, Study, paper_paris
from scipy import stats

import paris_jax as pj

SEEDS, PARTICLES = (1, 20, 200), (500, 5000, 50_000, 500_000)
# The chance that a sound device fails one check.
FALSE_ALARM = 1e-3
# Two fits of one series must agree to so many standard errors.
FITS_AGREE = 0.5
# A timed run moves about so many particles, in no fewer steps than this.
MOVES, LEAST_STEPS = 2 * 10**7, 8

MODEL = pj.models.StochasticVolatility(0.8, 0.1, 1.0)
OUTBREAK = pj.models.SIR(0.5, 0.25, 0.5, 0.9, population=10**5, first_infected=50)


def series(model: Any, length: int) -> np.ndarray:
    with jax.default_device(jax.devices("cpu")[0]):
        return np.asarray(pj.simulate(jax.random.key(0), model, length)[1])


def estimates(make: Callable[[int], pj.Estimator]) -> Callable:
    return lambda size: lambda key, ys: make(size).run(key, ys).model


def likelihood_of_the_outbreak(size: int) -> Callable:
    return lambda key, ys: pj.log_likelihood(key, OUTBREAK, ys, pj.PathSpace(size))


def boxplot(study: Study) -> Callable:
    return estimates(lambda size: study.estimator(paper_paris(size, study.num_backward), 1))


# For a number of particles, a function of (key, ys); the model of the data; the steps of a check.
JOBS = {
    "online_em": (estimates(lambda n: pj.online_em(MODEL, pj.PaRIS(n))), MODEL, 2000),
    "the paper's linear model": (boxplot(LINEAR_GAUSSIAN), LINEAR_GAUSSIAN.truth, 1000),
    "the paper's volatility": (boxplot(VOLATILITY), VOLATILITY.truth, 1000),
    "recursive_ml": (
        estimates(lambda n: pj.recursive_ml(MODEL, pj.PaRIS(n, quasi_random=True))),
        MODEL,
        1000,
    ),
    "a simulator": (likelihood_of_the_outbreak, OUTBREAK, 60),
}


def replicated(device: Any, job: str, size: int, seeds: int, steps: int, first: int = 0) -> tuple:
    """The result of each seed, and the microseconds of a step of them all, without compilation."""
    make, truth, _ = JOBS[job]
    ys = series(truth, steps)
    with jax.default_device(device):
        keys = jax.random.split(jax.random.key(first), seeds)
        program = jax.jit(jax.vmap(make(size), (0, None))).lower(keys, ys).compile()
        began = time.perf_counter()
        results = jax.block_until_ready(program(keys, ys))
        return as_array(results), 1e6 * (time.perf_counter() - began) / steps


def checked(devices: dict[str, Any], job: str, steps: int) -> dict[str, Any]:
    """By Welch's test of each number that varies. The devices draw differently."""
    runs = {
        name: replicated(device, job, PARTICLES[0], SEEDS[1], steps, first)
        for first, (name, device) in enumerate(devices.items())
    }
    ours, theirs = (results for results, _ in runs.values())
    varies = ~(np.ptp(np.vstack([ours, theirs]), axis=0) == 0)
    chances = stats.ttest_ind(ours[:, varies], theirs[:, varies], equal_var=False).pvalue
    numbers = {"agree": bool(np.min(chances) > FALSE_ALARM / len(chances))}
    return numbers | {
        name: {"mean": a.mean(0), "spread": a.std(0), "microseconds a step": duration}
        for name, (a, duration) in runs.items()
    }


def checked_fit(devices: dict[str, Any], steps: int) -> dict[str, Any]:
    """With particles, since that is the fit that a GPU might speed up."""
    ys, fits, seconds = series(VOLATILITY.truth, steps), [], {}
    for first, (name, device) in enumerate(devices.items()):
        with jax.default_device(device):
            began, key = time.perf_counter(), jax.random.key(first)
            fits.append(pj.fit(key, VOLATILITY.truth, ys, num_particles=2000, progress=False))
            seconds[name] = time.perf_counter() - began
    gaps = (as_array(fits[0].model) - as_array(fits[1].model)) / as_array(fits[0].standard_errors)
    agree = all(fit.converged for fit in fits) and bool(np.all(np.abs(gaps) < FITS_AGREE))
    return {"agree": agree, "gaps in standard errors": gaps, "seconds with compiling": seconds}


def timings() -> Iterator[tuple[str, int, int]]:
    """The jobs, particles and seeds to time, with those that matter most first."""
    for job in ("online_em", "a simulator", "recursive_ml"):
        yield from ((job, PARTICLES[0], seeds) for seeds in SEEDS)
        yield from ((job, size, 1) for size in PARTICLES[1:])
    yield from (("online_em", size, SEEDS[1]) for size in PARTICLES[1:])


def main() -> None:
    experiment = Experiment("gpu", __doc__, minutes="after which no further job starts (8)")
    deadline = time.monotonic() + 60 * float(experiment.arguments.minutes or 8)
    host, other = jax.devices("cpu")[0], jax.devices()[0]
    devices = {"CPU": host, "CPU again" if other == host else other.device_kind: other}
    numbers: dict[str, Any] = {"jax": jax.__version__, "checks": {}, "microseconds a step": {}}
    for job in list(JOBS)[: experiment.size(None, 1)]:
        numbers["checks"][job] = checked(devices, job, experiment.size(JOBS[job][2], 100))
    if not experiment.quick:
        numbers["checks"]["fit"] = checked_fit(devices, 1000)
    show(numbers["checks"])

    warnings.filterwarnings("ignore", "The run has")  # too few steps to estimate, enough to time
    timed = devices if other != host else {"CPU": host}
    figure, ax = panels(1, 1, width=6.5)
    for job, size, seeds in list(timings())[: experiment.size(None, 1)]:
        name = f"{job}, N = {size:,}, {seeds} seeds"
        if time.monotonic() > deadline:
            numbers.setdefault("left out", []).append(name)
            continue
        # A step of the other jobs takes about ten times as long.
        moves = experiment.size(MOVES, 0) // (1 if job == "online_em" else 10)
        steps = int(np.clip(moves // (size * seeds), LEAST_STEPS, 5000))
        row = {kind: replicated(a, job, size, seeds, steps)[1] for kind, a in timed.items()}
        numbers["microseconds a step"][name] = row = row | {"steps": steps}
        show({name: row})
        for colour, kind in enumerate(timed if job == "online_em" else ()):
            ax.loglog(size * seeds, row[kind], f"C{colour}o")
    ax.set(xlabel="particles × seeds", ylabel="microseconds an online-EM step")
    ax.legend(timed)
    show({"left out": numbers.get("left out", [])})
    experiment.save(numbers, figure)
    if failed := [job for job, check in numbers["checks"].items() if not check["agree"]]:
        sys.exit(f"The devices disagree on {', '.join(failed)}.")


if __name__ == "__main__":
    main()
