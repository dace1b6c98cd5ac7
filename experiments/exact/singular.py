"""Linear Gaussian models with a deterministic part, and their Kalman likelihoods in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np

import paris_jax as pj
from exact import linear
from paris_jax.distributions import Normal


class _Singular(pj.StateSpaceModel):
    """Noise enters the second coordinate alone, and the first is seen."""

    def matrix(self, library):
        raise NotImplementedError

    def initial(self, u):
        return Normal(jnp.zeros(2), 1)

    def transition(self, x, u):
        return Normal(jnp.sum(self.matrix(jnp) * x, axis=1), self.scale * jnp.array([0, 1]))

    def emission(self, x, u):
        return Normal(x[0], 1)


class SecondOrder(_Singular):
    """An autoregression. Its deterministic part, the lag, holds no parameter."""

    first: float
    second: float
    scale: float = pj.positive()

    def matrix(self, library):
        return library.array([[0, 1], [self.second, self.first]])


class DampedTrend(_Singular):
    """The level moves by the damped slope."""

    damping: float
    scale: float = pj.positive()

    def matrix(self, library):
        return library.array([[1, self.damping], [0, self.damping]])


class Cycle(_Singular):
    damping: float
    frequency: float
    scale: float = pj.positive()

    def matrix(self, library):
        cos, sin = library.cos(self.frequency), library.sin(self.frequency)
        return self.damping * library.array([[cos, sin], [-sin, cos]])


TRUTHS = {
    "two lags": SecondOrder(1.2, -0.5, 0.5),
    "damped trend": DampedTrend(0.8, 0.3),
    "cycle": Cycle(0.9, 0.6, 0.5),
}


def log_likelihood(model, ys, change=0.0) -> float:
    """With `change` added to the vector of the model's parameters."""
    model = type(model)(*(np.array(jax.tree.leaves(model), float) + change))
    model = jax.tree.map(float, model)
    noise = np.diag([0, model.scale**2])
    return linear.log_likelihood(ys, model.matrix(np), noise, np.array([1, 0]), 1, np.eye(2))


def score_and_information(model, ys, step=2e-3) -> tuple[np.ndarray, np.ndarray]:
    steps = step * np.eye(len(jax.tree.leaves(model)))

    def score(at):
        return np.array(
            [log_likelihood(model, ys, at + h) - log_likelihood(model, ys, at - h) for h in steps]
        ) / (2 * step)

    return score(0), np.array([score(-h) - score(h) for h in steps]) / (2 * step)
