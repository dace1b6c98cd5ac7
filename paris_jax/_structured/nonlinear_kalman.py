"""Kalman's filter on laws that are made linear anew at every step (Särkkä 2013, chapter 5).

A law N(f(x), Q(x)) is replaced, near a belief N(m, P), by N(b + A x, Ω). The transition is replaced
near the last filter, and the emission near the prediction. The two filters differ only in A, b, Ω.
"""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import held_constant, with_safe_roots
from paris_jax._analysis.jumps import may_jump
from paris_jax._analysis.walking import Reading, read
from paris_jax._exact import covariance_form
from paris_jax._exact.kalman import (
    GaussianFilter,
    laws_of,
    on_first_turn,
    on_nearest_turn,
    why_not_all,
)
from paris_jax._filtering.causes import causes
from paris_jax._filtering.diffuse import centred, start_of, update_from
from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.kalman_update import Factored, Updated
from paris_jax._filtering.step import Filtered, Flag, Step
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import LawOf, Linear, as_gaussian, why_not_gaussian
from paris_jax._numerics import trees
from paris_jax._numerics.elimination import Triangle, factorize
from paris_jax._numerics.linalg import product, safe_root
from paris_jax._smoothing.smoother import Smoother
from paris_jax._smoothing.sums import AdditiveFunctional, Sums
from paris_jax.distributions._any_law import gaussian_form
from paris_jax.distributions._nearly_gaussian import nearly_gaussian, periods_of
from paris_jax.distributions._wrapped import wrap

# So many standard deviations out, three points have the kurtosis of a Gaussian.
_REACH = 3**0.5
# A line will not do if what it misses has more than this share of the predicted variance.
_MOST_MISSED = 0.5
# An angle that is so many standard deviations off has jumped by a turn.
_FURTHEST_ANGLE = 10.0
_PAST_AN_ANGLE = Reading(
    1, lambda a, levels: 2 if a.primitive.name in ("atan2", "rem") else max(levels)
)


def why_not_linearised(model: StateSpaceModel, u: PyTree) -> str | None:
    return why_not_all(
        lambda method, law_of, x: why_not_gaussian(method, as_gaussian(law_of), x), model, u
    )


