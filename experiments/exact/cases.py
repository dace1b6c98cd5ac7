"""Fitting problems, each with a log-likelihood in NumPy that owes nothing to the library."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from arch.data import nasdaq, sp500
from scipy import optimize, special
from statsmodels.datasets import nile

import paris_jax as pj
from exact import grid, lagged_counts, leverage, linear, textbook
from paris_jax.distributions import Normal, Poisson

KEY = jax.random.key(7)


class Case(NamedTuple):
    """`exact` takes the vector of a model's entries, and `near` is one close to the maximum."""

    start: pj.StateSpaceModel
    ys: Any
    exact: Callable[[np.ndarray], float]
    near: Any

    def maximum(self) -> float:
        def loss(change):
            return -np.nan_to_num(self.exact(self.near * (1 + change / 100)), nan=-1e9)

        with np.errstate(all="ignore"):
            options = {"eps": 1e-4, "gtol": 3e-4}
            return -optimize.minimize(loss, np.zeros(len(self.near)), options=options).fun

    def log_likelihood_of(self, model) -> float:
        return self.exact(textbook.numbers(model))


class Counts(pj.StateSpaceModel):
    level: float
    phi: float = pj.bounded(-1, 1)
    variance: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.zeros_like(self.phi), jnp.sqrt(self.variance / (1 - self.phi**2)))

    def transition(self, x, u):
        return Normal(self.phi * x, jnp.sqrt(self.variance))

    def emission(self, x, u):
        return Poisson(jnp.exp(self.level + x))


def counts_log_likelihood(entries, ys) -> float:
    """Of one series, or of the rows of an array that is padded with NaN."""
    level, phi, variance = entries
    chain = grid.autoregression(phi, variance, lambda x: x[None], size=101)
    masses, total = chain.initial, 0.0
    for column in np.atleast_2d(ys).T:
        y, logs = column[:, None], level + chain.states
        masses = masses * np.exp(np.nan_to_num(y * logs - np.exp(logs) - special.gammaln(y + 1)))
        total += np.log(masses.sum(axis=1)).sum()
        masses = masses / masses.sum(axis=1, keepdims=True) @ chain.transition
    return total


def returns(index=sp500, days=None) -> np.ndarray:
    percents = 100 * np.diff(np.log(index.load()["Adj Close"]))[:days]
    return percents - percents.mean()


def nile_from_ones() -> Case:
    ys, one = nile.load().data["volume"].to_numpy(), np.eye(1)

    def exact(entries):
        return linear.log_likelihood(
            ys, one, entries[1], one[0], entries[0], textbook.DIFFUSE * one
        )

    return Case(textbook.LocalLevel(1, 1), ys, exact, np.array([15_000, 1_500]))


def volatility(unit=1.0, phi=0.5, days=None) -> Case:
    ys, near = unit * returns(days=days), np.array([0.98, 0.03, 0.8 * unit**2])
    start = pj.models.StochasticVolatility(phi, 0.64, 1.0)
    return Case(start, ys, lambda entries: grid.volatility(entries, ys).filter()[0], near)


def volatility_with_leverage(days=1000) -> Case:
    ys, near = returns(nasdaq, days), np.array([0.96, 0.02, 4, -0.6])
    start = pj.models.LeverageVolatility(0.9, 0.1, 1.0, 0.0)
    return Case(start, ys, lambda entries: leverage.chain(entries, ys).filter()[0], near)


def counts(start=(-7, 0.5, 0.1), length=300, series=1) -> Case:
    """With several series, each has its own state, and the model a vector of them."""
    near = np.array([2, 0.8, 0.1])
    truth, start = (Counts(*(np.squeeze(np.full(series, a)) for a in b)) for b in (near, start))
    ys = np.asarray(pj.simulate(KEY, truth, length)[1], float)

    def exact(entries):
        return sum(map(counts_log_likelihood, entries.reshape(3, -1).T, ys.reshape(length, -1).T))

    return Case(start, ys, exact, np.repeat(near, series))


def panel(count=1000) -> Case:
    near, lengths = np.array([1, 0.7, 0.3]), np.random.default_rng(0).integers(3, 10, count)
    whole = jax.vmap(lambda key: pj.simulate(key, Counts(*near), 9)[1])(
        jax.random.split(KEY, count)
    )
    padded = np.where(np.arange(9) < lengths[:, None], whole, np.nan)
    ys = [row[:length] for row, length in zip(padded, lengths, strict=True)]
    return Case(Counts(0, 0.3, 1), ys, lambda entries: counts_log_likelihood(entries, padded), near)


def two_lags(level=3.0) -> Case:
    near = np.array([level, 0.8, -0.4, 0.3])
    ys = np.asarray(pj.simulate(KEY, lagged_counts.TwoLags(level, near[1:3], 0.3), 100)[1])
    start = lagged_counts.TwoLags(np.log(ys.mean()), [0.5, 0], 0.2)
    return Case(start, ys, lambda entries: lagged_counts.log_likelihood(entries, ys, 1000), near)
