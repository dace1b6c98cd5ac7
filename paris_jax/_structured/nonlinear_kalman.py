"""Kalman's filter on laws that are made linear anew at every step (Särkkä 2013, chapter 5).

A law N(f(x), Q(x)) is replaced, near a belief N(m, P), by N(b + A x, Ω). The transition is replaced
near the last filter, and the emission near the prediction. The two filters differ only in A, b, Ω.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._core import trees
from paris_jax._core.derivatives import safe_root, with_safe_roots
from paris_jax._core.elimination import Triangle, factorize
from paris_jax._core.jumps import may_jump
from paris_jax._core.linalg import product
from paris_jax._exact import covariance_form
from paris_jax._exact.gaussian import Gaussian
from paris_jax._exact.kalman import GaussianFilter, laws_of, why_not_all
from paris_jax._exact.update import Factored, Updated, update
from paris_jax._filtering.step import Filtered, Step
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import LawOf, Linear, why_not_gaussian
from paris_jax._smoothing.smoother import Smoother
from paris_jax._smoothing.sums import AdditiveFunctional, Sums
from paris_jax.distributions._any_law import gaussian_form

# With more numbers in a state and an observation, Gram-Schmidt would take most of the time.
_MOST_ORTHOGONALISED = 12
# So many standard deviations out, three points have the kurtosis of a Gaussian.
_REACH = 3**0.5
# A line will not do if what it misses has more than this share of the predicted variance.
_MOST_MISSED = 0.5


class Linearising(GaussianFilter):
    @abc.abstractmethod
    def linearised(self, law_of: LawOf, belief: Gaussian) -> Linear:
        """Not part of the API."""

    def prepared(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> Smoother:
        if reason := why_not_all(why_not_gaussian, model, u):
            raise ValueError(
                f"`smoother`=pj.{type(self).__name__}() needs Gaussian noise, but {reason}. Use "
                "pj.RaoBlackwellised() if a part of the state is linear given the rest, pj.Grid() "
                "if the state is one number, or else pj.PaRIS()."
            )
        return self

    def update(self, step: Step, previous: Gaussian, frame: Triangle | None = None) -> Updated:
        (moves, fits), y = laws_of(step), ravel_pytree(step.y)[0]
        transition = self.linearised(moves, previous)
        emission = self.linearised(fits, covariance_form.predicted(previous, transition))
        if sum(emission.slope.shape) > _MOST_ORTHOGONALISED:
            return jax.checkpoint(covariance_form.update)(previous, transition, emission, y)
        return _update(previous, Factored.of(transition), Factored.of(emission), y, frame)

    def filter(self, step: Step) -> Filtered:
        found, (moves, fits) = super().filter(step), laws_of(step)
        poor = found.observed & _bends(fits, found.predicted)
        if step.previous is not None:
            poor |= _bends(moves, step.previous)
        return found._replace(poor_approximation=poor)

    def add_up(self, step: Step, carried: PyTree, functional: AdditiveFunctional) -> Sums:
        x = step.filtered.particles.loc
        if functional.score is None and may_jump(lambda pair: functional.term(*pair), (x, x)):
            raise ValueError(
                f"`smoother`=pj.{type(self).__name__}() can sum only what is smooth in the states, "
                "but the `functional`, `statistics` or `term` compares or rounds them. Use "
                "pj.PaRIS(), or average it over pj.sample_paths."
            )
        return super().add_up(step, carried, functional)


class ExtendedKalman(Linearising):
    """The extended Kalman filter and smoother, for nonlinear models with Gaussian noise.

    A law N(f(x), Q(x)) is replaced by its tangent at the mean m of the state::

        N(f(m) + ∇f(m) (x - m), Q(m))

    Q may be singular. This is near the truth only while f is nearly straight, and Q nearly level,
    over the state's spread. The status counts the steps in which they are far from it.

    Example:
        >>> result = pj.filter(key, model, ys, smoother=pj.ExtendedKalman())
    """

    def describe(self) -> str:
        return "extended Kalman filter"

    def linearised(self, law_of: LawOf, belief: Gaussian) -> Linear:
        return Linear.of(law_of, belief.loc, tangent_there=True)


class UnscentedKalman(Linearising):
    """The unscented Kalman filter and smoother (Julier and Uhlmann 2004).

    It serves the models of `ExtendedKalman`, and is nearer the truth where they bend. A law
    N(f(x), Q(x)) is replaced by the regression of f on x over sigma points, whose noise is::

        the mean of Q + the covariance of the residuals

    The points are those of α = 1, β = 0 and κ = max(3 - d, 0), so that no weight is negative.

    Example:
        >>> result = pj.filter(key, model, ys, smoother=pj.UnscentedKalman())
    """

    def describe(self) -> str:
        return "unscented Kalman filter"

    def linearised(self, law_of: LawOf, belief: Gaussian) -> Linear:
        mean, factors = ravel_pytree(belief.loc)[0], factorize(belief.covariance())
        size, scales = len(mean), safe_root(factors.variances)
        reach = max(_REACH, size**0.5)
        locs, noises = _at_sigma_points(law_of, belief.loc, reach * factors.root)
        weights = jnp.full(len(locs), 1 / (2 * reach**2), mean.dtype).at[0].set(1 - size / reach**2)
        centre, noise = trees.weighted_sum(weights, (locs - locs[0], noises))
        odd = (locs[1 : 1 + size] - locs[1 + size :]) / 2
        residuals = locs - locs[0] - centre - jnp.vstack([0 * centre, odd, -odd])
        # Where the state does not vary, any slope will do.
        slope = product(odd.T / jnp.where(scales == 0, 1, reach * scales), factors.inverse)
        noise += product(residuals.T * weights, residuals)
        return Linear(locs[0] + centre - product(slope, mean), slope, noise)


_update = jax.jit(update)  # traced once for the first step and all later ones


def _at_sigma_points(
    law_of: LawOf, x: PyTree, offsets: Float[Array, "d d"]
) -> tuple[Float[Array, "1+2d m"], Float[Array, "1+2d m m"]]:
    """The law's moments at x, at x plus each column, and at x minus each."""
    mean, unravel = ravel_pytree(x)

    def moments(offset: Array) -> tuple[Array, Array]:
        form: Any = gaussian_form(law_of(unravel(mean + offset)))
        return trees.cast((ravel_pytree(form.loc)[0], form.covariance), mean.dtype)

    return jax.vmap(with_safe_roots(moments))(jnp.vstack([0 * mean, offsets.T, -offsets.T]))


def _bends(law_of: LawOf, belief: Gaussian) -> Bool[Array, ""]:
    """Whether a coordinate's mean leaves its tangent, or its noise changes, beside its spread."""
    belief, law = jax.lax.stop_gradient((belief, Linear.of(law_of, belief.loc, tangent_there=True)))
    root = factorize(belief.covariance()).root
    locs, noises = jax.lax.stop_gradient(_at_sigma_points(law_of, belief.loc, _REACH * root))
    along, variances = product(law.slope, root).T, jnp.diagonal(noises, axis1=1, axis2=2)
    residuals = locs[1:] - locs[0] - _REACH * jnp.vstack([along, -along])
    missed = jnp.sum(residuals**2 + jnp.abs(variances[1:] - variances[0]), 0) / (2 * _REACH**2)
    rounding = jnp.finfo(locs.dtype).eps * len(locs) * jnp.max(jnp.abs(locs), 0)
    return jnp.any(missed > _MOST_MISSED * (jnp.sum(along**2, 0) + variances[0]) + rounding**2)
