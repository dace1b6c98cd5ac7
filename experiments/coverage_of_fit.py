"""How often `Fit.estimate` and `Fit.forecast` cover the truth, on short series."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, panels, show
from scipy import signal
from tqdm.auto import trange

import paris_jax as pj
from paris_jax.distributions import Normal

HORIZON, PERSISTENCE, EFFECTS = 10, 0.7, np.array([4.0, 2.0])


class Trend(pj.StateSpaceModel):
    """A line, with errors that are an autoregression plus a little noise."""

    effects: jax.Array = pj.real(default=(0.0, 0.0))
    a: float = pj.bounded(0, 1, default=0.5)
    variance: float = pj.positive(default=1.0)

    def initial(self, u):
        return Normal(0.0, jnp.sqrt(self.variance / (1 - self.a**2)))

    def transition(self, x, u):
        return Normal(self.a * x, jnp.sqrt(self.variance))

    def emission(self, x, u):
        return Normal(x + u @ self.effects, 0.3)


def derived(model) -> dict:
    return {
        "half-life": jnp.log(0.5) / jnp.log(model.a),
        "ratio": model.effects[1] / model.effects[0],
    }


def coverage(length: int, num_series: int) -> dict:
    """The shares within 95% intervals. A forecast's are one step ahead, and at the horizon."""
    rng, total, found = np.random.default_rng(0), length + HORIZON, []
    us = np.column_stack([np.ones(total), np.arange(total) / length])
    truth, past, future = derived(Trend(EFFECTS, PERSISTENCE)), us[:length], us[length:]
    for number in trange(num_series):
        shocks = rng.normal(size=total) / np.r_[(1 - PERSISTENCE**2) ** 0.5, np.ones(total - 1)]
        ys = (
            us @ EFFECTS
            + signal.lfilter([1], [1, -PERSISTENCE], shocks)
            + rng.normal(0, 0.3, total)
        )
        key = jax.random.key(number)
        with warnings.catch_warnings(action="ignore"):  # a fit on an edge counts like any other
            fit = pj.fit(key, Trend(), ys[:length], inputs=past, progress=False)
            state = pj.filter(key, fit.model, ys[:length], inputs=past, smoother=pj.Exact()).state
            paths = {
                "fit.forecast": fit.forecast(key, HORIZON, inputs=future)[1],
                "pj.forecast": pj.forecast(key, state, HORIZON, inputs=future)[1],
            }
        low, high = fit.estimate(derived).interval()
        found.append({name: low[name] < truth[name] < high[name] for name in truth})
        for name, draws in paths.items():
            low, high = np.quantile(draws, [0.025, 0.975], axis=0)
            found[-1][name] = ((low < ys[length:]) & (ys[length:] < high))[[0, -1]]
    return {name: np.mean([one[name] for one in found], axis=0) for name in found[0]}


def main() -> None:
    experiment = Experiment("coverage_of_fit", __doc__)
    numbers = {f"{n} steps": coverage(n, experiment.size(500, 2)) for n in (60, 240)}
    figure, ax = panels(1, 1)
    for colour, found in zip(("C0", "C1"), numbers.values(), strict=True):
        for name, shares in found.items():
            ax.plot(shares, [name] * np.size(shares), "o", color=colour)
    ax.set(xlabel="covered at 95%, with 60 steps (blue) and 240")
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
