"""One pass of `recursive_ml`: its nats below the maximum, its error bars and its warm-up."""

import functools

import equinox as eqx
import jax
import numpy as np
from arch.data import nasdaq, sp500, wti
from common import Experiment, as_array, panels, show, time_in_turns
from exact import grid
from tqdm.auto import tqdm

import paris_jax as pj
from paris_jax.models import LinearGaussian, StochasticVolatility

CALM, PERSISTENT = StochasticVolatility(0.8, 0.1, 1), StochasticVolatility(0.975, 0.0256, 0.4)
FAR, ROUGH = StochasticVolatility(0.1, 0.01, 4), StochasticVolatility(0.5, 0.64, 1)
LINEAR = LinearGaussian(0.8, 0.5, 1)


@eqx.filter_jit
def run(start, key, ys) -> pj.Result:
    return pj.recursive_ml(start).run(key, ys)


def returns(prices, last=None) -> np.ndarray:
    values = 100 * np.diff(np.log(prices.dropna()))[-last if last else None :]
    return np.float32(values - values.mean())


def simulated(model, length, seed=0) -> np.ndarray:
    return np.asarray(pj.simulate(jax.random.key(seed), model, length)[1])


def gaps(experiment) -> dict:
    cases = {
        "10,000 steps of (.8, .1, 1)": (simulated(CALM, 10_000), FAR),
        "10,000 steps of (.975, .0256, .4)": (simulated(PERSISTENT, 10_000), ROUGH),
        "S&P 500": (returns(sp500.load()["Adj Close"]), ROUGH),
        "NASDAQ, last 2,000 days": (returns(nasdaq.load()["Adj Close"], 2000), ROUGH),
        "WTI crude, last 2,000 days": (returns(wti.load()["DCOILWTICO"], 2000), ROUGH),
    }
    numbers = {}
    for name, (ys, start) in tqdm(list(cases.items())[experiment.size(0, -1) :]):
        results = [run(start, jax.random.key(seed), ys) for seed in range(experiment.size(20, 2))]
        ends = np.array([as_array(result.averaged) for result in results])
        best = grid.volatility_maximum(np.median(ends, axis=0), ys, 121)[2]
        numbers[name] = {
            "nats": np.sort([best - grid.volatility(end, ys, 121).filter()[0] for end in ends]),
            "settled": sum(bool(result.settled) for result in results),
            "ok": sum(bool(result.status.ok) for result in results),
        }
    return numbers


def coverage(experiment) -> dict:
    length, numbers = experiment.size(8000, 2000), {}
    for truth, start in ((CALM, ROUGH), (LINEAR, LinearGaussian(0.3, 2, 2)))[
        : experiment.size(2, 1)
    ]:
        scores = []
        for seed in tqdm(range(1, experiment.size(101, 3))):
            result = run(start, jax.random.key(1000 + seed), simulated(truth, length, seed))
            miss = as_array(result.averaged) - as_array(truth)
            scores.append(miss / as_array(result.standard_errors))
        numbers[type(truth).__name__] = {
            "covered": np.mean(np.abs(scores) < 1.96, axis=0),
            "mean miss, in standard errors": np.mean(scores, axis=0),
            "its standard deviation": np.std(scores, axis=0),
        }
    return numbers


def many_passes(experiment) -> dict:
    """Where plain EM ends up on the S&P 500, with and without resampling at every step."""
    ys, numbers = returns(sp500.load()["Adj Close"], experiment.size(None, 200)), {}
    best = grid.volatility_maximum(as_array(PERSISTENT), ys, 121)[2]
    for threshold in (1.0, 0.5)[: experiment.size(2, 1)]:
        em = pj.online_em(ROUGH, pj.PaRIS(ess_threshold=threshold), record_every=len(ys))
        end = as_array(em.run(jax.random.key(0), ys, passes=experiment.size(200, 2)).averaged)
        gap = best - grid.volatility(end, ys, 121).filter()[0]
        numbers[f"ess_threshold={threshold}"] = {"estimate": end, "nats": gap}
    return numbers


def warm_up(experiment) -> dict:
    """In steps after the warm-up. The longest replay comes with observation 2,048."""
    ys, estimator = simulated(CALM, 4098), pj.recursive_ml(ROUGH)

    def feed(start, part, estimator=estimator):
        return pj.stream(estimator, start, [part], progress=False).state

    before = feed(jax.random.key(0), ys[:2048])
    calls = {
        "first 2,049": functools.partial(feed, jax.random.key(0), ys[:2049]),
        "slowest step": functools.partial(feed, before, ys[2048:2049]),
        "next 2,049": functools.partial(feed, feed(before, ys[2048:2049]), ys[2049:]),
    }
    for name, accelerate in (("online_em", False), ("accelerated", True)):
        em = pj.online_em(ROUGH, accelerate=accelerate)
        calls[name] = functools.partial(feed, feed(jax.random.key(0), ys[:2049], em), ys[2049:], em)
    seconds = time_in_turns(calls, experiment.size(5, 1))
    step = seconds["next 2,049"] / 2049
    return {
        "a later step of online_em": seconds["online_em"] / 2049 / step,
        "the same, accelerated": seconds["accelerated"] / 2049 / step,
        "extra steps": seconds["first 2,049"] / step - 2049,
        "slowest step": seconds["slowest step"] / step,
        "slowest step, seconds": seconds["slowest step"],
    }


def main() -> None:
    experiment = Experiment("one_pass", __doc__, only="gaps, coverage, many_passes or warm_up")
    parts = [
        p
        for p in (gaps, coverage, many_passes, warm_up)
        if experiment.arguments.only in (None, p.__name__)
    ]
    numbers = {part.__name__: part(experiment) for part in parts}
    figure, ax = panels(1, 1, width=7)
    if cases := numbers.get("gaps"):
        ax.boxplot(
            [case["nats"] for case in cases.values()],
            tick_labels=list(cases),
            orientation="horizontal",
        )
    ax.set(xlabel="nats below the maximum")
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
