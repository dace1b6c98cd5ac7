"""The time of a whole online-EM step, beside the peers', on whatever device JAX chooses.

The model is stochastic volatility (.8, .1, 1), with two backward draws, in float32. All that is
compared is timed in turns, without compilation.
"""

import functools
import importlib.util
import platform
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import by_hand
import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, panels, show, time_in_turns
from exact import textbook
from paper import paper_paris
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

import paris_jax as pj
from paris_jax.distributions import MultivariateNormal

MODEL = pj.models.StochasticVolatility(0.8, 0.1, 1.0)
SMOOTHERS = {
    "accept-reject": pj.PaRIS,
    "Metropolis": functools.partial(pj.PaRIS, backward=pj.Metropolis()),
    "quasi-random": functools.partial(pj.PaRIS, quasi_random=True),
    "path space": pj.PathSpace,
    "FFBSm": pj.FFBSm,
}
BASELINE_RUNS = [(500, 4000), (5000, 400)]  # particles and steps


class Job(NamedTuple):
    call: Any
    num_steps: int


def compiled(function: Any, key: jax.Array, ys: jax.Array, options: dict | None = None) -> Job:
    program = jax.jit(function).lower(key, ys).compile(options)
    return Job(functools.partial(program, key, ys), len(ys) * key.size)


def series(length: int, model: Any = MODEL) -> jax.Array:
    return pj.simulate(jax.random.key(0), model, length)[1]


def online_em(
    smoother: Any, ys: jax.Array, start: Any = MODEL, runs: int = 0, **options: Any
) -> Job:
    run, key = pj.online_em(start, smoother, **options).run, jax.random.key(1)
    if runs:
        return compiled(jax.vmap(run, in_axes=(0, None)), jax.random.split(key, runs), ys)
    return compiled(run, key, ys)


def one_by_one(smoother: Any, ys: jax.Array, runs: int) -> Job:
    run, keys = (
        jax.jit(pj.online_em(MODEL, smoother).run),
        jax.random.split(jax.random.key(1), runs),
    )
    return Job(lambda: [jax.block_until_ready(run(key, ys)) for key in keys], len(ys) * runs)


def smcx_log_likelihood(size: int, key: jax.Array, ys: jax.Array) -> jax.Array:
    """A bare bootstrap filter that resamples at every step and keeps no history."""
    import smcx

    return smcx.bootstrap_filter(
        key,
        lambda key, n: (0.1 / 0.36) ** 0.5 * jax.random.normal(key, (n, 1)),
        lambda key, x: 0.8 * x + 0.1**0.5 * jax.random.normal(key, (1,)),
        lambda y, x: jax.scipy.stats.norm.logpdf(y[0], 0, jnp.exp(x[0] / 2)),
        ys[:, None],
        size,
        resampling_threshold=1.0,
        store_history=False,
    ).marginal_loglik


def vectorised_c(ys: jax.Array, folder: str) -> Job:
    """The series is long, so that starting the program counts for little."""
    program, source = f"{folder}/online_em", Path(__file__).with_name("online_em.c")
    flags = "-O3", "-march=native", "-ffast-math", "-fopenmp-simd"
    subprocess.run(["cc", *flags, source, "-o", program, "-lm"], check=True)
    options = {"input": np.asarray(ys).tobytes(), "check": True, "capture_output": True}
    return Job(lambda: subprocess.run([program, "500"], **options).returncode, len(ys))


def microseconds(jobs: dict[str, Job], rounds: int) -> dict[str, float]:
    seconds = time_in_turns({name: job.call for name, job in jobs.items()}, rounds)
    return {name: 1e6 * seconds[name] / job.num_steps for name, job in jobs.items()}


