"""Models that have only their three methods, their data, and a Kalman filter for a gain."""

import jax.numpy as jnp
import numpy as np
from scipy import signal

import paris_jax as pj
from paris_jax.distributions import Normal, Poisson

POLE, DISTURBANCE, NOISE = 0.8, 0.3, 0.5


class Linear(pj.StateSpaceModel):
    a: float = pj.persistence()
    state_var: float = pj.positive()
    obs_var: float = pj.positive()

    def initial(self, u):
        return Normal(0, jnp.sqrt(self.state_var / (1 - self.a**2)))

    def transition(self, x, u):
        return Normal(self.a * x, jnp.sqrt(self.state_var))

    def emission(self, x, u):
        return Normal(x, jnp.sqrt(self.obs_var))


class Volatility(Linear):
    def emission(self, x, u):
        return Normal(0, jnp.sqrt(self.obs_var) * jnp.exp(x / 2))


# Each with an M-step of its own, and without.
LINEAR = pj.models.LinearGaussian, Linear
VOLATILITY = pj.models.StochasticVolatility, Volatility


class Plant(pj.StateSpaceModel):
    gain: float
    pole: float = pj.bounded(-1, 1, default=0.5)
    disturbance: float = pj.positive(default=1.0)
    noise: float = pj.positive(default=1.0)

    def initial(self, u):
        return Normal(0, 1)

    def transition(self, x, u):
        return Normal(self.pole * x + self.gain * u, self.disturbance)

    def emission(self, x, u):
        return Normal(x, self.noise)


class Counts(pj.models.Structural):
    def emission(self, x, u):
        return Poisson(jnp.exp(self.signal(x, u)))


def drifting_plant(seed, length, drive=lambda us: us):
    """The readings, the inputs and the gain, which drifts from 1 to 1.5 and then falls to 0.7."""
    rng, share = np.random.default_rng(seed), np.arange(length) / length
    gains, us = np.where(share < 0.6, 1 + share / 1.2, 0.7), rng.normal(size=length)
    xs = signal.lfilter([1], [1, -POLE], gains * drive(us) + DISTURBANCE * rng.normal(size=length))
    return xs + NOISE * rng.normal(size=length), us, gains


def tracked_gain(ys, us, step_size):
    """The means and variances of the gain, and the log-likelihood, by the textbook's filter."""
    mean, spread, rows, total = np.array([0.0, 1.0]), np.eye(2), [], 0.0
    for t, (y, u) in enumerate(zip(ys, us, strict=True)):
        if t:
            move = np.array([[POLE, u], [0, 1]])
            mean = move @ mean
            spread = move @ spread @ move.T + np.diag([DISTURBANCE, step_size]) ** 2
        error, variance = y - mean[0], spread[0, 0] + NOISE**2
        total -= (error**2 / variance + np.log(2 * np.pi * variance)) / 2
        mean = mean + spread[0] * error / variance
        spread = spread - np.outer(spread[0], spread[0]) / variance
        rows.append((mean[1], spread[1, 1]))
    return *np.transpose(rows), total


def least_tracking_error(ys, us, gains):
    means = (tracked_gain(ys, us, size)[0] for size in np.geomspace(0.004, 0.02, 5))
    return min(np.sqrt(np.mean((mean - gains) ** 2)) for mean in means)


def weekly_counts(seed, length, rate):
    rng = np.random.default_rng(seed)
    us, level = rng.normal(size=length), np.cumsum(0.02 * rng.normal(size=length))
    week = 0.5 * np.sin(2 * np.pi * np.arange(length) / 7)
    return rng.poisson(rate * np.exp(level + week + 0.3 * us)), us
