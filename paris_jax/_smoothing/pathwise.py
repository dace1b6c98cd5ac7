"""The score of a simulator, by a derivative through its draws (Tan, Hooker and Ionides 2024).

With its noise held, a state is a function x' = f(x, θ). Each particle carries dx / dθ, its tangent,
and its term of the score is the whole derivative of log g(x', y). Here the tangents fade as the
sums do. So what a parameter did k steps ago counts with the weight λᵏ, and both stay bounded, even
in a random walk.
"""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from paris_jax._analysis.derivatives import with_safe_roots
from paris_jax._filtering.step import Step
from paris_jax._modelling.linearity import prior_of
from paris_jax._numerics import trees
from paris_jax._numerics.keys import particle_keys
from paris_jax._smoothing.sums import Parametrization
from paris_jax.distributions._any_law import draw, observed_log_prob
from paris_jax.distributions._noise import floats_of, shifted

# In chaos, tangents grow faster than they fade. A last tangent shows that, in no one's units: it is
# pushed by the particles' spread at each step. Its term is of order `memory` if all is well.
_EXPLOSION = 1e4


def through_draws(
    step: Step, tangents: Float[Array, "N d D+1"], score: Parametrization
) -> tuple[Float[Array, "N D"], Float[Array, "N d D+1"], Bool[Array, ""]]:
    """Each new particle's term and tangent, and whether the tangents have exploded."""
    (point, as_point), particles = ravel_pytree(score.point), step.filtered.particles
    before = step.previous and step.previous.values, tangents
    parents, tangents = trees.take(before, step.filtered.ancestors)
    keys = particle_keys(step.seeds.move, particles.num_rows)  # those of the filter's own draws

    def moved(point: Array, drifts: Array) -> tuple[Array, Array]:
        model = score.model_at(as_point(point))

        def one(key: PRNGKeyArray, parent: PyTree, drift: Array) -> tuple[Array, Array]:
            x = draw(prior_of(model, step.u)(shifted(parent, drift)), key)
            fit = observed_log_prob(model.emission(x, step.u), step.y)
            return fit.astype(point.dtype), floats_of(x, point.dtype)

        return jax.vmap(one)(keys, parents, drifts)

    def along(*changes: Array) -> tuple[Array, Array]:
        return jax.jvp(with_safe_roots(moved), (point, jnp.zeros_like(changes[1])), changes)[1]

    directions = jnp.eye(len(point) + 1, len(point), dtype=point.dtype)
    terms, tangents = jax.vmap(along, (0, 2), (1, 2))(directions, tangents)
    alive = particles.possible()
    terms = jnp.where(alive[:, None] & step.filtered.observed, terms, 0)
    floats = jax.vmap(lambda x: floats_of(x, point.dtype))(particles.values)
    push = jnp.std(floats, 0)[:, None] * (jnp.arange(len(point) + 1) == len(point))
    exploded = ~(jnp.sum(particles.weights * jnp.abs(terms[:, -1])) < _EXPLOSION)
    tangents = jnp.where(alive[:, None, None] & ~exploded, tangents + push, 0)
    return terms[:, :-1], tangents, exploded
