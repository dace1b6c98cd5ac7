"""The Monte Carlo error of a log-likelihood, from two small filters that run beside the main one.

A filter that has lost its diversity looks healthy from inside. It shows only in that independent
filters predict the data differently. The gaps between their increments, summed with their recent
correlation, estimate the variance v of the log-likelihood. As the likelihood itself is unbiased,
its log is low by v / 2. `experiments/error_bars.py` measures the coverage.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._core.accumulators import Total
from paris_jax._core.bits import random_bits
from paris_jax._core.keys import Seed
from paris_jax._filtering.particle_filter import (
    Filtered,
    ParticleFilter,
    advance_filter,
    start_filter,
)
from paris_jax._filtering.particles import Particles
from paris_jax._modelling.interface import StateSpaceModel

_NUM_RIVALS = 2  # four cover no better
# Gaps up to some twenty steps apart count as correlated.
_DECAY = 0.95
# In nats. A rival that falls further behind in one step says little of the main filter.
_LARGEST_LEAD = 2.0
# The alarm is a cumulative sum of each step's variance above the first figure, which healthy
# filters stay well below. The second caps a step, so that lone outliers never reach the third.
_HEALTHY_VARIANCE, _MOST_A_STEP, _ALARM = 0.04, 0.5, 8.0


class Tally(NamedTuple):
    """What the leads of a filter's increments over those of its rivals have shown so far."""

    recent_gaps: Float[Array, " rivals"]
    variance: Total
    suspicion: Float[Array, ""]

    @classmethod
    def blank(cls, leads: Float[Array, " rivals"]) -> "Tally":
        zeros = jnp.zeros_like(leads)
        return cls(zeros, Total.starting_at(zeros[0]), zeros[0])

    def add(self, leads: Float[Array, " rivals"], share: float) -> "Tally":
        """`share` is the part of a gap's variance that is due to the filter itself."""
        gaps = jnp.minimum(leads, _LARGEST_LEAD)
        recent = _DECAY * self.recent_gaps + gaps
        variance = self.variance.add(share * jnp.mean(gaps * (2 * recent - gaps)))
        evidence = share * jnp.maximum(jnp.mean(gaps**2), (1 - _DECAY**2) * jnp.mean(recent**2))
        suspicion = self.suspicion + jnp.minimum(evidence, _MOST_A_STEP) - _HEALTHY_VARIANCE
        return Tally(recent, variance, jnp.clip(suspicion, 0, _ALARM + _MOST_A_STEP))

    @property
    def error(self) -> Float[Array, ""]:
        return error_from(jnp.maximum(self.variance.value, 0))

    @property
    def alarmed(self) -> Bool[Array, ""]:
        return self.suspicion > _ALARM


class Audit(NamedTuple):
    rivals: Particles  # on a leading axis
    tally: Tally


def error_from(variance: Float[Array, ""]) -> Float[Array, ""]:
    """The root mean square error of a log-likelihood with this variance, bias included."""
    return jnp.hypot(jnp.sqrt(variance), variance / 2)


def start_audit(
    rival: ParticleFilter, seed: Seed, model: StateSpaceModel, main: Filtered, y: PyTree, u: PyTree
) -> Audit:
    seeds = random_bits(seed, (_NUM_RIVALS, 2))
    rivals = jax.vmap(lambda own: start_filter(rival, own, model, y, u))(seeds)
    return _compare(Tally.blank(rivals.log_likelihood), main, rivals)


def advance_audit(
    audit: Audit,
    rival: ParticleFilter,
    seed: Seed,
    model: StateSpaceModel,
    main: Filtered,
    y: PyTree,
    u: PyTree,
) -> Audit:
    rivals = jax.vmap(
        lambda own, previous: advance_filter(rival, (own[0], own[1]), model, previous, y, u)
    )(random_bits(seed, (_NUM_RIVALS, 2, 2)), audit.rivals)
    return _compare(audit.tally, main, rivals)


def _compare(tally: Tally, main: Filtered, rivals: Filtered) -> Audit:
    leads = jnp.where(rivals.observed, main.log_likelihood - rivals.log_likelihood, jnp.inf)
    # Variance falls like 1 / N.
    size, rival_size = main.ancestors.shape[-1], rivals.ancestors.shape[-1]
    share = rival_size / (size + rival_size)
    return Audit(rivals.particles, tally.add(jnp.where(main.observed, leads, 0), share))
