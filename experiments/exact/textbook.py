"""Models that statsmodels fits too, as a user would write them, each beside its counterpart."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import paris_jax as pj
from paris_jax.distributions import Categorical, MultivariateNormal, Normal

DIFFUSE = 1e6  # the variance of statsmodels' approximately diffuse start


class Pair(NamedTuple):
    """`parameters` takes our model to the vector of theirs."""

    ours: pj.StateSpaceModel
    theirs: Any
    parameters: Any


class LocalLevel(pj.StateSpaceModel):
    noise: float = pj.positive()
    level: float = pj.positive()

    def initial(self, u):
        return Normal(0, DIFFUSE**0.5)

    def transition(self, x, u):
        return Normal(x, jnp.sqrt(self.level))

    def emission(self, x, u):
        return Normal(x, jnp.sqrt(self.noise))


class Structural(LocalLevel):
    """The state is a level, a slope that never moves, and three of the four seasons."""

    seasonal: float = pj.positive()

    def initial(self, u):
        return Normal(jnp.zeros(5), DIFFUSE**0.5)

    def transition(self, x, u):
        mean = jnp.array([x[0] + x[1], x[1], -x[2:].sum(), x[2], x[3]])
        return Normal(mean, jnp.sqrt(jnp.array([self.level, 0, self.seasonal, 0, 0])))

    def emission(self, x, u):
        return Normal(x[0] + x[2], jnp.sqrt(self.noise))


class Arma(pj.StateSpaceModel):
    """ARMA(1, 1), seen without noise. The state is the value and its last shock."""

    ar: float = pj.bounded(-1, 1)
    ma: float = pj.bounded(-1, 1)
    variance: float = pj.positive()

    def initial(self, u):
        ratio = 1 + (self.ar + self.ma) ** 2 / (1 - self.ar**2)
        return MultivariateNormal(jnp.zeros(2), self.variance * jnp.array([[ratio, 1], [1, 1]]))

    def transition(self, x, u):
        mean = jnp.array([self.ar * x[0] + self.ma * x[1], 0])
        return MultivariateNormal(mean, jnp.full((2, 2), self.variance))

    def emission(self, x, u):
        return Normal(x[0], 0)


class Switching(pj.StateSpaceModel):
    stay: jax.Array = pj.bounded(0, 1)
    means: jax.Array = pj.real()
    variances: jax.Array = pj.positive()

    def initial(self, u):
        return Categorical(1 - self.stay[::-1])

    def transition(self, x, u):
        return Categorical(jnp.where(jnp.arange(2) == x, self.stay[x], 1 - self.stay[x]))

    def emission(self, x, u):
        return Normal(self.means[x], jnp.sqrt(self.variances[x]))


def numbers(model) -> np.ndarray:
    return np.hstack(jax.tree.leaves(model)).astype(float)


def local_level(ys) -> Pair:
    theirs = sm.tsa.UnobservedComponents(ys, "llevel", loglikelihood_burn=0)
    return Pair(LocalLevel(*theirs.start_params), theirs, numbers)


def structural(ys) -> Pair:
    theirs = sm.tsa.UnobservedComponents(ys, "lldtrend", seasonal=4, loglikelihood_burn=0)
    return Pair(Structural(*theirs.start_params), theirs, numbers)


def arma(ys) -> Pair:
    theirs = sm.tsa.SARIMAX(ys, order=(1, 0, 1))
    return Pair(Arma(*theirs.start_params), theirs, numbers)


def switching(ys) -> Pair:
    theirs = sm.tsa.MarkovRegression(ys, 2, switching_variance=True)
    start = Switching([0.8, 0.8], np.quantile(ys, [0.25, 0.75]), np.full(2, np.var(ys)))
    # Their second number is the probability of leaving the second regime.
    return Pair(start, theirs, lambda m: numbers(m) * [1, -1, 1, 1, 1, 1] + [0, 1, 0, 0, 0, 0])


class Factors(pj.StateSpaceModel):
    """Independent autoregressions behind many series, as in `DynamicFactor`."""

    loadings: jax.Array
    noises: jax.Array = pj.positive()
    a: jax.Array = pj.bounded(-1, 1)

    def initial(self, u):
        return Normal(jnp.zeros_like(self.a), (1 - self.a**2) ** -0.5)

    def transition(self, x, u):
        return Normal(self.a * x, 1.0)

    def emission(self, x, u):
        return Normal(self.loadings @ x, jnp.sqrt(self.noises))


TRUTHS = {
    local_level: LocalLevel(4, 1),
    structural: Structural(4, 1, 0.25),
    arma: Arma(0.8, 0.4, 2),
    switching: Switching([0.95, 0.8], [0, 2], [1, 2]),
}


def simulated(make, length: int) -> np.ndarray:
    """The trend, if there is one, starts at zero."""

    class Truth(type(TRUTHS[make])):
        def initial(self, u):
            law = super().initial(u)
            return Normal(law.loc, 1) if isinstance(law, Normal) else law

    truth = Truth(*jax.tree.leaves(TRUTHS[make]))
    return np.asarray(pj.simulate(jax.random.key(0), truth, length)[1], float)
