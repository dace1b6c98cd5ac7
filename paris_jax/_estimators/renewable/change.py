"""A score test that a block has the same parameters as the past (Andrews and Fair 1988).

At the joint maximum, the block's score u and the past's cancel. Without a change,

    uᵀ (block's variance⁻¹ + past's variance⁻¹) u    is about χ².

A parameter that only the block has touched has u = 0, so a new covariate is no change.
"""

from typing import NamedTuple

import jax.numpy as jnp
import scipy
from jaxtyping import Array, Bool, Float, Int

from paris_jax._estimators.renewable.expansion import Expansion, inverse_root
from paris_jax._numerics.linalg import matmul

# The chance of an alarm in one test, were the statistic χ². Every few dozen steps have a test.
_FALSE_ALARM = 1e-7
# The limit is this much higher still, as the past's quadratic is rough along a ridge.
_MARGIN = 1.5
# The least share of a direction's variance that counts as the past's.
_LEAST_PAST = 0.05
# Below this share of the limit, a block agrees with the past as well as any does.
_AGREEING = 0.15


class Alarm(NamedTuple):
    """A change is placed where the stream last agreed with its past, as by Page (1954).

    Once `raised`, the alarm stays so until a whole block agrees with the past again.
    """

    agreed_at: Int[Array, ""]
    changed_at: Int[Array, ""]
    raised: Bool[Array, ""]

    @classmethod
    def none(cls) -> "Alarm":
        return cls(jnp.int32(0), jnp.int32(-1), jnp.array(False))

    def after(self, share: Array, position: Array, is_fair: Array, is_full: Array) -> "Alarm":
        """`share` is the `disagreement`, which counts only if the test `is_fair`."""
        agrees, is_new = share < _AGREEING, (share > 1) & is_fair & ~self.raised
        return Alarm(
            jnp.where(agrees, position, self.agreed_at),
            jnp.where(is_new, self.agreed_at, self.changed_at),
            is_new | self.raised & ~(is_full & agrees),
        )


def disagreement(past: Expansion, block: Expansion) -> Float[Array, ""]:
    """The statistic, as a share of the limit at which it raises the alarm."""
    whole = (past := past.at(block.point)).plus(block)
    root = inverse_root(whole.information)
    score = past.score - matmul(past.information, root, matmul(whole.score, root))
    root = inverse_root(whole.variance)
    shares, turn = jnp.linalg.eigh(matmul(root.T, block.variance, root))
    # A block without a rare event has tiny scores that all point one way. It gets its fair share.
    fair = block.num_observed / jnp.maximum(whole.num_observed, 1)
    variances = jnp.maximum(shares, fair) * jnp.maximum(1 - shares, _LEAST_PAST)
    statistic = jnp.sum(matmul(score, root, turn) ** 2 / variances)
    limit = _MARGIN * float(scipy.special.chdtri(len(score), _FALSE_ALARM))
    return jnp.where(block.num_observed > 0, statistic / limit, 0)