class Linearising(GaussianFilter):
    # Whether the mean of a law that bends is found, or taken to be its value at the state's mean.
    finds_means: ClassVar[bool]
    # With more numbers in a state and an observation, Gram-Schmidt would take most of the time.
    most_orthogonalised: ClassVar[int] = 12

    @abc.abstractmethod
    def linearised(self, law_of: LawOf, belief: Gaussian) -> Linear:
        """Not part of the API."""

    def prepared(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> Smoother:
        if reason := why_not_linearised(model, u):
            raise ValueError(
                f"`smoother`=pj.{type(self).__name__}() needs Gaussian noise, but {reason}. Use "
                "pj.RaoBlackwellised() if a part of the state is linear given the rest, pj.Grid() "
                "if the state is one number, or else pj.PaRIS()."
            )
        return self

    def update(self, step: Step, previous: Gaussian, frame: Triangle | None = None) -> Updated:
        moves, fits = laws_of(step)
        # The emission is made linear on the turn where the state will be kept.
        transition = on_first_turn(step, previous, self.linearised(moves, previous))
        emission = self.linearised(fits, covariance_form.predicted(previous, transition))
        y = on_nearest_turn(step, previous, transition, emission)
        start = start_of(step)
        if sum(emission.slope.shape) <= self.most_orthogonalised:
            return update_from(
                start, previous, Factored.of(transition), Factored.of(emission), y, frame
            )
        if start is not None:  # this form has no digits for a wider law
            transition = centred(start, transition, emission, y)
        return jax.checkpoint(covariance_form.update)(previous, transition, emission, y)

    def filter(self, step: Step) -> Filtered:
        found, step = super().filter(step), held_constant(step)
        (moves, fits), predicted = laws_of(step), held_constant(found.predicted)
        y = ravel_pytree(step.y)[0]
        shares = [found.observed * ~jnp.isnan(y) * _missed(fits, predicted)]
        if step.previous is not None:
            shares.append(_missed(moves, step.previous))
        of_mean, of_noise = jnp.hstack(shares)
        bends = jnp.any(of_mean + of_noise > _MOST_MISSED)
        # The divergence of two Gaussian laws. A third of what a tangent misses is a bias.
        nats = (not self.finds_means) * of_mean / 6 + (of_mean**2 + of_noise**2) / 4
        error = jnp.sum(jnp.minimum(jnp.nan_to_num(nats), 1))
        jumped = _has_unwrapped_angle(fits, predicted, y)
        return found._replace(
            poor_approximation=found.poor_approximation | bends | jumped,
            causes=found.causes | causes(unwrapped=jumped, bends=bends),
            error=error,
            cause_of_error=causes(bends=True),
        )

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

    finds_means: ClassVar[bool] = False

    def describe(self) -> str:
        return "extended Kalman filter"

    def linearised(self, law_of: LawOf, belief: Gaussian) -> Linear:
        return Linear.of(as_gaussian(law_of), belief.loc, tangent_there=True)


class UnscentedKalman(Linearising):
    """The unscented Kalman filter and smoother (Julier and Uhlmann 2004).

    It serves the models of `ExtendedKalman`, and is nearer the truth where they bend. A law
    N(f(x), Q(x)) is replaced by the regression of f on x over sigma points, whose noise is::

        the mean of Q + the covariance of the residuals

    The points are those of α = 1, β = 0 and κ = max(3 - d, 0), so that no weight is negative.

    Example:
        >>> result = pj.filter(key, model, ys, smoother=pj.UnscentedKalman())
    """

    finds_means: ClassVar[bool] = True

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


def _at_sigma_points(
    law_of: LawOf, x: PyTree, offsets: Float[Array, "d d"]
) -> tuple[Float[Array, "1+2d m"], Float[Array, "1+2d m m"]]:
    """The law's moments at x, at x plus each column, and at x minus each."""
    mean, unravel = ravel_pytree(x)

    def moments(offset: Array) -> tuple[Array, Array]:
        form: Any = gaussian_form(nearly_gaussian(law_of(unravel(mean + offset))))
        return trees.cast((ravel_pytree(form.loc)[0], form.covariance), mean.dtype)

    locs, noises = jax.vmap(with_safe_roots(moments))(jnp.vstack([0 * mean, offsets.T, -offsets.T]))
    periods = periods_of(law_of(x))
    return locs if periods is None else locs[0] + wrap(locs - locs[0], periods), noises


def _missed(law_of: LawOf, belief: Gaussian) -> Float[Array, "2 m"]:
    """For each coordinate, the shares of its variance by which its mean leaves the tangent, and by
    which its noise changes, over the state's spread."""
    law = Linear.of(as_gaussian(law_of), belief.loc, tangent_there=True)
    root = factorize(belief.covariance()).root
    locs, noises = _at_sigma_points(law_of, belief.loc, _REACH * root)
    along, variances = product(law.slope, root).T, jnp.diagonal(noises, axis1=1, axis2=2)
    residuals = locs[1:] - locs[0] - _REACH * jnp.vstack([along, -along])
    missed = jnp.stack([residuals**2, jnp.abs(variances[1:] - variances[0])]).sum(1) / (
        2 * _REACH**2
    )
    rounding = jnp.finfo(locs.dtype).eps * len(locs) * jnp.max(jnp.abs(locs), 0)
    missed = jnp.maximum(missed - jnp.stack([rounding**2, 0 * rounding]), 0)
    return jnp.where(missed > 0, missed / (jnp.sum(along**2, 0) + variances[0]), 0)


def _has_unwrapped_angle(fits: LawOf, predicted: Gaussian, y: Float[Array, " m"]) -> Flag:
    """Whether a reading is far off, in a model that computes an angle or a remainder."""
    if not read(
        _PAST_AN_ANGLE, lambda x: gaussian_form(nearly_gaussian(fits(x))), predicted.loc
    ).cause:
        return False
    law = Linear.of(as_gaussian(fits), predicted.loc, tangent_there=True)
    errors = y - law.offset - product(law.slope, ravel_pytree(predicted.loc)[0])
    variances = jnp.diag(product(law.slope, predicted.covariance(), law.slope.T) + law.noise)
    periods = periods_of(fits(predicted.loc))
    is_plain = True if periods is None else periods == jnp.inf
    return jnp.any(is_plain & (errors**2 > _FURTHEST_ANGLE**2 * variances))