def main_comparison(experiment: Experiment, sizes: list[int]) -> dict[str, float]:
    jobs = {}
    for size in sizes:
        ys = series(experiment.size(max(2_000_000 // size, 100), 100))
        for name, smoother in SMOOTHERS.items():
            if name != "FFBSm" or size <= 1500:
                jobs[f"{name}, N = {size}"] = online_em(
                    smoother(size), ys[:200] if name == "FFBSm" else ys
                )
    ys = series(experiment.size(4000, 100))
    if not experiment.quick:
        for name in ("accept-reject", "Metropolis"):
            # The cost of accept-reject depends on the data, so both see the same series.
            smoother = SMOOTHERS[name](500)
            jobs[f"{name}, a run of 20"] = online_em(smoother, ys[:400], runs=20)
            jobs[f"{name}, a run alone"] = one_by_one(smoother, ys[:400], runs=20)
        many = jax.vmap(by_hand.run, (0, None)), jax.random.split(jax.random.key(1), 20)
        jobs["by hand, N = 500"] = compiled(by_hand.run, jax.random.key(1), ys)
        jobs["by hand, a run of 20"] = compiled(*many, ys[:400])
        wide = {"xla_cpu_prefer_vector_width": 512}
        run = pj.online_em(MODEL, SMOOTHERS["Metropolis"](500)).run
        jobs["Metropolis, wide vectors"] = compiled(run, jax.random.key(1), ys, wide)
        for size, steps in BASELINE_RUNS:
            jobs[f"the paper's settings, N = {size}"] = online_em(paper_paris(size, 2), ys[:steps])
        jobs["accept-reject, N = 500, multinomial"] = online_em(
            pj.PaRIS(500, resampling="multinomial"), ys
        )
    if importlib.util.find_spec("smcx"):
        theirs = functools.partial(smcx_log_likelihood, 500)
        jobs["smcx bootstrap filter, N = 500"] = compiled(theirs, jax.random.key(1), ys)
    if program := experiment.arguments.baseline:
        for size, steps in BASELINE_RUNS:
            command = [program, str(size), str(steps)]
            call = functools.partial(subprocess.run, command, check=True, capture_output=True)
            jobs[f"baseline, N = {size}"] = Job(lambda call=call: call().returncode, steps)
    with tempfile.TemporaryDirectory() as folder:
        if shutil.which("cc"):
            jobs["vectorised C, N = 500"] = vectorised_c(series(40_000), folder)
        times = microseconds(jobs, experiment.size(11, 1))
    return times


def vector_model(size: int) -> Any:
    identity = np.eye(size)
    return pj.models.VectorLinearGaussian(0.9 * identity, 0.1 * identity, identity, identity)


class OwnVectorModel(pj.StateSpaceModel):
    """The same model as a user would write it, with `@` and `solve`."""

    A: jax.Array = pj.real()
    Q: jax.Array = pj.covariance()
    R: jax.Array = pj.covariance()

    def initial(self, u: None) -> Any:
        return MultivariateNormal(jnp.zeros(len(self.A)), self.Q)

    def transition(self, x: jax.Array, u: None) -> Any:
        return MultivariateNormal(self.A @ x, self.Q)

    def emission(self, x: jax.Array, u: None) -> Any:
        return MultivariateNormal(x, self.R)

    def statistics(self, x_prev: jax.Array, x: jax.Array, y: jax.Array, u: None) -> Any:
        pairs = (x_prev, x_prev), (x_prev, x), (x, x), (y - x, y - x)
        return [jnp.outer(*pair) for pair in pairs]

    def maximize(self, statistics: Any) -> "OwnVectorModel":
        before, across, after, noise = statistics
        A = jnp.linalg.solve(before, across).T
        Q = after - A @ across
        return OwnVectorModel(A, (Q + Q.T) / 2, noise)


def other_steps() -> dict[str, float]:
    """The time of each over that of online EM on the scalar model, with the Metropolis kernel."""
    smoother, key = SMOOTHERS["Metropolis"](500), jax.random.key(1)
    two, five, ys = vector_model(2), vector_model(5), series(4000)
    vectors = series(500, five)

    ascent = pj.recursive_ml(five, smoother, frozen="C")
    feed, later = functools.partial(pj.stream, ascent, progress=False), series(1000, five)
    warm = feed(key, [series(2049, five)]).state
    scalar = jax.jit(pj.recursive_ml(MODEL).run)
    long = series(20_000)
    live = pj.online_em(MODEL, smoother)
    first, readings = live.init(key, ys[0]), ys[1:1001].tolist()

    def step_by_step(reads: bool = False) -> pj.State:
        state = first
        for y in readings:
            state = live.step(state, y)[0]
            if reads:
                float(state.model.phi)
        return state

    @jax.jit
    def bare_step(state: tuple, key: jax.Array, y: float) -> tuple:
        keys = jax.random.split(key)
        return by_hand.step(state, (y, by_hand.noise(keys[0])))[0], keys[1]

    def bare_steps() -> tuple:
        carry = by_hand.start(key), key
        for y in readings:
            carry = bare_step(*carry, y)
            np.asarray(carry[0][0])  # as `step` reads the status
        return carry

    jobs = {
        "unit": online_em(smoother, ys),
        "online EM, 2 dimensions": online_em(smoother, series(1000, two), two, frozen="C"),
        "online EM, 5 dimensions": online_em(smoother, vectors, five, frozen="C"),
        "the same, a user's model": online_em(
            pj.PaRIS(500), vectors, OwnVectorModel(five.A, five.Q, five.R)
        ),
        "recursive_ml, 5 dimensions": Job(lambda: feed(warm, [later]), len(later)),
        "recursive_ml, its defaults": Job(lambda: scalar(key, long), len(long)),
        "step from a Python loop": Job(step_by_step, len(readings)),
        "the same, reading the estimate": Job(lambda: step_by_step(True), len(readings)),
        "a step by hand from a Python loop": Job(bare_steps, len(readings)),
        "one of 20 runs in replicate": Job(lambda: pj.replicate(live.run, key, ys, 20), 20 * 4000),
    }
    times = microseconds(jobs, 11)
    return {name: time / times["unit"] for name, time in times.items() if name != "unit"}


def hard_cases() -> dict[str, dict[str, float]]:
    """The time of a step over that with every draw made from all N probabilities."""
    persistent = pj.models.StochasticVolatility(0.975, 0.0256, 0.4)
    vector = vector_model(5)
    cases = {
        "the benchmark's model": (MODEL, series(300), 2),
        "phi = .975, four draws": (persistent, series(300, persistent), 4),
        "five dimensions": (vector, series(300, vector), 2),
        "start (.1, .01, 4)": (pj.models.StochasticVolatility(0.1, 0.01, 4), series(300), 2),
        "an outlier of 1e6": (MODEL, series(300).at[100].set(1e6), 2),
    }
    kernels = {
        "accept-reject": pj.AcceptReject(),
        "Metropolis": pj.Metropolis(),
        "exact": pj.AcceptReject(0),
    }
    numbers = {}
    for title, (start, ys, draws) in cases.items():
        jobs = {
            name: online_em(pj.PaRIS(500, draws, backward=kernel), ys, start)
            for name, kernel in kernels.items()
        }
        times = microseconds(jobs, 5)
        numbers[title] = {
            name: times[name] / times["exact"] for name in ("accept-reject", "Metropolis")
        }
    return numbers


def exact_fits() -> dict[str, float]:
    """The time of a second `fit` of 10,000 steps over statsmodels', both with standard errors."""

    def ratio(make: Any) -> float:
        start, theirs, _ = make(ys := textbook.simulated(make, 10_000))
        calls = {
            "ours": lambda: pj.fit(jax.random.key(0), start, ys, progress=False).converged,
            "theirs": lambda: theirs.fit(disp=False).bse,
        }
        seconds = time_in_turns(calls, 3)
        return seconds["ours"] / seconds["theirs"]

    return {make.__name__: ratio(make) for make in textbook.TRUTHS}


def many_series() -> dict[str, float]:
    """The same for two factors behind 40 series, which is 122 parameters and 300 steps."""
    rng, key = np.random.default_rng(0), jax.random.key(0)
    truth = textbook.Factors(
        rng.normal(size=(40, 2)), rng.uniform(0.5, 2, 40), np.array([0.8, 0.3])
    )
    ys = np.asarray(series(300, truth), float)
    start = textbook.Factors(0.1 * rng.normal(size=(40, 2)), ys.var(0), np.array([0.6, 0.2]))
    pj.fit(key, start, ys, progress=False)
    began = time.perf_counter()
    ours, between = pj.fit(key, start, ys, progress=False), time.perf_counter()
    theirs = DynamicFactor(ys, k_factors=2, factor_order=1).fit(disp=False)
    ratio = (between - began) / (time.perf_counter() - between)
    return {"ratio": ratio, "nats above theirs": ours.log_likelihood - theirs.llf}


def memory_ratios() -> dict[str, Any]:
    """Of the compiled program's scratch and results, at ten times the particles and the steps."""

    def size(estimator: Any, smoother: Any, particles: int, steps: int) -> int:
        run = estimator(MODEL, smoother(particles), record_every=steps // 10).run
        ys = jax.ShapeDtypeStruct((steps,), np.float32)
        memory = jax.jit(run).lower(jax.random.key(0), ys).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    cases = {name: (pj.online_em, smoother) for name, smoother in SMOOTHERS.items()}
    cases["recursive_ml, quasi-random"] = pj.recursive_ml, SMOOTHERS["quasi-random"]
    numbers = {}
    for name, case in cases.items():
        usual, wide, long = (size(*case, *a) for a in ((500, 10**5), (5000, 10**5), (500, 10**6)))
        numbers[name] = {"kB": usual / 1000, "10 N": wide / usual, "10 T": long / usual}
    usual, wide = (size(pj.online_em, pj.PaRIS, count, 10**5) for count in (5000, 50_000))
    return numbers | {"accept-reject, N = 50,000 ÷ 5,000": wide / usual}


def trials_for_each_draw() -> dict[str, float]:
    """What plain accept-reject would need, with no cap and no lanes: a median over 200 steps."""
    rng, (phi, sigma2, _) = np.random.default_rng(0), map(float, jax.tree.leaves(MODEL))
    spread = (sigma2 / (1 - phi**2)) ** 0.5  # the filter's is near this stationary one

    def mean_trials(size: int) -> float:
        return np.mean(spread / sigma2**0.5 * np.exp(rng.normal(size=size) ** 2 / 2))

    return {f"N = {n}": np.median([mean_trials(n) for _ in range(200)]) for n in (5000, 50_000)}


RATIOS = [
    ("accept-reject, N = 500", "baseline, N = 500"),
    ("accept-reject, N = 5000", "baseline, N = 5000"),
    ("the paper's settings, N = 500", "baseline, N = 500"),
    ("the paper's settings, N = 5000", "baseline, N = 5000"),
    ("the paper's settings, N = 500", "accept-reject, N = 500"),
    ("Metropolis, N = 500", "baseline, N = 500"),
    ("Metropolis, N = 500", "smcx bootstrap filter, N = 500"),
    ("accept-reject, N = 500", "smcx bootstrap filter, N = 500"),
    ("Metropolis, N = 500", "vectorised C, N = 500"),
    ("accept-reject, N = 500", "vectorised C, N = 500"),
    ("by hand, N = 500", "vectorised C, N = 500"),
    ("by hand, a run of 20", "by hand, N = 500"),
    ("Metropolis, wide vectors", "Metropolis, N = 500"),
    ("quasi-random, N = 500", "Metropolis, N = 500"),
    ("quasi-random, N = 50000", "quasi-random, N = 5000"),
    ("Metropolis, N = 500", "accept-reject, N = 500"),
    ("FFBSm, N = 500", "accept-reject, N = 500"),
    ("accept-reject, N = 500, multinomial", "accept-reject, N = 500"),
    ("accept-reject, N = 50000", "accept-reject, N = 5000"),
    ("Metropolis, N = 50000", "Metropolis, N = 5000"),
    ("accept-reject, a run of 20", "accept-reject, a run alone"),
    ("Metropolis, a run of 20", "Metropolis, a run alone"),
]


def main() -> None:
    parts = {
        part.__name__: part
        for part in (
            other_steps,
            hard_cases,
            exact_fits,
            many_series,
            memory_ratios,
            trials_for_each_draw,
        )
    }
    experiment = Experiment(
        "benchmark",
        __doc__,
        baseline="another implementation to time, called as PROGRAM PARTICLES STEPS",
        only=f"some of: speed, {', '.join(parts)}",
    )
    wanted = experiment.arguments.only or " ".join(["speed", *experiment.size(parts, [])])
    sizes = experiment.size([150, 500, 5000, 50_000], [500])
    times = main_comparison(experiment, sizes) if "speed" in wanted else {}
    numbers = {
        "jax": jax.__version__,
        "device": f"{jax.devices()[0].device_kind}, {platform.machine()}",
        "microseconds a step": times,
        "ratios": {
            f"{a} ÷ {b}": times[a] / times[b] for a, b in RATIOS if a in times and b in times
        },
    }
    show(numbers)
    for name in (name for name in parts if name in wanted):
        numbers[name] = parts[name]()
        show({name: numbers[name]})

    figure, ax = panels(1, 1, width=6.5, height=4.2)
    for name in SMOOTHERS:
        timed = [size for size in sizes if f"{name}, N = {size}" in times]
        ax.loglog(timed, [times[f"{name}, N = {size}"] for size in timed], "o-", label=name)
    ax.set(xlabel="particles", ylabel="microseconds an online-EM step")
    ax.legend()
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
