"""How the true information compares with the rough one that the steps add up.

Two replays with different random numbers show how much of the rough information is Monte Carlo
noise. Replays around the maximum give the true information, by differences of the score.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from paris_jax._estimators.renewable.expansion import Matrix, Spectrum, Vector, least_value
from paris_jax._estimators.renewable.summary import Summary
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import matmul
from paris_jax._search.averaging import NOISE_KEPT

# In standard errors: the width of a difference without noise, and its half-width with noise. No
# coordinate moves by more than the last figure in `Space.sizes`.
_NARROW, _WIDE, _WIDEST = 0.3, 2.0, 0.3
# A measured ratio of the information to the rough one is mostly error outside these bounds.
_RATIOS = 0.05, 10.0


class Axes(NamedTuple):
    """Those along which the rough information is the identity.

    Attributes:
        offsets: In its columns, the moves for differences, of `width` standard errors. They are
            shortened as if the `floor` were added to the information.
        is_firm: Whether a quadratic holds over them, and rounding does not hide them.
    """

    whitening: Matrix
    offsets: Matrix
    floor: Matrix
    width: float
    is_firm: Bool[Array, ""]
    is_singular: Bool[Array, ""]

    @classmethod
    def of(
        cls, rough: Matrix, point: Vector, sizes: Vector, is_log: Array, is_noisy: bool
    ) -> "Axes":
        width = _WIDE if is_noisy else _NARROW
        floor = jnp.diag((width / _WIDEST / sizes) ** 2)
        spectra = jax.vmap(Spectrum.of)(jnp.stack([rough, rough + floor]))
        whitening, axes = jax.vmap(lambda a: a.inverse_root)(spectra)
        errors = jnp.sqrt(jnp.sum(whitening**2, 1))
        is_firm = jnp.all((errors < _WIDEST * _WIDE * sizes) | (errors > 10 * sizes) | ~is_log)
        is_firm &= jnp.all(10 * jnp.spacing(jnp.abs(point)) < width * jnp.diag(axes))
        is_singular = jnp.min(spectra.values[0]) <= least_value(point)
        return cls(whitening, width * axes, floor, width, is_firm, is_singular)


class Differences(NamedTuple):
    """The replays that are `wanted` for them, and those `made` so far, or -1 before they begin.

    Attributes:
        falls: In each column, how far the score falls along one axis.
    """

    wanted: Int[Array, ""]
    made: Int[Array, ""]
    falls: Matrix

    @property
    def have_begun(self) -> Bool[Array, ""]:
        return self.made >= 0

    @property
    def are_complete(self) -> Bool[Array, ""]:
        return self.made >= self.wanted

    def offset(self, axes: Axes) -> Vector:
        """Of the next replay. With noise, each axis is tried on both sides."""
        size = len(self.falls)
        return axes.offsets[:, self.made % size] * jnp.where(self.made < size, 1, -1)

    def after(self, fall: Vector, is_noisy: bool) -> "Differences":
        size = len(fall)
        fall *= jnp.where(self.made < size, 1, -1) / (1 + is_noisy)
        is_column = self.have_begun & (jnp.arange(size) == self.made % size)
        falls = self.falls + jnp.where(is_column, fall[:, None], 0)
        return Differences(self.wanted, self.made + self.have_begun, falls)


def with_noise(summary: Summary, axes: Axes, gaps: Float[Array, "rows D"], due: Array) -> Summary:
    """From the `gaps` between two replays' scores, which share their signal and not their noise."""
    gaps = matmul(gaps, axes.whitening)
    noise = jnp.where(due, _clipped(matmul(gaps.T, gaps) / 2, 0, 1), summary.noise)
    ratio = summary.ratio + (1 - NOISE_KEPT) * (summary.noise - noise)
    return summary._replace(ratio=ratio, noise=noise)


def with_ratio(summary: Summary, axes: Axes, differences: Differences) -> Summary:
    falls = differences.falls + matmul(axes.floor, axes.offsets)
    measured = matmul(axes.offsets.T, falls) / axes.width**2
    is_known = differences.are_complete & trees.all_finite(measured)
    return summary._replace(ratio=_clipped(jnp.where(is_known, measured, summary.ratio), *_RATIOS))


def _clipped(matrix: Matrix, low: float, high: float) -> Matrix:
    values, axes = jnp.linalg.eigh(matrix)
    return matmul(axes * jnp.clip(values, low, high), axes.T)
