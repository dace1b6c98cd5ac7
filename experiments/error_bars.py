"""How often the stated Monte Carlo error of a log-likelihood covers the exact value."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from arch.data import sp500
from common import Experiment, as_array, panels, show
from exact import grid, kalman, linear

import paris_jax as pj
from paris_jax.distributions import Normal


class Seasons(pj.StateSpaceModel):
    """Effects with N(0, 4) priors, which rotate. The first is seen."""

    noise: float = pj.positive()
    period: int = eqx.field(static=True)
    obs_var: float = pj.positive(default=1)

    def initial(self, u):
        return Normal(jnp.zeros(self.period), 2)

    def transition(self, x, u):
        return Normal(jnp.roll(x, 1), self.noise)

    def emission(self, x, u):
        return Normal(x[0], jnp.sqrt(self.obs_var))

    def exact(self, ys) -> float:
        eye, noise, obs_var = np.eye(self.period), float(self.noise), float(self.obs_var)
        return linear.log_likelihood(
            ys, np.roll(eye, 1, 0), noise**2 * eye, eye[0], obs_var, 4 * eye
        )


def stock_returns() -> np.ndarray:
    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"]))
    return returns - returns.mean()


def exact_value(model, ys) -> float:
    if isinstance(model, Seasons):
        return model.exact(ys)
    if isinstance(model, pj.models.LinearGaussian):
        return kalman.smooth(as_array(model), ys).log_likelihood
    return grid.volatility(as_array(model), ys).filter()[0]


def summary(misses, errors, ok) -> dict:
    return {
        "root mean square miss": np.sqrt(np.mean(misses**2)),
        "median stated error": np.median(errors),
        "within two errors": np.mean(np.abs(misses) < 2 * errors),
        "not ok": np.mean(~ok),
        "ok, but outside two errors": np.mean(ok & (np.abs(misses) >= 2 * errors)),
    }


def main() -> None:
    experiment = Experiment("error_bars", __doc__)
    warnings.simplefilter("ignore", pj.StatusWarning)
    keys = jax.random.split(jax.random.key(1), experiment.size(200, 4))
    volatility = pj.models.StochasticVolatility(0.9836, 0.0336, 0.822)

    def simulated(model, length):
        return np.asarray(pj.simulate(jax.random.key(0), model, length)[1])

    noisy, sharp = pj.models.LinearGaussian(0.9, 1, 1), pj.models.LinearGaussian(0.8, 1, 0.01)
    cases = {
        "linear Gaussian, 100 steps": (noisy, simulated(noisy, 100)),
        "linear Gaussian, 2,000 steps": (noisy, simulated(noisy, 2000)),
        "precise observations": (sharp, simulated(sharp, 200)),
        "a wrong model": (pj.models.LinearGaussian(0.95, 0.1, 0.5), simulated(noisy, 200)),
        "S&P 500": (volatility, stock_returns()),
    }
    for period, noise in ((1, 0.001), (4, 0.1), (4, 0.001), (12, 0.001)):
        model = Seasons(noise, period)
        cases[f"{period} effects, noise {noise}"] = model, simulated(model, 120)
    numbers, scores = {}, {}
    for name, (model, ys) in list(cases.items())[: experiment.size(None, 1)]:
        runs = jax.vmap(functools.partial(pj.filter, num_particles=500), (0, None, None))(
            keys, model, ys
        )
        misses = np.asarray(runs.log_likelihood) - exact_value(model, ys)
        numbers[name] = summary(
            misses, np.asarray(runs.log_likelihood_error), np.asarray(runs.status.ok)
        )
        scores[name] = misses / runs.log_likelihood_error

    ys = stock_returns()[1700:2500]  # with the fall of 27 February 2007, which few particles reach
    fits = [
        pj.fit(key, volatility, ys, num_particles=1000, progress=False)
        for key in keys[: experiment.size(40, 1)]
    ]
    misses = np.array([fit.log_likelihood - exact_value(fit.model, ys) for fit in fits])
    errors, ok = np.array([(fit.log_likelihood_error, fit.converged) for fit in fits]).T
    numbers["fit"], scores["fit"] = summary(misses, errors, ok > 0), misses / errors

    figure, ax = panels(1, 1, width=7)
    ax.boxplot(list(scores.values()), tick_labels=list(scores), orientation="horizontal")
    ax.set(xlabel="miss, in stated errors")
    show(numbers)
    experiment.save(numbers, figure)


if __name__ == "__main__":
    main()
