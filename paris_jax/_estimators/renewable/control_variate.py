"""A term of mean zero that takes most Monte Carlo noise out of the score of sharp observations.

A sharp emission's parameters have a large gradient, of either sign, at each particle. But Fisher's
identity also holds if each state moves with θ, at any velocity h(x) (a non-centred parametrisation;
Papaspiliopoulos, Roberts and Sköld 2007). A move from x to x' then adds

    h'(x') ∂x' log(q g) + ∂x' h'(x') + h(x) ∂x log q

to the score. Here h keeps the standardised residual as it is, as far as y determines the state.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._filtering.proposals import why_not_automatic
from paris_jax._filtering.step import Step
from paris_jax._modelling.densities import jumps_with_state
from paris_jax._modelling.linearity import Linear, why_not_linear
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._smoothing.sums import Parametrization
from paris_jax.distributions._any_law import gaussian_form, observed_log_prob, state_log_prob


def has_control_variate(step: Step) -> bool:
    """It is for a scalar state with Gaussian moves that do not jump, and a linear emission."""
    model, u, x = step.model, step.u, state_like(step.model, step.u)
    return (
        trees.num_elements((x,)) == 1
        and not why_not_automatic(model, u)
        and not why_not_linear("", lambda x: model.emission(x, u), x)
        and not jumps_with_state(model, x, u)
    )


def control_variate(
    score: Parametrization, step: Step, last_row: PyTree, x_prev: PyTree, x: PyTree
) -> PyTree:
    """Shaped like `score.point`. `last_row` is the (y, u) of the step before."""
    (old, unravel), new = ravel_pytree(x_prev), ravel_pytree(x)[0]

    def log_move(old: Array, new: Array) -> Array:
        return state_log_prob(step.model.transition(unravel(old), step.u), unravel(new))

    def log_fit(new: Array) -> Array:
        return observed_log_prob(step.model.emission(unravel(new), step.u), step.y)

    of_old, of_new = jax.grad(in_either_mode(log_move), (0, 1))(old, new)
    of_new += jnp.where(step.observed, jax.grad(in_either_mode(log_fit))(new), 0)
    # An input may stop time, and a state that stands still has no density.
    of_old, of_new = (jnp.where(jnp.isfinite(a[0]), a[0], 0) for a in (of_old, of_new))

    def term(before: Array, now: Array) -> Array:
        ahead = (now[0] + now[1] * new[0]) * of_new + now[1]
        return ahead + (before[0] + before[1] * old[0]) * of_old

    rows = last_row, (step.y, step.u)
    return jax.tree.map(term, *(_velocity(score, step, *row) for row in rows))


def _velocity(score: Parametrization, step: Step, y: PyTree, u: PyTree) -> PyTree:
    """The intercept and the slope of h, on a leading axis. They are 0 if y is missing."""
    origin, y = trees.zeros_like(step.previous.example()), ravel_pytree(y)[0]

    def emission(model: Any) -> tuple[Array, Array, Array]:
        offset, slope, noise = Linear.of(lambda x: model.emission(x, u), origin)
        return offset, slope[:, 0], jnp.sqrt(jnp.diag(noise))

    offset, slope, scale = emission(step.model)
    move: Any = gaussian_form(step.model.transition(origin, u))
    weights = jnp.where(jnp.isnan(y), 0, move.covariance[0, 0] * slope / scale**2)
    gain = weights / (1 + jnp.sum(weights * slope))  # Kalman's
    residual = jnp.where(jnp.isnan(y), 0, y - offset)

    def displacement(point: PyTree) -> Array:
        offsets, slopes, scales = emission(score.model_at(point))
        readings = offsets + scales / scale * residual, slopes - scales / scale * slope
        return -jnp.sum(gain * jnp.stack(readings), axis=1)

    velocity = jax.jacrev(displacement)(score.point)
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), velocity)
