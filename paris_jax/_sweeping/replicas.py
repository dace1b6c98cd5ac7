"""The Monte Carlo error of a log-likelihood, from two replicate filters beside the main one.

A filter that has lost its diversity shows it only in that independent filters predict the data
differently. Let d be the gap between two filters' log p(y | earlier ys). Then

    v = share · Σ d[t] (d[t] + 2 Σ 0.95^k d[t - k])

estimates the variance of the log-likelihood, where `share` is the main filter's part of the
variance of d. As the likelihood itself is unbiased, its log is low by v / 2.
`experiments/error_bars.py` measures the coverage.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from paris_jax._filtering.particles import Belief
from paris_jax._filtering.step import Filtered, Step
from paris_jax._numerics.accumulators import Total
from paris_jax._numerics.bits import random_bits

_NUM_REPLICAS = 2  # four cover no better
# Gaps up to some twenty steps apart count as correlated.
_DECAY = 0.95
# In nats. A replica that falls further behind in one step says little of the main filter.
_LARGEST_GAP = 2.0
# The alarm is a CUSUM (Page 1954) of each step's variance above the first figure, which healthy
# filters stay well below. The second caps a step, so that lone outliers never reach the third.
HEALTHY_VARIANCE, _MOST_A_STEP, _ALARM = 0.04, 0.5, 8.0


class Gaps(NamedTuple):
    """The running sums of the gaps: their discounted total, v, and the alarm's."""

    recent: Float[Array, " replicas"]
    variance: Total
    cusum: Float[Array, ""]

    @classmethod
    def zeros(cls, like: Float[Array, " replicas"]) -> "Gaps":
        zeros = jnp.zeros_like(like)
        return cls(zeros, Total.starting_at(zeros[0]), zeros[0])

    def add(self, gaps: Float[Array, " replicas"], share: float) -> "Gaps":
        gaps = jnp.minimum(gaps, _LARGEST_GAP)
        recent = _DECAY * self.recent + gaps
        variance = self.variance.add(share * jnp.mean(gaps * (2 * recent - gaps)))
        evidence = share * jnp.maximum(jnp.mean(gaps**2), (1 - _DECAY**2) * jnp.mean(recent**2))
        cusum = self.cusum + jnp.minimum(evidence, _MOST_A_STEP) - HEALTHY_VARIANCE
        return Gaps(recent, variance, jnp.clip(cusum, 0, _ALARM + _MOST_A_STEP))

    @property
    def error(self) -> Float[Array, ""]:
        return error_from(jnp.maximum(self.variance.value, 0))

    @property
    def alarmed(self) -> Bool[Array, ""]:
        return self.cusum > _ALARM


class Replicas(NamedTuple):
    filters: Belief  # on a leading axis
    gaps: Gaps


def error_from(variance: Float[Array, ""]) -> Float[Array, ""]:
    """The root mean square error of a log-likelihood with this variance, bias included."""
    return jnp.hypot(jnp.sqrt(variance), variance / 2)


def advance_replicas(replicas: Any, replica: Any, step: Step, main: Filtered) -> Replicas:
    """`replica.filter` is the step of one. `replicas` is None before a state exists."""
    first = step.previous is None

    def one(words: Array, previous: Belief | None) -> Filtered:
        seeds = step.seeds._replace(resampling=words[0], move=words[-1])
        return replica.filter(step._replace(previous=previous, seeds=seeds))

    words = random_bits(step.seeds.rule, (_NUM_REPLICAS, 1 if first else 2, 2))
    new = jax.vmap(one)(words, None if first else replicas.filters)
    gaps = jnp.where(new.observed, main.log_likelihood - new.log_likelihood, jnp.inf)
    # Variance falls like 1 / N.
    size, replica_size = main.ancestors.shape[-1], new.ancestors.shape[-1]
    sums = Gaps.zeros(gaps) if replicas is None else replicas.gaps
    share = replica_size / (size + replica_size)
    return Replicas(new.particles, sums.add(jnp.where(main.observed, gaps, 0), share))
