"""The package `particles` on the volatility model, for efficiency.py, as JSON in and out.

It needs NumPy 1, so it runs in an environment of its own.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import collectors, state_space_models


class Volatility(state_space_models.StochVol):
    def upper_bound_log_pt(self, t):
        return -0.5 * np.log(2 * np.pi * self.sigma**2)

    def add_func(self, t, xp, x):
        return 0 * x if xp is None else (x - xp) ** 2


def run(parameters, ys, size, **options) -> tuple[float, float, float]:
    """The seconds, the log-likelihood, and the smoothed sum or NaN."""
    phi, sigma2, beta2 = parameters
    model = Volatility(mu=np.log(beta2), rho=phi, sigma=sigma2**0.5)
    smc = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=ys), N=size, **options)
    began = time.perf_counter()
    smc.run()
    sums = getattr(smc.summaries, "online_smooth_naive", [np.nan])
    return time.perf_counter() - began, smc.logLt, float(sums[-1])


def main() -> None:
    parameters, ys, sizes, num_runs = json.load(sys.stdin)
    methods = {
        "particles, path space": lambda: {"collect": [collectors.Online_smooth_naive()]},
        "particles, SQMC": lambda: {"qmc": True},
    }
    np.random.seed(0)
    numbers = {}
    for name, options in methods.items():
        run(parameters, ys[:3], 10, **options())  # Numba compiles
        numbers[name] = [
            [run(parameters, ys, size, **options()) for _ in range(num_runs)] for size in sizes
        ]
    json.dump(numbers, sys.stdout)


if __name__ == "__main__":
    main()
