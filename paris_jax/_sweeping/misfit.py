"""Two things that spoil an estimate without making it drift: a noisy filter, and an outlier."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from paris_jax._filtering.step import Step
from paris_jax._numerics import trees

# An observation is held against about this many before it.
_RECENT = 20
# Step k weighs like k to this power in the mean of the noise, so that a poor start is forgotten.
_POWER = 3


class Misfit(NamedTuple):
    """Running figures of the observed steps.

    Attributes:
        noise: The mean Monte Carlo variance of log p(y | earlier ys).
        level: The recent mean of log p(y | earlier ys); `spread` is its mean absolute deviation.
        surprise: The most by which a step fell below that level, in spreads of at least a nat.
    """

    num_observed: Float[Array, ""]
    noise: Float[Array, ""]
    level: Float[Array, ""]
    spread: Float[Array, ""]
    surprise: Float[Array, ""]

    @classmethod
    def zeros(cls, dtype: DTypeLike) -> "Misfit":
        return cls(*jnp.zeros(len(cls._fields), dtype))

    def add(self, step: Step) -> "Misfit":
        count, fall = self.num_observed + 1, self.level - step.log_likelihood
        slow, fast = (_POWER + 1) / (count + _POWER), 1 / jnp.minimum(count, _RECENT)
        new = Misfit(
            count,
            self.noise + slow * (noise_of(step) - self.noise),
            self.level - fast * fall,
            self.spread + fast * (jnp.abs(fall) - self.spread),
            jnp.maximum(self.surprise, (count > _RECENT) * fall / jnp.maximum(self.spread, 1)),
        )
        return trees.select(step.observed, new, self)

    def of(self, step: Step) -> Float[Array, ""]:
        """In nats, about z² / 2 for a step that is z deviations off, alone or as all are."""
        return jnp.maximum(self.level - step.log_likelihood, 0) + self.spread


def noise_of(step: Step) -> Float[Array, ""]:
    """The Monte Carlo variance of its log-likelihood: the rise of 1 / ESS."""
    rise = 1 / step.filtered.particles.ess() - 1 / step.filtered.predicted.ess()
    return jnp.nan_to_num(rise).astype(step.log_likelihood.dtype)
