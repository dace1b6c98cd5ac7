"""Particles that each hold a Gaussian law for the linear part z of the state, and a step of one.

Given the sampled part s, the Gaussian coordinates of the next state and of the observation are
linear in z. Those that are sampled act as an exact observation of z (Schön, Gustafsson and
Nordlund 2005).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._analysis.derivatives import with_safe_roots
from paris_jax._exact.covariance_form import Regression
from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.kalman_update import Backward
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.resampling import draw_by_weight
from paris_jax._modelling.linearity import LawOf, why_not_gaussian
from paris_jax._numerics import trees
from paris_jax._numerics.bits import random_bits
from paris_jax._numerics.elimination import factorize
from paris_jax._numerics.keys import Seed, fast_key
from paris_jax._numerics.linalg import matmul
from paris_jax._structured.linear_part import SplitLaw
from paris_jax.distributions import Normal
from paris_jax.distributions._any_law import has_log_prob, masked_log_prob, state_log_prob
from paris_jax.distributions._protocol import normal_marginals

# Where a summary has no closed form, each particle stands for so many pairs of opposite draws.
_PAIRS = 4
# A variance that has cancelled to so many roundings is none.
_ROUNDINGS = 8


class Mixture(Particles):
    """`values` hold the means of the `linear` coordinates, and `spreads` their covariances."""

    spreads: Float[Array, "N d d"]
    linear: tuple[int, ...] = eqx.field(static=True)

    def part(self, x: PyTree, spread: Float[Array, "d d"]) -> Gaussian:
        """The law of the whole state in one particle."""
        identity = np.eye(trees.num_elements(x), dtype=spread.dtype)
        return Gaussian(x, jnp.asarray(identity[:, list(self.linear)]), spread)

    def each(self, function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
        """`function(part, *row)` for every particle."""
        one = jax.vmap(lambda x, spread, *row: function(self.part(x, spread), *row))
        return one(self.values, self.spreads, *rows)

    def states(self, seed: Seed) -> PyTree:
        """One draw from each particle."""
        noise = jax.random.normal(fast_key(seed), self.spreads.shape[:2], self.spreads.dtype)
        return self.each(state_from, noise)

    def taken(self, indices: Array) -> "Mixture":
        return trees.take(self, indices)

    def variance(self) -> PyTree:
        def own(part: Gaussian) -> PyTree:
            return Gaussian(
                trees.cast(part.loc, part.spread.dtype), part.basis, part.spread
            ).variance()

        within = trees.weighted_sum(self.weights, self.each(own))
        return jax.tree.map(jnp.add, super().variance(), within)

    def covariance(self) -> Float[Array, "d d"]:
        return super().covariance() + trees.weighted_sum(
            self.weights, self.each(Gaussian.covariance)
        )

    def quantiles(self, levels: tuple[float, ...]) -> PyTree:
        return self._as_sample().quantiles(levels)

    def image(self, function: Callable[[PyTree], PyTree]) -> Particles:
        return self._as_sample().image(function)

    def predictive(self, seed: Seed, emission: LawOf, y: PyTree) -> tuple[Array, PyTree]:
        if why_not_gaussian("emission", emission, self.example()):
            return self._as_sample().predictive(seed, emission, y)

        def marginals(part: Gaussian) -> PyTree:
            (law, slope), unravel = _linear_in(part, emission), ravel_pytree(y)[1]
            variance = jnp.diag(matmul(slope, part.spread, slope.T) + law.covariance)
            return jax.tree.map(normal_marginals, unravel(law.mean), unravel(jnp.sqrt(variance)), y)

        return self.weights, self.each(marginals)

    def draw(self, seed: Seed, count: int) -> PyTree:
        chosen = self.taken(draw_by_weight(seed, self.weights, count))
        return chosen.states(random_bits(seed, (2,), stream=1))

    def _as_sample(self) -> Particles:
        shape, dtype = (_PAIRS, *self.spreads.shape[:2]), self.spreads.dtype
        noise = jax.random.normal(jax.random.key(0), shape, dtype)
        states = jax.vmap(lambda noise: self.each(state_from, noise))(jnp.concat([noise, -noise]))
        log_weights = jnp.tile(self.log_weights - float(np.log(2 * _PAIRS)), 2 * _PAIRS)
        return Particles(jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), states), log_weights)


def state_from(part: Gaussian, noise: Float[Array, " d"]) -> PyTree:
    return part.state_at(matmul(factorize(part.spread).root, noise))


class Conditioned(NamedTuple):
    """One particle after a move or an observation, and the log density of what it was given."""

    belief: Gaussian
    log_density: Float[Array, ""]


class Move(NamedTuple):
    """From a particle to its children. The Gaussian coordinates are mean + slope · η + noise."""

    parent: Gaussian
    law: SplitLaw
    slope: Float[Array, "g d"]
    linear: tuple[int, ...]

    @classmethod
    def of(cls, parent: Gaussian, law_of: LawOf, linear: tuple[int, ...]) -> "Move":
        return cls(parent, *_linear_in(parent, law_of), linear)

    def to(self, child: PyTree, follows: float = 0.0) -> Conditioned:
        """Given the child's sampled part. Where that has no noise, it follows the parent.

        `follows` changes only derivatives. A Gaussian draw then moves with its law by this share,
        and the density includes the Jacobian of that change of variables.
        """
        (vector, unravel), law = ravel_pytree(child), self.law
        spread = matmul(self.slope, self.parent.spread, self.slope.T) + law.covariance
        mean, log_density, floors = law.mean, self._log_others(child), jnp.diag(spread)
        for k in np.flatnonzero(~self._is_linear).tolist():  # one coordinate at a time
            varies = spread[k, k] > _ROUNDINGS * jnp.finfo(spread.dtype).eps * floors[k]
            scale = jnp.sqrt(jnp.where(varies, spread[k, k], 1))
            fixed_mean, fixed_scale = jax.lax.stop_gradient((mean[k], scale))
            stretch, drawn = follows * (scale / fixed_scale - 1), vector[law.places[k]]
            error = (
                drawn - mean[k] + follows * (mean[k] - fixed_mean) + stretch * (drawn - fixed_mean)
            )
            gain = jnp.where(varies, spread[k], 0) / scale**2
            mean, spread = mean + gain * error, spread - gain[:, None] * spread[k]
            log_density += jnp.where(varies, Normal(0, scale).complete_log_prob(error) + stretch, 0)
        own, loc = np.flatnonzero(self._is_linear), unravel(_placed(vector, law.places, mean))
        return Conditioned(Gaussian(loc, self.parent.basis, spread[own][:, own]), log_density)

    @property
    def _is_linear(self) -> np.ndarray:
        return np.isin(self.law.places, self.linear)

    def backward(self, child: PyTree) -> Backward:
        """The parent's η, given that the child is this state plus an η of its own."""
        given, error = self._regression(child)
        own = np.flatnonzero(self._is_linear)
        return Backward(matmul(given.gain, error), given.gain[:, own], given.spread)

    def log_density(self, child: PyTree) -> tuple[Float[Array, ""], Bool[Array, " g"]]:
        """Of a whole state, and the coordinates in which that is a density and not a mass."""
        given, error = self._regression(child)
        possible = ~given.contradicts(error, 2 * jnp.abs(self.law.mean))
        known = all(has_log_prob(part) for part, _ in self.law.others)
        value = given.log_density(error) + self._log_others(child)
        return jnp.where(possible & known, value, -jnp.inf), given.variances != 0

    def _regression(self, child: PyTree) -> tuple[Regression, Float[Array, " g"]]:
        error = ravel_pytree(child)[0][self.law.places] - self.law.mean
        return Regression.of(self.parent.spread, self.slope, self.law.covariance), error

    def _log_others(self, child: PyTree) -> Float[Array, ""]:
        logs = (state_log_prob(a, pick(child)) for a, pick in self.law.others if has_log_prob(a))
        return jnp.asarray(sum(logs), self.slope.dtype)


