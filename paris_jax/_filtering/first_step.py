"""The first step of a particle filter, where the first law is far wider than the observation's.

Hardly a particle would then lie near y. If both laws are Gaussian, Kalman's update gives the law
of the first state exactly, and the particles are drawn from that instead.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from paris_jax._filtering.causes import causes
from paris_jax._filtering.diffuse import is_still_diffuse, start_of, update_from
from paris_jax._filtering.gaussian import nothing_before
from paris_jax._filtering.kalman_update import Factored, Updated
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.proposals import sharpness
from paris_jax._filtering.step import Filtered, Flag, Step
from paris_jax._modelling.linearity import Linear
from paris_jax._numerics import trees


def begun_exactly(step: Step, blind: Filtered, least_sharpness: float) -> Filtered:
    """In place of the step `blind`, if that is so sharp or the first state is diffuse."""
    if (found := _by_kalman(step._replace(seeds=None))) is None:  # type: ignore[arg-type]
        return blind
    (new, ratio, stays_diffuse), size = found, len(blind.ancestors)
    even = jnp.full_like(blind.particles.log_weights, -math.log(size))
    exact = {
        "particles": Particles(new.belief.draw(step.seeds.move, size), even),
        "log_likelihood": new.log_density,
        "unresolved": new.unresolved,
        "collapsed": stays_diffuse,
        "causes": causes(diffuse_particles=stays_diffuse),
        "impossible": False,
        "not_finite": False,
    }
    others = {name: getattr(blind, name) for name in exact}
    return blind._replace(**trees.select(ratio > least_sharpness, exact, others))


@eqx.filter_jit  # traced once for a filter and its replicas
def _by_kalman(step: Step) -> tuple[Updated, Array, Flag] | None:
    if (ratio := sharpness(step)) is None:
        return None
    model, u, nothing, start = step.model, step.u, nothing_before(step), start_of(step)
    first = Factored.of(Linear.of(lambda x: model.initial(u), nothing.loc))
    emission = Factored.of(Linear.of(lambda x: model.emission(x, u), nothing.loc))
    new = update_from(start, nothing, first, emission, ravel_pytree(step.y)[0])
    ratio = jnp.where(trees.everywhere(jnp.isnan, step.y), 0, ratio)
    stays_diffuse = start is not None and is_still_diffuse(start, new.belief)
    if start is not None:
        ratio = jnp.where(jnp.trace(start.directions) > 0, jnp.inf, ratio)
    is_sound = trees.all_finite((new.belief, new.log_density)) & ~new.contradicted
    return new, jnp.where(is_sound, ratio, 0), stays_diffuse
