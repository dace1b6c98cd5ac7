"""Log-likelihood against seconds on the Dacca cholera model (King and others 2008), beside pypomp.

It needs `pip install pypomp`, which also holds the data. Both begin at one rough start, compiling
counts, and one filter scores all estimates. States are clipped at zero, with no penalty.
"""

import importlib
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pypomp
from common import Experiment, panels

import paris_jax as pj
from paris_jax.distributions import Normal, Simulator

THEIRS = importlib.import_module("pypomp.models.dacca")
STEPS, DT, MORTALITY = 20, 1 / 240, 0.02
# pypomp's names for our coordinates, in order. Ours of the last five are logarithms.
NAMES = [f"{name}{k}" for name in ("bs", "omegas") for k in range(1, 7)]
NAMES += ["beta_trend", "gamma", "epsilon", "m", "sigma", "tau"]


class Cholera(pj.StateSpaceModel):
    """The state holds the susceptible, the infected, three stages of immunity, and deaths."""

    log_contact: jax.Array
    log_reservoir: jax.Array
    percent_trend: float
    recovery: float = pj.positive()
    waning: float = pj.positive()
    fatality: float = pj.positive()
    noise: float = pj.positive()
    reporting_noise: float = pj.positive()

    def initial(self, u):
        shares = np.array([THEIRS.theta[f"{name}_0"] for name in ("S", "I", "R1", "R2", "R3")])
        return self.transition(jnp.append(shares / shares.sum() * u[0, 2], 0), u)

    def transition(self, x, u):
        def step(x, given):
            (years, growth, people, *_), season, z = given[0], given[0][3:], given[1]
            contact = jnp.exp(self.percent_trend * years / 100 + season @ self.log_contact)
            contact += self.noise * z / DT**0.5
            force = jnp.exp(season @ self.log_reservoir) + contact * x[1] / people
            onward = x[:5] * jnp.array([force, self.recovery, *[3 * self.waning] * 3])
            change = jnp.roll(onward, 1) - onward - MORTALITY * x[:5]
            deaths, births = self.fatality * x[1], growth + MORTALITY * people
            change = jnp.append(change + jnp.array([births, -deaths, 0, 0, 0]), deaths)
            return jnp.maximum(x + DT * change, 0), None

        def month(key):
            return jax.lax.scan(step, x.at[5].set(0), (u, jax.random.normal(key, (STEPS,))))[0]

        return Simulator(month)

    def emission(self, x, u):
        return Normal(x[5], self.reporting_noise * x[5] + 1)


START = Cholera(np.array([0.0, 4, 0, 4, 4, 4]), np.full(6, -5.0), -0.5, 25.0, 15.0, 0.1, 3.0, 0.3)
YS = THEIRS.ys["deaths"].to_numpy()
TIMES = 1891 + DT * np.arange(STEPS * len(YS)).reshape(-1, STEPS)
INPUTS = np.stack([np.interp(TIMES, a.index, a) for _, a in THEIRS.covars.items()], axis=-1)


def point_of(theta) -> np.ndarray:
    values = np.array([theta[name] for name in NAMES], float)
    return np.r_[values[:12], 100 * values[12], np.log(values[13:])]


def ours(key, max_sweeps) -> list[tuple[float, np.ndarray]]:
    """At each moment, the point that an interrupt would return."""
    course, began, ended = [], time.perf_counter(), threading.Event()

    class Watched(pj.IteratedFiltering):
        def maximize(self, problem):
            def watch():
                while not ended.wait(0.25):
                    course.append((time.perf_counter() - began, problem.progress.estimate))

            threading.Thread(target=watch, daemon=True).start()
            return super().maximize(problem)

    fit = pj.fit(key, START, YS, inputs=INPUTS, method=Watched(), max_sweeps=max_sweeps)
    ended.set()
    print(fit)
    course.append((time.perf_counter() - began, np.asarray(pj.unconstrain(fit.model)[0])))
    return [(seconds, point) for seconds, point in course if point is not None]


