"""One pass: its nats below the maximum, its error bars, its alarms and its cost."""

import functools
import warnings

import jax
import numpy as np
from common import Experiment, as_array, panels, show
from exact import grid, streams
from exact.textbook import numbers as entries
from tqdm.auto import tqdm

import paris_jax as pj

ROUGH = pj.models.StochasticVolatility(0.5, 0.64, 1)
PERSISTENT = pj.models.StochasticVolatility(0.975, 0.0256, 0.4)


def run(estimator, stream, seed=0) -> pj.Result:
    """Through `pj.stream`, whose one program serves every length."""
    inputs = None if stream.inputs is None else [stream.inputs]
    return pj.stream(estimator, jax.random.key(seed), [stream.ys], inputs=inputs, progress=False)


def simulated(experiment) -> dict:
    make = functools.partial(streams.simulated, length=experiment.size(10_000, 300))

    def edited(seed, change):
        return streams.edited(make(seed), change)

    cases = {
        "ordinary": make(0),
        "a covariate from step 6,000": make(1, covariate_from=6000),
        "a covariate near 30": make(2, level=30),
        "units 1,000 times too small": edited(3, lambda ys, t: 1e3 * ys),
        "no data before step 3,000": edited(4, lambda ys, t: np.where(t < 3000, np.nan, ys)),
        "precise observations": make(5, obs_var=0.01),
        "a sensor stuck for 300 steps": edited(6, lambda ys, t: (ys + 20) * (t >= 300)),
        "an outlier at step 100": edited(7, lambda ys, t: ys + 150 * (t == 100)),
        "a level that shifts at step 5,000": edited(8, lambda ys, t: ys + 3 * (t >= 5000)),
    }
    start = cases["ordinary"].start
    estimators = {"exact": pj.recursive_ml(start, pj.Exact())}
    if not experiment.quick:
        particles = pj.PaRIS(proposal="adaptive", quasi_random=True)
        estimators["particles"] = pj.recursive_ml(start, particles)
        estimators["EM, exact"] = pj.online_em(start, pj.Exact(), accelerate=True)
    return {
        name: outcomes(stream, {key: run(one, stream) for key, one in estimators.items()})
        for name, stream in tqdm(list(cases.items())[: experiment.size(None, 1)])
    }


def real(experiment) -> dict:
    """Regressions by `Exact`, and returns by the default particles."""
    found = {}
    for name, make in tqdm(list(streams.REAL.items())[: experiment.size(None, 0)]):
        if (stream := make()).inputs is None:
            estimator, seeds = pj.recursive_ml(stream.start), range(20 if "S&P" in name else 3)
        else:
            estimator, seeds = pj.recursive_ml(stream.start, pj.Exact()), [0]
        found[name] = outcomes(stream, {seed: run(estimator, stream, seed) for seed in seeds})
    return found


def outcomes(stream, results: dict) -> dict:
    best = stream.maximum(next(iter(results.values())).averaged)
    return {
        "runs": list(results),
        "nats": [best - stream.log_likelihood_of(a.averaged) for a in results.values()],
        "settled": [bool(a.settled) for a in results.values()],
        "changed at": [int(a.changed_at) for a in results.values()],
    }


