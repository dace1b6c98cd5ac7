"""A Gaussian filter for counts, or any observation that sees the state through one linear signal.

Given y, only the law of the signal stops being Gaussian. Quadrature in that one number gives its
mean and variance, and the rest of the state follows by regression (West, Harrison and Migon 1985;
Fruehwirth-Schnatter 1994). Particles could not serve: they lose a seasonal pattern that hardly
moves, and cannot start diffuse.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._exact import covariance_form
from paris_jax._exact.kalman import GaussianFilter, laws_of
from paris_jax._filtering.causes import causes
from paris_jax._filtering.diffuse import start_of
from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.kalman_update import Updated
from paris_jax._filtering.particles import Particles, PointMasses
from paris_jax._filtering.step import Filtered, Step
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import Linear, as_gaussian, prior_of, why_not_gaussian
from paris_jax._modelling.probe import emitted_like, state_like
from paris_jax._numerics import trees
from paris_jax._numerics.elimination import Triangle
from paris_jax._numerics.linalg import matmul
from paris_jax.distributions._any_law import diffuse_part, masked_log_prob
from paris_jax.distributions._protocol import LOG_ROOT_TWO_PI

Scalar = Float[Array, ""]

# Gauss and Hermite's rule around the mode. It is exact to rounding unless the law is very skewed.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
# In standard deviations: even nodes for a prediction, in whose tails an observation may lie.
_EVEN = np.linspace(-6, 6, 97)
# Newton's steps for the mode, which need only place the nodes, and the lengths that each tries.
_STEPS, _LENGTHS = 6, (1.0, 0.25, 0.03, 0.0)
# A diffuse variance, in units of the noise. On a log scale it spans a factor of e¹⁰, and float32
# still holds the covariance form.
_WIDTH = 100.0
# The squared sine of the angle between the signal and what the emission really reads.
_ASKEW = 1e-3


def suits_signal(model: StateSpaceModel, u: PyTree) -> bool:
    """Whether it has a `signal` and a `linear_start`, and only its one reading is not Gaussian."""
    if not callable(getattr(model, "signal", None)) or diffuse_part(model.initial(u)) is None:
        return False
    x = state_like(model, u)
    return (
        trees.num_elements(emitted_like(model, u)) == 1
        and not why_not_gaussian("", as_gaussian(prior_of(model, u)), x)
        and bool(why_not_gaussian("", as_gaussian(lambda x: model.emission(x, u)), x))
    )


class _Line:
    """The likeliest state for each value of the signal, which is z standard deviations out."""

    def __init__(self, step: Step, ahead: Gaussian):
        self.mean, self.unravel = ravel_pytree(ahead.loc)
        self.step, signal = step, step.model.signal  # type: ignore[attr-defined]
        self.level, self.slope = jax.value_and_grad(lambda a: signal(self.unravel(a), step.u))(
            self.mean
        )
        shared = matmul(ahead.spread, self.slope)
        self.scale = jnp.sqrt(jnp.sum(shared * self.slope))
        self.way = shared / self.scale

    def state(self, z: Scalar) -> PyTree:
        return self.unravel(self.mean + z * self.way)

    def log_fit(self, x: PyTree) -> Scalar:
        return masked_log_prob(self.step.model.emission(x, self.step.u), self.step.y)

    def log_joint(self, z: Scalar) -> Scalar:
        return self.log_fit(self.state(z)) - z**2 / 2

    def guesses(self) -> Float[Array, "3"]:
        """Of z: the prediction, and the signals at which the two usual links would explain y."""
        y = jnp.nan_to_num(ravel_pytree(self.step.y)[0][0])
        return (jnp.stack([self.level, y, jnp.log(jnp.abs(y) + 0.5)]) - self.level) / self.scale


class _Predicted(PointMasses):
    predictive = Particles.predictive


class SignalFilter(GaussianFilter):
    gives_fishers: ClassVar[bool] = False

    def describe(self) -> str:
        return "Gaussian filter with quadrature in the signal"

    def update(self, step: Step, previous: Gaussian, frame: Triangle | None = None) -> Updated:
        transition = Linear.of(as_gaussian(laws_of(step)[0]), previous.loc, tangent_there=True)
        constant: Any = 0.0
        if (start := start_of(step)) is not None:
            transition, constant = _narrowed(step, previous, transition, start)
        line = _Line(step, ahead := covariance_form.predicted(previous, transition))
        centre, width = jax.lax.stop_gradient(_mode(line.log_joint, line.guesses()))
        nodes = centre + width * _NODES.astype(centre.dtype)
        terms = jax.vmap(line.log_joint)(nodes) + (np.log(_WEIGHTS) + _NODES**2 / 2).astype(
            centre.dtype
        )
        weights, is_missing = jax.nn.softmax(terms), trees.everywhere(jnp.isnan, step.y)
        mean = jnp.where(is_missing, 0, jnp.sum(weights * nodes))
        variance = jnp.where(is_missing, 1, jnp.sum(weights * (nodes - mean) ** 2))
        log_density = jax.nn.logsumexp(terms) + jnp.log(width) - LOG_ROOT_TWO_PI
        is_possible = jnp.isfinite(log_density)
        mean, variance = jnp.where(is_possible, mean, 0), jnp.where(is_possible, variance, 1)

        left = (
            jnp.eye(len(line.way), dtype=mean.dtype) - jnp.outer(line.way, line.slope) / line.scale
        )
        spread = matmul(left, ahead.spread, left.T) + variance * jnp.outer(line.way, line.way)
        return Updated(
            Gaussian(line.state(mean), ahead.basis, (spread + spread.T) / 2),
            ahead,
            log_density=jnp.where(is_missing | ~is_possible, 0, log_density) + constant,
            contradicted=~is_possible,
            unresolved=jnp.array(False),
            frame=None,
            innovations=None,
            moved=trees.all_finite(ahead),
            backward=covariance_form.backward(previous, transition, mean * line.way),
        )

    def filter(self, step: Step) -> Filtered:
        found = super().filter(step)
        line = _Line(step, found.predicted)
        nodes = jnp.asarray(_EVEN, line.scale.dtype)
        predicted = _Predicted(jax.vmap(line.state)(nodes), jax.nn.log_softmax(-(nodes**2) / 2))
        pull = ravel_pytree(jax.grad(line.log_fit)(found.particles.loc))[0]
        along, sizes = jnp.sum(pull * line.slope), jnp.sum(pull**2) * jnp.sum(line.slope**2)
        is_askew = along**2 < (1 - _ASKEW) * sizes
        return found._replace(
            predicted=predicted,
            error=jnp.where(found.observed, _divergence(line, found.particles), 0),
            poor_approximation=is_askew,
            causes=found.causes | causes(beside_the_signal=is_askew),
        )


def _divergence(line: _Line, belief: Gaussian) -> Scalar:
    """In nats, about what is lost with the skewness of the signal, as far as that is remembered."""
    z = jnp.sum(line.slope * (ravel_pytree(belief.loc)[0] - line.mean)) / line.scale
    variance = matmul(line.slope, belief.spread, line.slope) / line.scale**2
    third = jax.grad(jax.grad(jax.grad(line.log_joint)))(z)
    return jax.lax.stop_gradient(jnp.fmin(jnp.nan_to_num(third**2 * variance**4 / 12), 1))


def _narrowed(step: Step, previous: Gaussian, first: Linear, start: Any) -> tuple[Linear, Scalar]:
    """A first law that a link can bear, near y; and what keeps its width out of the likelihood."""
    variance = jax.lax.stop_gradient(_WIDTH * start.noise)
    first = first._replace(noise=start.rest + variance * start.directions)
    line = _Line(step, covariance_form.predicted(previous, first))
    guesses = line.guesses()
    z = guesses[jnp.nanargmax(jax.vmap(lambda z: line.log_fit(line.state(z)))(guesses))]
    shift = jax.lax.stop_gradient(matmul(start.directions, z * line.way))
    constant = start.num_seen * jnp.log(variance / start.variance) / 2
    return first._replace(offset=first.offset + shift), constant


def _mode(function: Callable[[Scalar], Scalar], guesses: Array) -> tuple[Scalar, Scalar]:
    """And the width there. The prior alone gives a curvature of 1."""

    def best(points: Array) -> Scalar:
        values = jax.vmap(function)(points)
        return points[jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))]

    def slopes(z: Scalar) -> tuple[Scalar, Scalar]:
        first, second = jax.value_and_grad(jax.grad(function))(z)
        return jnp.nan_to_num(first), jnp.fmax(-second, 1)

    def newton(_: Array, z: Scalar) -> Scalar:
        return best(z + jnp.array(_LENGTHS, z.dtype) * jnp.divide(*slopes(z)))

    z = jax.lax.fori_loop(0, _STEPS, newton, best(guesses))
    return z, slopes(z)[1] ** -0.5
