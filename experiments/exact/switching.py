"""A level whose steps and readings depend on a regime, and its law by listing all regime paths."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import paris_jax as pj
from paris_jax.distributions import Categorical, Joint, Normal

FIRST = np.array([0.7, 0.3])


class Switching(pj.StateSpaceModel):
    """The last regime sets the size of a step, and the new one the noise of a reading."""

    P: jax.Array = pj.probabilities()
    a: float
    steps: jax.Array = pj.positive()
    noises: jax.Array = pj.positive()

    def initial(self, u):
        return Joint({"level": Normal(0.0, 1.0), "regime": Categorical(FIRST)})

    def transition(self, x, u):
        level = Normal(self.a * x["level"] + (0 if u is None else u), self.steps[x["regime"]])
        return Joint({"level": level, "regime": Categorical(self.P[x["regime"]])})

    def emission(self, x, u):
        return Normal(x["level"], self.noises[x["regime"]])


TRUTH = Switching(
    jnp.array([[0.8, 0.2], [0.4, 0.6]]),
    jnp.array(0.9),
    jnp.array([0.3, 1.5]),
    jnp.array([0.4, 0.8]),
)


def posterior(model, ys, us=None):
    """The log-likelihood; and for each path of regimes, its chance and the levels' law."""
    P, steps, noises = (np.asarray(a, float) for a in (model.P, model.steps, model.noises))
    size, seen = len(ys), ~np.isnan(ys)
    moves = np.linalg.inv(np.eye(size) - float(model.a) * np.eye(size, k=-1))
    prior = moves[:, 1:] @ (np.zeros(size) if us is None else us)[1:]
    paths, logs, means, covariances = (
        np.array(list(itertools.product((0, 1), repeat=size))),
        [],
        [],
        [],
    )
    for path in paths:
        K = moves @ np.diag(np.append(1, steps[path[:-1]] ** 2)) @ moves.T
        S = (K + np.diag(noises[path] ** 2))[np.ix_(seen, seen)]
        gain = np.linalg.solve(S, K[seen]).T
        chance = FIRST[path[0]] * P[path[:-1], path[1:]].prod()
        logs.append(np.log(chance) + stats.multivariate_normal.logpdf(ys[seen], prior[seen], S))
        means.append(prior + gain @ (ys - prior)[seen])
        covariances.append(K - gain @ K[seen])
    return (
        special.logsumexp(logs),
        special.softmax(logs),
        paths,
        np.array(means),
        np.array(covariances),
    )
