"""The score of a transition that has no density, by a pathwise derivative with a control variate.

Write each state as x' = loc(x, θ) + root(x, θ) · z, with z standard noise. Let z change with θ by
any rule, and add the change of its log density: the mean derivative of log p(xs, ys) is still the
score. Here z changes so that the coordinates which have noise stay where they are, which is
Fisher's identity for those. Each particle carries dx / dθ of the others, its tangent.

In a trend that tangent would grow without bound. So z also pulls it back, by the linear feedback
that adds least variance to the score. That is a linear-quadratic regulator (Kalman 1960), whose
Riccati equation is advanced by one step at each observation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._analysis.derivatives import in_forward_mode, with_safe_roots
from paris_jax._filtering.step import Step
from paris_jax._modelling.densities import is_smooth_in_state
from paris_jax._modelling.linearity import prior_of
from paris_jax._numerics import trees
from paris_jax._numerics.elimination import whiten
from paris_jax._numerics.linalg import apply, product, total
from paris_jax._smoothing.sums import Parametrization, Scores
from paris_jax.distributions._any_law import observed_log_prob
from paris_jax.distributions._noise import NoiseForm, floats_of, noise_form, shifted

# It keeps the cost of a tangent finite where no noise can steer it.
_DISCOUNT = 0.999
# A tangent below this share of the move that the noise undid is rounding.
_UNDONE = 1e-3


class SumsWithTangents(NamedTuple):
    """Beside the sums: each particle's tangent, and the variance that a tangent will add.

    That `cost` is a quadratic form in the tangent and the parameters. It keeps the tangent's rows.
    """

    sums: Scores
    tangents: Float[Array, "N d D"]
    cost: Any  # of shape (d, d + D), or None for a simulator


class Propagated(NamedTuple):
    """`has_tangents` says whether any tangent is more than rounding."""

    terms: Float[Array, "N D"]
    tangents: Float[Array, "N d D"]
    cost: Float[Array, "d d+D"]
    has_tangents: Bool[Array, ""]


def propagate_tangents(step: Step, carried: SumsWithTangents, score: Parametrization) -> Propagated:
    """Each new particle's term of the score and its tangent, from those of its parent."""
    y, u, previous, filtered = step.y, step.u, step.previous, step.filtered
    (point, as_point), particles = ravel_pytree(score.point), filtered.particles
    before = previous and previous.values, carried.tangents
    parents, tangents = trees.take(before, filtered.ancestors)

    def model_at(change: Array) -> Any:
        return score.model_at(as_point(point + change))

    cost = _emission_cost(step, model_at, carried.cost) + _DISCOUNT * carried.cost
    gains, cost = _feedback(step, parents, cost)
    gain, lead = jnp.split(gains, [len(gains)], axis=1)

    def one(parent: PyTree, tangent: Array, x: PyTree) -> tuple[Array, ...]:
        def moved(change: Array) -> tuple[Array, ...]:
            drift, steering = apply(tangent, change), (gain, apply(lead, change))
            return _move(model_at(change), parent, drift, x, steering, y, u)

        return jax.jacfwd(with_safe_roots(moved))(jnp.zeros_like(point))

    state, emission, tangents, pushes = jax.vmap(one)(parents, tangents, particles.values)
    alive = (particles.weights > 0)[:, None, None]
    tangents, pushes = (jnp.where(alive & jnp.isfinite(a), a, 0) for a in (tangents, pushes))
    left, undone = (jnp.max(jnp.abs(a), (0, 1), initial=0) for a in (tangents, pushes))
    terms = state + jnp.where(filtered.observed, emission, 0)
    return Propagated(terms, tangents, cost, jnp.any(left > _UNDONE * undone))


def _move(
    model: Any, parent: PyTree, drift: Array, x: PyTree, steering: tuple, y: PyTree, u: PyTree
) -> tuple[Array, ...]:
    """Only the derivatives matter: of the two log densities, the state, and its unsteered move."""
    own = noise_form(prior_of(model, u)(parent), x, drift.dtype)
    whole = own
    if parent is not None:
        whole = noise_form(model.transition(shifted(parent, drift), u), x, drift.dtype)
    loc, root, whitener = jax.lax.stop_gradient((own.loc, own.root, own.whitener))
    gain, lead = steering
    noise = apply(whitener, floats_of(x, drift.dtype) - loc)

    def steered(direct: Array, overall: Array) -> Array:
        """The change of the noise that answers the parameters' own push, and the overall one."""
        undoing = apply(whitener, direct)
        return -undoing - apply(gain, overall - apply(root, undoing))

    stretch = jax.vmap(steered, 1, 1)(own.root - root, whole.root - root)
    turn = steered(own.loc - loc, whole.loc - loc) + apply(stretch, noise) - lead
    push = whole.loc - loc + apply(whole.root - root, noise)
    change = push + apply(root, turn)
    state = whole.log_density(noise + turn) + total(jnp.diag(stretch))
    emission = observed_log_prob(model.emission(shifted(x, change), u), y)
    return *trees.cast((state, emission), drift.dtype), change, push


def _emission_cost(step: Step, model_at: Any, like: Array) -> Float[Array, "d d+D"]:
    """E[∇ₓ log g · (∇ₓ log g, ∇θ log g)ᵀ]: the variance that a tangent adds by the emission."""
    model, y, u = step.model, step.y, step.u
    particles, size = step.filtered.particles, len(like)
    leads = is_smooth_in_state(model, particles.example(), u)

    def products(x: PyTree) -> Array:
        def fit(change: Array) -> Array:
            there = model_at(change[size:]) if leads else model
            return observed_log_prob(there.emission(shifted(x, change[:size]), u), y)

        gradients = jax.jacfwd(in_forward_mode(fit))(jnp.zeros(like.shape[1], like.dtype))
        return jnp.nan_to_num(jnp.outer(gradients[:size], gradients), posinf=0, neginf=0)

    mean = trees.weighted_sum(particles.weights, jax.vmap(products)(particles.values))
    return mean.astype(like.dtype)


def _feedback(step: Step, parents: PyTree, cost: Array) -> tuple[Array, Array]:
    """The gains, and the cost after a step of Riccati's equation, at the heaviest particle."""
    model, u, particles, size = step.model, step.u, step.filtered.particles, len(cost)
    if not size:
        return cost, cost
    parent, x = trees.take((parents, particles.values), jnp.argmax(particles.log_weights))

    def form(drift: Array) -> NoiseForm:
        return noise_form(prior_of(model, u)(shifted(parent, drift)), x, cost.dtype)

    origin, identity = jnp.zeros(size, cost.dtype), jnp.eye(size, dtype=cost.dtype)
    jacobian, root = (
        jax.jacfwd(in_forward_mode(lambda drift: form(drift).loc))(origin),
        form(origin).root,
    )
    own, cross = jnp.split(cost, [size], axis=1)
    inverse, variances = whiten(identity + product(root.T, own, root))
    gains = product(inverse.T / variances, inverse, root.T, cost)
    spent = product(gains[:, :size], jacobian)
    left = jacobian - product(root, spent)
    later = product(left.T, own, left) + product(spent.T, spent), product(left.T, cross)
    found = gains, jnp.hstack(later)
    return trees.select(trees.all_finite(found), found, trees.zeros_like(found))
