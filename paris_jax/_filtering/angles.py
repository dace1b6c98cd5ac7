"""Keeping the particles of an angle together, so that their mean is one of the angle."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from paris_jax._filtering.particles import Particles
from paris_jax._filtering.step import Step
from paris_jax._numerics import trees
from paris_jax.distributions._nearly_gaussian import periods_of
from paris_jax.distributions._wrapped import whole_turns


def on_one_turn(particles: Particles, step: Step) -> Particles:
    """Each coordinate that the transition wraps is moved to within half a turn of its mean."""
    x = particles.example()
    if (periods := periods_of(step.model.transition(x, step.u))) is None:
        return particles
    vectors, unravel = jax.vmap(lambda x: ravel_pytree(x)[0])(particles.values), ravel_pytree(x)[1]
    points = jnp.exp(2j * jnp.pi * vectors / periods)
    turns = jnp.angle(trees.weighted_sum(particles.weights, points)) / (2 * jnp.pi)
    centre = turns * jnp.where(periods < jnp.inf, periods, 0)

    def moved(vector: Array) -> PyTree:
        return unravel(vector - whole_turns(vector - centre, periods))

    return Particles(jax.vmap(moved)(vectors), particles.log_weights)
