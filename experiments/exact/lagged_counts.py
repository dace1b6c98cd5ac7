"""Poisson counts whose log intensity is an AR(2) process: a transition without a density."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, special, stats

import paris_jax as pj
from paris_jax.distributions import MultivariateNormal, Normal, Poisson


class TwoLags(pj.StateSpaceModel):
    """The state is the deviation from the level, and its last value."""

    level: float = pj.real()
    partials: jax.Array = pj.bounded(-1, 1)
    scale: float = pj.positive()

    def initial(self, u):
        variance = self.scale**2 / jnp.prod(1 - self.partials**2)
        correlation = jnp.where(jnp.eye(2), 1, self.partials[0])
        return MultivariateNormal(jnp.zeros(2), variance * correlation)

    def transition(self, x, u):
        first, second = self.partials
        mean = jnp.array([first * (1 - second) * x[0] + second * x[1], x[0]])
        return Normal(mean, self.scale * jnp.array([1, 0]))

    def emission(self, x, u):
        return Poisson(jnp.exp(self.level + x[0]))


def log_likelihood(model, ys, num_draws=4000) -> float:
    """By importance sampling of the whole path, around its mode, with the same draws each time."""
    level, first, second, scale = np.hstack(jax.tree.leaves(model)).astype(float)
    size = len(ys := np.asarray(ys, float))
    # Its rows take a path to independent standard noises.
    whitener = (
        np.eye(size) - first * (1 - second) * np.eye(size, k=-1) - second * np.eye(size, k=-2)
    )
    whitener[:2, :2] = np.sqrt(1 - second**2) * np.array([[np.sqrt(1 - first**2), 0], [-first, 1]])
    whitener /= scale
    precision, path = whitener.T @ whitener, np.log(ys + 1) - level
    for _ in range(12):
        rates = np.exp(level + path)
        factor = linalg.cholesky(precision + np.diag(rates))
        path = path + linalg.cho_solve((factor, False), ys - rates - precision @ path)
    noises = np.random.default_rng(0).standard_normal((size, num_draws // 2))
    noises = np.hstack([noises, -noises])
    paths = path[:, None] + linalg.solve_triangular(factor, noises)
    terms = stats.poisson.logpmf(ys[:, None], np.exp(level + paths))
    terms += (noises**2 - (whitener @ paths) ** 2) / 2
    volume = np.sum(np.log(np.diag(whitener) / np.diag(factor)))
    return special.logsumexp(terms.sum(axis=0)) - np.log(num_draws) + volume


def maximum(start, ys) -> float:
    def loss(z):
        return -log_likelihood([z[0], np.tanh(z[1:3]), np.exp(z[3])], ys, num_draws=1000)

    first = np.r_[start.level, np.arctanh(start.partials), np.log(start.scale)].astype(float)
    best = optimize.minimize(loss, first, options={"eps": 1e-5, "gtol": 1e-2}).x
    return log_likelihood([best[0], np.tanh(best[1:3]), np.exp(best[3])], ys)
