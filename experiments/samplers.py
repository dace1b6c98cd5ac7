"""The time of JAX's gamma, Poisson and binomial draws, and of pypomp's if it is there, over ours.

Each of 1,000 particles has a key and parameters of its own, and draws 200 times in a scan.
"""

import importlib.util
from collections.abc import Callable

import jax
import jax.numpy as jnp
from common import Experiment, panels, show, time_in_turns

from paris_jax.distributions import Binomial, Gamma, Poisson

CASES = {
    "gamma, shape 0.1": ("gamma", 0.1),
    "gamma, shape 20": ("gamma", 20.0),
    "Poisson, rate 3": ("poisson", 3.0),
    "Poisson, rate 500": ("poisson", 500.0),
    "binomial, mean 3": ("binomial", 0.003),
    "binomial, mean 200": ("binomial", 0.2),
}
SAMPLERS: dict[str, dict[str, Callable]] = {
    "ours": {
        "gamma": lambda key, a: Gamma(a, 1.0).sample(key),
        "poisson": lambda key, rate: Poisson(rate).sample(key),
        "binomial": lambda key, p: Binomial(1000, p).sample(key),
    },
    "JAX": {
        "gamma": jax.random.gamma,
        "poisson": jax.random.poisson,
        "binomial": lambda key, p: jax.random.binomial(key, 1000, p),
    },
}
if importlib.util.find_spec("pypomp"):
    from pypomp.random import fast_binomial, fast_gamma, fast_poisson

    SAMPLERS["pypomp"] = {
        "gamma": fast_gamma,
        "poisson": fast_poisson,
        "binomial": lambda key, p: fast_binomial(key, jnp.float32(1000), p),
    }


def timed_call(sampler: Callable, level: float, num_steps: int) -> Callable:
    keys = jax.random.split(jax.random.key(0), (num_steps, 1000))
    levels = level * jax.random.uniform(jax.random.key(1), keys.shape, minval=0.5, maxval=1.5)
    run = jax.jit(lambda *rows: jax.lax.map(lambda row: jax.vmap(sampler)(*row), rows))
    return lambda: run(keys, levels)


if __name__ == "__main__":
    experiment, numbers = Experiment("samplers", __doc__), {}
    for case, (law, level) in list(CASES.items())[: experiment.size(None, 1)]:
        steps = experiment.size(200, 2)
        calls = {name: timed_call(each[law], level, steps) for name, each in SAMPLERS.items()}
        seconds = time_in_turns(calls, experiment.size(7, 1))
        numbers[case] = {name: seconds[name] / seconds["ours"] for name in list(seconds)[1:]}
    show(numbers)
    figure, ax = panels(1, 1)
    ax.barh(list(numbers), [ratios["JAX"] for ratios in numbers.values()])
    ax.set(xlabel="JAX's time over ours")
    experiment.save(numbers, figure)
