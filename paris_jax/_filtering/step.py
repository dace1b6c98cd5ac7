"""One observation, and what the filter made of it: all that a smoother or an update rule sees."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics.keys import Seed, split_seed, user_key

Flag = Bool[Array, ""] | bool


class Seeds(NamedTuple):
    """Independent random numbers for the parts of a step, and the seed of the next step."""

    next: Seed
    resampling: Seed
    move: Seed
    backward: Seed
    rule: Seed

    @classmethod
    def split(cls, seed: Seed, first: bool) -> "Seeds":
        """The first step resamples nothing, and moves by that seed instead."""
        following, resampling, move, backward = split_seed(seed, 4)
        return cls(following, resampling, resampling if first else move, backward, seed)


class Filtered(NamedTuple):
    """The outcome of a filter step. The flags are counted in the `Status`.

    Attributes:
        particles: The law of the state given the observations so far, as a `Belief`.
        predicted: The same before this observation.
        log_likelihood: log p(y | earlier ys), or 0 if y was not used.
        link: What a later pass backward needs of this step.
        inherited: The log weight that each particle had from its parent, before it moved.
        causes: The bits of `causes.py` for those flags.
        error: In nats, what an approximation may have cost the log-likelihood.
        innovations: Of a Kalman filter: independent errors of the prediction, and their variances.
    """

    particles: Any
    predicted: Any
    log_likelihood: Float[Array, ""]
    ancestors: Int[Array, " N"]
    link: PyTree
    missing: Bool[Array, ""]
    impossible: Bool[Array, ""]
    not_finite: Flag
    unresolved: Flag
    collapsed: Flag = False
    bad_indices: Flag = False
    poor_approximation: Flag = False
    inherited: Float[Array, " N"] | None = None
    causes: Any = 0
    error: Float[Array, ""] | None = None
    cause_of_error: Any = 0  # named if the errors of the steps add up to too much
    innovations: Float[Array, "2 m"] | None = None

    @property
    def observed(self) -> Bool[Array, ""]:
        return ~(self.missing | self.impossible)


class Step(NamedTuple):
    """The current observation, as the methods of your own `Rule` or `Smoother` get it.

    Attributes:
        model: The estimate under which the step runs.
        y: The observation. It is NaN if it is missing, and to a rule also if it is impossible.
        u: Its input, or None.
        position: Its index in the series.
        previous: The filter before the step, as in `State.particles`. None at the first step.

    Example:
        >>> def term(self, memory, step, x_prev, x):
        ...     return jnp.where(step.observed, (step.y - x) ** 2, 0)
    """

    model: StateSpaceModel
    y: PyTree
    u: PyTree
    position: Int[Array, ""]
    previous: Any
    # These are not part of the API. The last four are filled in as the step goes on.
    seeds: Seeds
    filtered: Any = None
    functional: Any = None
    sums: Any = None
    misfit: Any = jnp.inf

    @property
    def key(self) -> PRNGKeyArray:
        """For your own random numbers. A smoother and a rule get independent keys."""
        return user_key(self.seeds.move if self.filtered is None else self.seeds.rule)

    @property
    def observed(self) -> Bool[Array, ""]:
        """For a rule: whether the filter used `y`."""
        return self.filtered.observed

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """For a rule: log p(y | earlier ys), or 0 unless `y` was observed."""
        return self.filtered.log_likelihood


def with_filtered(step: Step, filtered: Filtered) -> Step:
    """From here on, an impossible observation is a missing one."""
    y = jax.tree.map(lambda leaf: jnp.where(filtered.observed, leaf, jnp.nan), step.y)
    return step._replace(y=y, filtered=filtered)
