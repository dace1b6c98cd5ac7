"""Thin distributions for a model's methods to return.

Each that has a density has `max_log_prob()`, the bound that accept-reject sampling needs, and a
`log_prob` that leaves out the coordinates of `x` that are NaN. Array parameters give independent
coordinates, whose log densities are summed. For another law, subclass `Distribution`, or return any
object with `sample(key)` and a scalar `log_prob(x)`.
"""

from paris_jax.distributions._continuous import Normal, StudentT
from paris_jax.distributions._counts import NegativeBinomial, Poisson
from paris_jax.distributions._diffusion import Diffusion
from paris_jax.distributions._finite import Bernoulli, Binomial, Categorical
from paris_jax.distributions._joint import Joint
from paris_jax.distributions._multinomial import EulerMultinomial, Multinomial
from paris_jax.distributions._multivariate_normal import MultivariateNormal
from paris_jax.distributions._positive import Gamma, GammaNoise, LogNormal
from paris_jax.distributions._protocol import Distribution
from paris_jax.distributions._starts import linear_start
from paris_jax.distributions._without_density import Deterministic, Simulator
from paris_jax.distributions._wrapped import Wrapped

__all__ = [
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Deterministic",
    "Diffusion",
    "Distribution",
    "EulerMultinomial",
    "Gamma",
    "GammaNoise",
    "Joint",
    "LogNormal",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Simulator",
    "StudentT",
    "Wrapped",
    "linear_start",
]
