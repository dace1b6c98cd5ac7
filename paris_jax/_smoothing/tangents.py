"""The score of a transition that has no density.

Each state is loc + root · noise. As the parameters move, the noise may be moved too, by any rule:
the mean of the derivative along the path is the score all the same. Here the noise undoes what the
parameters do to the coordinates that it reaches, which is Fisher's identity for those coordinates.
What they do to the others is carried along, as the state's tangent. Left alone, that tangent would
grow in any trend. So the noise also steers it back to zero, by the linear feedback that adds least
variance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._core import trees
from paris_jax._core.derivatives import with_safe_roots
from paris_jax._core.elimination import whiten
from paris_jax._core.linalg import apply, product, total
from paris_jax._modelling.linearity import prior_of
from paris_jax._smoothing.smoother import Passage
from paris_jax._smoothing.sums import Parametrization, Scores
from paris_jax.distributions._any_law import observed_log_prob
from paris_jax.distributions._noise import NoiseForm, floats_of, noise_form, shifted

# It keeps the cost of a tangent finite where no noise can steer it.
_DISCOUNT = 0.999
# A tangent below this share of the move that the noise undid is rounding.
_UNDONE = 1e-3


class Tracked(NamedTuple):
    """Beside the sums: each particle's tangent, and the variance that a tangent will add."""

    sums: Scores
    tangents: Float[Array, "N d D"]
    cost: Float[Array, "d d"]


class Followed(NamedTuple):
    """`carries` says whether any tangent is more than rounding."""

    terms: Float[Array, "N D"]
    tangents: Float[Array, "N d D"]
    cost: Float[Array, "d d"]
    carries: Bool[Array, ""]


def follow(passage: Passage, carried: Tracked, score: Parametrization) -> Followed:
    """Each new particle's term of the score and its tangent, from those of its parent."""
    _, y, u, previous, filtered = passage
    (point, as_point), particles = ravel_pytree(score.point), filtered.particles
    parents, tangents = trees.take(
        (previous and previous.values, carried.tangents), filtered.ancestors
    )
    gain, cost = _feedback(passage, parents, carried.cost)

    def one(parent: PyTree, tangent: Array, x: PyTree) -> tuple[Array, ...]:
        def moved(change: Array) -> tuple[Array, ...]:
            there = score.model_at(as_point(point + change))
            return _move(there, parent, apply(tangent, change), x, gain, y, u)

        return jax.jacfwd(lambda c: with_safe_roots(lambda: moved(c)))(jnp.zeros_like(point))

    state, emission, tangents, pushes = jax.vmap(one)(parents, tangents, particles.values)
    alive = (particles.weights > 0)[:, None, None]
    tangents, pushes = (jnp.where(alive & jnp.isfinite(a), a, 0) for a in (tangents, pushes))
    left, undone = (jnp.max(jnp.abs(a), (0, 1), initial=0) for a in (tangents, pushes))
    terms = state + jnp.where(filtered.observed, emission, 0)
    return Followed(terms, tangents, cost, jnp.any(left > _UNDONE * undone))


def _move(
    model: Any, parent: PyTree, drift: Array, x: PyTree, gain: Array, y: PyTree, u: PyTree
) -> tuple[Array, ...]:
    """Only the derivatives matter: of the two log densities, the state, and its unsteered move."""
    own = noise_form(prior_of(model, u)(parent), x, drift.dtype)
    whole = (
        own
        if parent is None
        else noise_form(model.transition(shifted(parent, drift), u), x, drift.dtype)
    )
    loc, root, whitener = jax.lax.stop_gradient((own.loc, own.root, own.whitener))
    noise = apply(whitener, floats_of(x, drift.dtype) - loc)

    def steered(direct: Array, overall: Array) -> Array:
        """The change of the noise that answers the parameters' own push, and the overall one."""
        undoing = apply(whitener, direct)
        return -undoing - apply(gain, overall - apply(root, undoing))

    stretch = jax.vmap(steered, 1, 1)(own.root - root, whole.root - root)
    turn = steered(own.loc - loc, whole.loc - loc) + apply(stretch, noise)
    push = whole.loc - loc + apply(whole.root - root, noise)
    change = push + apply(root, turn)
    state = whole.log_density(noise + turn) + total(jnp.diag(stretch))
    emission = observed_log_prob(model.emission(shifted(x, change), u), y)
    return *trees.cast((state, emission), drift.dtype), change, push


def _feedback(passage: Passage, parents: PyTree, cost: Array) -> tuple[Array, Array]:
    """The gain, and the cost after a step of Riccati's equation, at the heaviest particle."""
    model, y, u, _, filtered = passage
    particles, origin = filtered.particles, jnp.diag(jnp.zeros_like(cost))
    if parents is None or not len(cost):
        return cost, cost
    parent, x = trees.take((parents, particles.values), jnp.argmax(particles.log_weights))

    def form(drift: Array) -> NoiseForm:
        return noise_form(model.transition(shifted(parent, drift), u), x, cost.dtype)

    def pull(x: PyTree) -> Array:
        fit = jax.jacfwd(lambda c: observed_log_prob(model.emission(shifted(x, c), u), y))(origin)
        return jnp.nan_to_num(jnp.outer(fit, fit), posinf=0, neginf=0)

    slope, root = jax.jacfwd(lambda drift: form(drift).loc)(origin), form(origin).root
    identity = jnp.eye(len(cost), dtype=cost.dtype)
    inverse, variances = whiten(identity + product(root.T, cost, root))
    gain = product(inverse.T / variances, inverse, root.T, cost)
    left, spent = product(identity - product(root, gain), slope), product(gain, slope)
    later = product(left.T, cost, left) + product(spent.T, spent)
    now = trees.weighted_sum(particles.weights, jax.vmap(pull)(particles.values))
    found = gain, (now + _DISCOUNT * later).astype(cost.dtype)
    return trees.select(trees.all_finite(found), found, trees.zeros_like(found))