def theirs(key, passes: int, first_passes: int, steps: int) -> dict[str, list]:
    """Iterated filtering alone; and gradient steps after its first passes, as its authors do."""

    def dmeas(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.norm.logpdf(Y_["deaths"], X_["Mn"], theta_["tau"] * X_["Mn"] + 1)

    def timed(theta, since, call):
        """Its iterations are spread evenly over the time after compiling."""
        began, compiling[:] = time.perf_counter(), []
        model = pypomp.Pomp(
            rinit=THEIRS._rinit,
            rproc=THEIRS._rproc,
            dmeas=dmeas,
            ys=THEIRS.ys,
            t0=1891.0,
            nstep=STEPS,
            accumvars=THEIRS.accumvars,
            theta=pypomp.PompParameters(THEIRS.theta | dict(theta)),
            covars=THEIRS.covars,
            statenames=THEIRS.statenames,
            par_trans=pypomp.ParTrans(to_est=THEIRS._to_est, from_est=THEIRS._from_est),
        )
        call(model)
        rows = [row for _, row in model.traces()[NAMES].iterrows()]
        times = np.linspace(sum(compiling), time.perf_counter() - began, len(rows))
        return list(zip(since + times, rows, strict=True))

    def each(size):
        return dict.fromkeys(THEIRS.theta, 0.0) | dict.fromkeys(NAMES, size)

    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    start = np.r_[START.log_contact, START.log_reservoir, -0.005, jax.tree.leaves(START)[3:]]
    walk = pypomp.RWSigma(each(0.02)).geometric_cooling(0.5)
    alone = timed(zip(NAMES, start, strict=True), 0, lambda m: m.mif(1000, passes, walk, key=key))
    since, theta = alone[first_passes]
    rates = pypomp.LearningRate(each(0.05)).cosine_decay(0.05, steps)
    later = timed(
        theta, since, lambda m: m.train(500, steps, rates, key=key, optimizer=pypomp.Adam())
    )
    courses = {"pypomp, IF2": alone, "pypomp, IF2 and gradients": alone[:first_passes] + later}
    return {name: [(t, point_of(row)) for t, row in rows] for name, rows in courses.items()}


def main() -> None:
    experiment, key = Experiment("cholera", __doc__), jax.random.key(0)
    warnings.simplefilter("ignore", pj.StatusWarning)
    courses = {"paris_jax": ours(key, experiment.size(None, 40))}
    courses |= theirs(key, *experiment.size((200, 40, 100), (2, 1, 1)))
    start, rebuild = pj.unconstrain(START)

    @jax.jit
    def score(point):
        smoother = pj.PathSpace(experiment.size(10_000, 100))
        return pj.log_likelihood(key, rebuild(point), YS, smoother, inputs=INPUTS)

    def at(course, budget):
        points = [start, *(point for seconds, point in course if seconds <= budget)]
        return float(score(np.float32(points[-1])))

    budgets = [5, 7, 10, 15, 20, 30, 45, 60, 90, 120, 180]
    numbers = {name: [at(course, b) for b in budgets] for name, course in courses.items()}
    published = float(score(np.float32(point_of(THEIRS.theta))))
    figure, ax = panels(1, 1, width=6.5, height=3.8)
    for name, values in numbers.items():
        ax.semilogx(budgets, values, "o-", label=name)
    ax.axhline(published, color="black", linestyle="--", linewidth=1, label="published estimate")
    ax.set(xlabel="seconds", ylabel="log-likelihood", ylim=(published - 150, published + 15))
    ax.set_xticks(budgets, map(str, budgets))
    ax.minorticks_off()
    ax.legend()
    ends = {name: course[-1][0] for name, course in courses.items()}
    numbers |= {"seconds": budgets, "published": published, "seconds to the end": ends}
    print(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