def observe(part: Gaussian, emission: LawOf, y: PyTree) -> Conditioned:
    """The Kalman update of one particle. Coordinates of y that are NaN are left out."""
    law, slope = _linear_in(part, emission)
    values = ravel_pytree(y)[0][law.places]
    log_density = jnp.asarray(
        sum(masked_log_prob(a, pick(y)) for a, pick in law.others), slope.dtype
    )
    if not len(values):
        return Conditioned(part, log_density)
    seen = ~jnp.isnan(values)
    given = Regression.of(part.spread, slope, law.covariance, seen)
    error = jnp.where(seen, values - law.mean, 0)
    log_density += given.log_density(error)
    return Conditioned(
        Gaussian(part.state_at(matmul(given.gain, error)), part.basis, given.spread),
        jnp.where(given.contradicts(error, 2 * jnp.abs(law.mean)), -jnp.inf, log_density),
    )


def _linear_in(part: Gaussian, law_of: LawOf) -> tuple[SplitLaw, Float[Array, "g d"]]:
    """The law at the particle's mean, and the slope of its Gaussian coordinates in η."""
    dtype = part.spread.dtype

    def moments(eta: Array) -> tuple[Array, Any]:
        law = SplitLaw.of(law_of(part.state_at(eta)), dtype)
        return law.mean, (law.mean, law.covariance)

    origin = jnp.zeros_like(part.spread[0])
    slope, (mean, covariance) = jax.jacfwd(with_safe_roots(moments), has_aux=True)(origin)
    return SplitLaw.of(law_of(part.loc), dtype)._replace(mean=mean, covariance=covariance), slope


def _placed(vector: Array, places: np.ndarray, values: Array) -> Array:
    """`vector.at[places].set(values)`, without a scatter."""
    sources = np.arange(len(vector))
    sources[places] = len(vector) + np.arange(len(places))
    return jnp.concat([vector, values])[sources]
