"""The time and memory of `fit` on a longer record and with more parameters, and of a bootstrap."""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, panels, show, time_in_turns
from exact import textbook

import paris_jax as pj
from paris_jax.distributions import Normal


class Spring(pj.StateSpaceModel):
    """A spring that softens, pushed by several forces, each with a gain of its own."""

    gains: jax.Array
    stiffness: float = pj.positive()
    q: float = pj.positive()
    r: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.zeros(2), 0.01)

    def transition(self, x, u):
        speed = 0.8 * x[1] + u @ self.gains - self.stiffness * jnp.tanh(x[0])
        return Normal(jnp.array([x[0] + speed, speed]), self.q)

    def emission(self, x, u):
        return Normal(x[0], self.r)


def cost(length: int, num_parameters: int) -> dict:
    """In a process of its own, so that the peak of its memory is this fit's."""
    count, key = num_parameters - 3, jax.random.key(0)
    forces = 0.1 * np.random.default_rng(0).normal(size=(length, count)) / count**0.5
    ys = pj.simulate(key, Spring(np.ones(count), 0.2, 2e-3, 1e-3), length, inputs=forces)[1]
    start, seconds = Spring(np.full(count, 0.3), 0.5, 0.03, 0.03), []
    for _ in range(2):
        began = time.process_time()
        found = pj.fit(key, start, ys, inputs=forces, progress=False)
        seconds.append(time.process_time() - began)
    return {
        "seconds of CPU, first and second call": seconds,
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "sweeps": found.num_sweeps,
        "converged": found.converged,
    }


def bootstrap(num_series: int) -> dict:
    rng, start = np.random.default_rng(0), textbook.LocalLevel(1, 1)
    many = rng.normal(0, 0.5, (num_series, 100)).cumsum(1) + rng.normal(size=(num_series, 100))
    ours = jax.jit(jax.vmap(lambda ys: pj.fit(jax.random.key(0), start, ys, smoother=pj.Exact())))

    def theirs() -> list[float]:
        return [textbook.local_level(ys).theirs.fit(disp=False).llf for ys in many]

    seconds = time_in_turns({"ours": lambda: ours(many), "theirs": theirs}, rounds=3)
    return {
        "time over statsmodels'": seconds["ours"] / seconds["theirs"],
        "most nats below it": np.max(np.array(theirs()) - ours(many).log_likelihood),
    }


def main() -> None:
    experiment = Experiment("fit_costs", __doc__)
    warnings.simplefilter("ignore")
    sizes = experiment.size([(10_000, 6), (100_000, 6), (10_000, 60)], [(300, 4)])
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        costs = {f"{a:,} steps, {b} parameters": pool.submit(cost, a, b).result() for a, b in sizes}
    show(numbers := costs | {"bootstrap": bootstrap(experiment.size(200, 3))})
    figure, ax = panels(1, 1, width=7)
    ax.barh(list(costs), [each["peak MB"] for each in costs.values()])
    ax.set(xlabel="peak MB")
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
