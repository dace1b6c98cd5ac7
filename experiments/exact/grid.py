"""Models with a scalar state, by forward-backward on a fine grid (or on a finite state space)."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from exact.kalman import initial_variance


class Chain(NamedTuple):
    """`log_emissions[t, i]` is log p(y_t | state i), or 0 where y_t is missing.

    `transition` is a matrix, or a function from t to the matrix of the move into step t.
    """

    states: np.ndarray
    initial: np.ndarray
    transition: object
    log_emissions: np.ndarray

    def move(self, t: int) -> np.ndarray:
        return self.transition(t) if callable(self.transition) else self.transition

    def filter(self) -> tuple[float, np.ndarray]:
        """The log-likelihood, and the filtering probabilities by step."""
        peaks = self.log_emissions.max(axis=1, keepdims=True)
        filtered, total = np.exp(self.log_emissions - peaks), peaks.sum()
        for t, row in enumerate(filtered):
            row *= filtered[t - 1] @ self.move(t) if t else self.initial
            mass = row.sum()
            row /= mass
            total += np.log(mass)
        return total, filtered

    def smoothed_sum(self, functional) -> np.ndarray:
        """The expected sum over t ≥ 1 of `functional(x_prev, x, t)`, which broadcasts."""
        filtered = self.filter()[1]
        smoothed, total = filtered[-1], 0.0
        for t in reversed(range(1, len(filtered))):
            joint = filtered[t - 1][:, None] * self.move(t)
            joint *= smoothed / np.maximum(joint.sum(axis=0), 1e-300)
            total += np.sum(joint * functional(self.states[:, None], self.states, t), (-2, -1))
            smoothed = joint.sum(axis=1)
        return total


def gaussian_rows(states, means, variance) -> np.ndarray:
    rows = np.exp(-0.5 * (states - np.asarray(means)[..., None]) ** 2 / variance)
    return rows / rows.sum(axis=-1, keepdims=True)


def autoregression(phi, variance, log_emission, size=201) -> Chain:
    """A stationary AR(1) state. `log_emission` maps the grid to an array (steps, size)."""
    stationary = initial_variance(phi, variance)
    states = np.linspace(-7, 7, size) * np.sqrt(stationary)
    return Chain(
        states,
        gaussian_rows(states, 0.0, stationary),
        gaussian_rows(states, phi * states, variance),
        np.nan_to_num(log_emission(states), nan=0.0),
    )


def _log_return_density(y, states, beta2):
    return -0.5 * (np.log(2 * np.pi * beta2) + states + y**2 * np.exp(-states) / beta2)


def volatility(parameters, ys, size=201) -> Chain:
    phi, sigma2, beta2 = map(float, parameters)
    column = np.asarray(ys, float)[:, None]
    return autoregression(
        phi, sigma2, lambda states: _log_return_density(column, states, beta2), size
    )


def volatility_maximum(start, ys, size=201) -> tuple[np.ndarray, np.ndarray, float]:
    """The estimate, its standard errors and the log-likelihood there."""

    def parameters(z):
        return np.array([np.tanh(z[0]), *np.exp(z[1:])])

    def loss(z):
        return -volatility(parameters(z), ys, size).filter()[0]

    found = optimize.minimize(
        loss,
        [np.arctanh(start[0]), *np.log(start[1:])],
        method="Nelder-Mead",
        options={"xatol": 1e-3},
    )
    z, steps = found.x, 0.01 * np.eye(3)
    hessian = [
        [loss(z + g + h) - loss(z + g - h) - loss(z - g + h) + loss(z - g - h) for g in steps]
        for h in steps
    ]
    estimate = parameters(z)
    slopes = np.array([1 - estimate[0] ** 2, *estimate[1:]])
    return estimate, slopes * 0.02 * np.sqrt(np.diag(np.linalg.inv(hessian))), -found.fun


def volatility_online_em(start, ys, exponent=0.6, burn_in=60) -> np.ndarray:
    """The estimate after each observation, with the smoothing done on a grid."""
    phi, sigma2, beta2 = map(float, start)
    ys, x = np.asarray(ys, float), np.linspace(-6, 6, 161)
    weights = gaussian_rows(x, 0.0, initial_variance(phi, sigma2))
    weights = weights * np.exp(_log_return_density(ys[0], x, beta2))
    tau, history = np.zeros((4, len(x))), [(phi, sigma2, beta2)]
    for t, y in enumerate(ys[1:], start=1):
        joint = weights[:, None] * gaussian_rows(x, phi * x, sigma2)
        predicted = np.maximum(joint.sum(axis=0), 1e-300)
        *carried, first, second = np.vstack([tau, x, x**2]) @ joint / predicted
        terms = np.array([second, first * x, x**2, y**2 * np.exp(-x)])
        tau = (1 - t**-exponent) * np.array(carried) + t**-exponent * terms
        weights = predicted * np.exp(_log_return_density(y, x, beta2))
        weights /= weights.sum()
        if t > burn_in:
            z = tau @ weights
            phi, sigma2, beta2 = z[1] / z[0], z[2] - z[1] ** 2 / z[0], z[3]
        history.append((phi, sigma2, beta2))
    return np.array(history)
