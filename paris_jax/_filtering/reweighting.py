"""Bayes' rule on weighted states, for filters that neither resample nor look ahead.

    w'[i] = w[i] g(x[i], y) / p(y | earlier ys),    p(y | earlier ys) = Σ w[i] g(x[i], y)

It stays in log space: a state may fall a hundred nats behind, and still win.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from paris_jax._filtering.causes import causes
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.step import Filtered, Step
from paris_jax._numerics import trees
from paris_jax.distributions._any_law import is_unresolved, observed_log_prob

# Predicted weights that sum to 1 on average stay within this many logs of it.
_MOST_LOG_MASS = 2.0


def reweight(predicted: Particles, step: Step) -> Filtered:
    model, y, u, states, prior = step.model, step.y, step.u, predicted.values, predicted.log_weights
    missing, own_indices = trees.everywhere(jnp.isnan, y), jnp.arange(len(prior), dtype=jnp.int32)
    # A law of the user's may make NaN of a missing value, and so of the gradient.
    shown = jax.tree.map(lambda leaf: jnp.where(missing, 1, leaf), y)
    fits = jax.vmap(lambda x: observed_log_prob(model.emission(x, u), shown))(states)
    broken = (prior > -jnp.inf) & ~(fits < jnp.inf)
    joint = jnp.where(fits < jnp.inf, prior + fits.astype(prior.dtype), -jnp.inf)
    total = log_sum(joint)
    observed = ~missing & jnp.isfinite(total)
    total = jnp.where(observed, total, 0)
    log_weights = jnp.where(observed, joint - total, prior - log_sum(prior))
    likeliest = trees.take(states, jnp.argmax(log_weights))
    is_broken, is_whole = ~missing & jnp.any(broken), jnp.abs(log_sum(prior)) < _MOST_LOG_MASS
    impossible, is_sample = ~missing & ~observed, predicted.monte_carlo_error is None
    unexplained = {"no_particle" if is_sample else "no_state": impossible & ~is_broken}
    return Filtered(
        type(predicted)(states, log_weights),
        predicted,
        log_likelihood=total,
        ancestors=own_indices,
        link=own_indices,
        missing=missing,
        impossible=impossible,
        not_finite=~is_whole | is_broken,
        causes=causes(bad_density=is_broken, bad_weights=~is_whole, **unexplained),
        unresolved=observed & is_unresolved(model.emission(likeliest, u), y),
    )


def log_sum(terms: Float[Array, "K ..."]) -> Float[Array, "..."]:
    """Over the first axis. Where all terms are -inf, its derivatives are zero rather than NaN."""
    peak = jax.lax.stop_gradient(jnp.max(terms, axis=0))
    empty = peak == -jnp.inf
    total = jnp.sum(jnp.exp(terms - jnp.where(empty, 0, peak)), axis=0)
    return peak + jnp.log(jnp.where(empty, 1, total))