def coverage(experiment) -> dict:
    """With a covariate that starts halfway."""
    start, found = streams.simulated(0, 9).start, {}
    length, seeds = experiment.size((6000, range(100)), (300, range(2)))
    for name, estimator in {
        "recursive_ml": pj.recursive_ml(start, pj.Exact()),
        "online_em": pj.online_em(start, pj.Exact(), accelerate=True),
    }.items():
        results = [run(estimator, streams.simulated(s, length, length // 2)) for s in tqdm(seeds)]
        misses = [entries(a.averaged) - entries(streams.TRUTH) for a in results]
        scores = np.array(misses) / [entries(a.standard_errors) for a in results]
        found[name] = {
            "covered": np.mean(np.abs(scores) < 1.96, axis=0),
            "settled": sum(bool(a.settled) for a in results),
        }
    return found


def alarms(experiment) -> dict:
    """Where nothing changes, and how far off a change at a random step is placed."""
    length, count = experiment.size((20_000, 100), (300, 2))
    start, rng = streams.simulated(0, 9).start, np.random.default_rng(0)
    exact = pj.recursive_ml(start, pj.Exact())

    def changed_at(change, count=count) -> np.ndarray:
        made = (streams.simulated(seed, length) for seed in tqdm(range(count)))
        return np.array([run(exact, change(k, a)).changed_at for k, a in enumerate(made)])

    def added(term):
        return lambda k, a: a._replace(ys=a.ys + term(k, np.arange(length), a.inputs[:, 1]))

    places = rng.integers(length // 20, length - length // 10, count)
    found = {
        "Gaussian": changed_at(lambda k, a: a),
        "t(3) noise": changed_at(added(lambda k, t, u: 2 * rng.standard_t(3, length))),
        "an outlier": changed_at(added(lambda k, t, u: 150 * (t == places[k]))),
    }
    if not experiment.quick:
        particles, truth = pj.recursive_ml(ROUGH), pj.models.StochasticVolatility(0.95, 0.05, 1)
        keys = jax.random.split(jax.random.key(0), count)
        each = (particles.run(a, pj.simulate(a, truth, length)[1]) for a in tqdm(keys))
        found["particles"] = np.array([a.changed_at for a in each])
    numbers = {f"false alarms, {name}": np.sum(a >= 0) for name, a in found.items()}
    for name, term in {
        "a level that rises by 3": lambda k, t, u: 3 * (t >= places[k]),
        "a gain that halves": lambda k, t, u: 0.75 * u * (t >= places[k]),
    }.items():
        at = changed_at(added(term), few := max(count // 2, 1))
        misses = np.abs(at - places[:few])[at >= 0]
        numbers[name] = {"runs": few, "found": len(misses), "most steps off": misses.max(initial=0)}
    return numbers


def many_passes(experiment) -> dict:
    """Where plain EM ends up on the S&P 500, by how it resamples."""
    ys, numbers = streams.REAL["S&P 500"]().ys[: experiment.size(None, 200)], {}
    best = grid.volatility_maximum(as_array(PERSISTENT), ys, 121)[2]
    smoothers = {"default": None, "PaRIS()": pj.PaRIS(), "0.5": pj.PaRIS(ess_threshold=0.5)}
    for name, smoother in list(smoothers.items())[: experiment.size(3, 1)]:
        em = pj.online_em(ROUGH, smoother, record_every=len(ys))
        end = as_array(em.run(jax.random.key(0), ys, passes=experiment.size(200, 2)).averaged)
        gap = best - grid.volatility(end, ys, 121).filter()[0]
        numbers[name] = {"estimate": end, "nats": gap}
    return numbers


def cost(experiment) -> dict:
    """In sweeps: the steps that are filtered, over those of the stream."""
    estimator, found = pj.recursive_ml(streams.simulated(0, 9).start, pj.Exact()), {}

    def sweeps(state):
        return 1 + state.internals.renewal.work / state.status.steps

    for length in experiment.size((20_000, 200_000), (300,)):
        found[f"{length:,} steps"] = sweeps(run(estimator, streams.simulated(0, length)).state)
    ys = pj.simulate(jax.random.key(0), PERSISTENT, experiment.size(20_000, 100))[1]
    seeds = pj.replicate(pj.recursive_ml(ROUGH).run, jax.random.key(0), ys, experiment.size(20, 2))
    return found | {"each seed, with particles": sweeps(seeds.state)}


def main() -> None:
    parts = simulated, real, coverage, alarms, many_passes, cost
    experiment = Experiment("one_pass", __doc__, only=", ".join(part.__name__ for part in parts))
    warnings.simplefilter("ignore")  # the outcomes say the same
    wanted = [
        part for part in parts if part.__name__ in (experiment.arguments.only or part.__name__)
    ]
    numbers = {part.__name__: part(experiment) for part in wanted}
    figure, ax = panels(1, 1, width=7)
    for name, case in (numbers.get("simulated", {}) | numbers.get("real", {})).items():
        ax.semilogx(np.maximum(case["nats"], 0.01), [name] * len(case["nats"]), "o")
    ax.set(xlabel="nats below the maximum")
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
