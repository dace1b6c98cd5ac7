"""An average that loses no information, and its standard errors.

With every observation counted once, the mean iterate z̄ and the mean score ḡ place the maximum at
z̄ + H⁻¹ ḡ. Its covariance is H⁻¹ (H + L) H⁻¹ / n, where L is the long-run variance of the score's
Monte Carlo noise. The scores' outer product holds H and that noise's plain variance. A replay
scores the same observations again with new noise, which tells the two apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from paris_jax._core import trees
from paris_jax._core.accumulators import Total, count_up, zero_count
from paris_jax._core.linalg import matmul, outer_like
from paris_jax._estimators.natural_gradient import Information
from paris_jax._sweeping.replay import KEPT_STEPS
from paris_jax._sweeping.rule import Step

# After the warm-up, step k weighs like k to this power. That forgets a slow arrival, and costs an
# eighth in variance at most.
_LATE_POWER = 0.5
# Noise up to some ten steps apart counts as correlated.
_DECAY = 0.9
# Where less of the outer product than this is information, the difference is mostly error.
_LEAST_SIGNAL = 0.1
# Slow enough to see both sides of a healthy score, and fast enough to follow the transient.
_SIDES_RATE = 0.02


class Pool(NamedTuple):
    """Weighted means since the last replay began.

    Attributes:
        active: False in a run begun by a release that had no pool. It goes on as it began.
        means: Of the iterates and of the scores.
        concentration: The sum of the squared weights.
        noise: The plain and the long-run variance of the scores' noise, from the last replay.
        sides: Recent mean squares of the scores' negative and positive parts.
        scores: Those of the kept observations, when they were last seen.
    """

    active: Bool[Array, ""]
    num_terms: Int[Array, ""]
    means: Total
    concentration: Float[Array, ""]
    outer: Float[Array, "D D"]
    noise: Float[Array, "2 D D"]
    recent_noise: Float[Array, " D"]
    sides: Float[Array, "2 D"]
    scores: Float[Array, "kept D"]

    @classmethod
    def blank(cls, information: Information) -> "Pool":
        zeros, matrix = information.complete, information.observed
        # Without the whole matrix there are no standard errors, and so no use for the scores.
        kept = KEPT_STEPS if matrix.ndim == 2 else 1
        return cls(
            jnp.array(True),
            zero_count(),
            Total.starting_at(jnp.stack([zeros, zeros])),
            zeros[0],
            matrix,
            jnp.stack([matrix, matrix]),
            zeros,
            jnp.stack([zeros, zeros]),
            jnp.zeros((kept, len(zeros)), zeros.dtype),
        )

    def add(self, step: Step, point: Array, score: Array, counted: Bool[Array, ""]) -> "Pool":
        count = count_up(self.num_terms, counted)
        rate = jnp.where(count > KEPT_STEPS, 1 + _LATE_POWER, 1) / jnp.maximum(count, 1)
        rate = jnp.where(counted, rate, 0).astype(score.dtype)
        score = jnp.where(counted, score, 0)
        noise, recent = self.noise, self.recent_noise
        if step.replayed:
            gap = (score - self.scores[step.position]) / 2**0.5
            recent = _DECAY * recent + gap
            latest = outer_like(gap, self.outer), (1 - _DECAY**2) * outer_like(recent, self.outer)
            noise += rate * (jnp.stack(latest) - noise)
        parts = jnp.stack([jnp.minimum(score, 0), jnp.maximum(score, 0)])
        return Pool(
            self.active,
            count,
            self.means.add(rate * (jnp.stack([point, score]) - self.means.value)),
            (1 - rate) ** 2 * self.concentration + rate**2,
            self.outer + rate * (outer_like(score, self.outer) - self.outer),
            noise,
            recent,
            self.sides + counted * _SIDES_RATE * (parts**2 - self.sides),
            self.scores.at[step.position].set(score, mode="drop"),
        )

    def rewound(self) -> "Pool":
        return self._replace(
            num_terms=zero_count(), recent_noise=trees.zeros_like(self.recent_noise)
        )

    def covariance(self, least_concentration: Float[Array, ""]) -> Float[Array, "D D"]:
        """Of the average. It is huge along a direction that no score touches.

        `least_concentration` is that of the distinct observations, which more passes do not lower.
        """
        diagonal = jnp.diag(self.outer)
        scales = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
        values, axes = jnp.linalg.eigh(self.outer * scales[:, None] * scales)
        rounding = 100 * jnp.finfo(values.dtype).eps
        white = scales[:, None] * axes / jnp.sqrt(jnp.maximum(values, rounding))
        plain, long_run = (matmul(white.T, part, white) for part in self.noise)
        signals, turn = jnp.linalg.eigh(jnp.eye(len(values), dtype=values.dtype) - plain)
        signal = jnp.maximum(signals, _LEAST_SIGNAL)
        spread = jnp.maximum(self.concentration, least_concentration) * jnp.diag(signal)
        spread += self.concentration * matmul(turn.T, long_run, turn)
        directions = matmul(white, turn) / signal
        return matmul(directions, spread, directions.T)
