"""The information of a panel, in time linear in its units.

A unit's own coordinates meet those of no other. So they are eliminated unit by unit, which leaves
a small matrix for the shared ones: their Schur complement.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from paris_jax._fitting.likelihoods.replicates import Sweep
from paris_jax._fitting.maximum import Axes, Point
from paris_jax._fitting.units import Rows, Units

Blocks = Float[np.ndarray, "units D D"]


class Information(NamedTuple):
    """Its principal axes, of one standard error each: those of each unit, then the shared ones.

    Attributes:
        following: How a unit's own coordinates follow the shared ones.
        is_curved: Which axes have more than the least curvature.
    """

    units: Units
    own_axes: Float[np.ndarray, "units K K"]
    shared_axes: Float[np.ndarray, "S S"]
    following: Float[np.ndarray, "units K S"]
    is_curved: Bool[np.ndarray, " whole"]

    @classmethod
    def of(cls, units: Units, blocks: Blocks, scales: Rows, least: float) -> "Information":
        """`least` is a curvature over these `scales`. One that is negative counts by its size."""
        own, shared = units.own, ~units.own
        own_axes, own_curved = _axes(blocks[:, own][:, :, own], scales[:, own], least)
        cross = blocks[:, own][:, :, shared]
        following = -own_axes @ own_axes.mT @ cross
        left = np.sum(blocks[:, shared][:, :, shared] + cross.mT @ following, 0)
        shared_axes, shared_curved = _axes(left, scales[0, shared], least)
        return cls(units, own_axes, shared_axes, following, np.append(own_curved, shared_curved))

    def along_axes(self, scores: Rows) -> Point:
        """The score along each. Half its square is what a Newton step gains."""
        own = scores[:, None, self.units.own]
        shared = np.sum(scores[:, ~self.units.own] + (own @ self.following)[:, 0], 0)
        return np.append(own @ self.own_axes, shared @ self.shared_axes)

    def newton_step(self, scores: Rows) -> Rows:
        own, step = self.units.own, np.zeros_like(scores)
        of_own, of_shared = np.split(self.along_axes(scores), [len(scores) * own.sum()])
        step[:, ~own] = shared = self.shared_axes @ of_shared
        alone = self.own_axes @ of_own.reshape(len(scores), own.sum(), 1)
        step[:, own] = alone[..., 0] + self.following @ shared
        return step

    def axes(self) -> Axes:
        """As one matrix, for the covariance of all entries."""
        own, places, size = self.units.own, self.units.places, len(self.shared_axes)
        alone = scipy.linalg.block_diag(*self.own_axes)
        axes = np.zeros((len(alone) + size,) * 2)
        followed = (self.following @ self.shared_axes).reshape(len(alone), size)
        axes[places[:, own].ravel()] = np.hstack([alone, followed])
        axes[places[0, ~own], len(alone) :] = self.shared_axes
        return axes


def _axes(matrix: np.ndarray, scales: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix * scales[..., None] * scales[..., None, :])
    lengths = np.maximum(np.abs(values), least) ** -0.5
    return scales[..., None] * vectors * lengths[..., None, :], values > least


def diagonal(units: Units, blocks: Blocks) -> Rows:
    """The information in each coordinate alone, which for a shared one is that of all units."""
    each = np.diagonal(blocks, axis1=1, axis2=2)
    return np.abs(np.where(units.own, each, each.sum(0)))


def outer_products(units: Units, first: Sweep, second: Sweep) -> Blocks:
    """Of the increments of the score. That of two independent sweeps holds no Monte Carlo noise."""
    pieces = (np.split(sweep.increments, units.firsts[1:]) for sweep in (first, second))
    blocks = np.array([a.T @ b for a, b in zip(*pieces, strict=True)])
    return (blocks + blocks.mT) / 2


def differences(
    units: Units, sweeps: Callable[[list[Rows]], Sequence[Sweep]], rows: Rows, widths: Rows
) -> Blocks:
    """Minus the Hessian. One sweep moves a coordinate in all units at once."""
    offsets = [widths * direction for direction in np.eye(rows.shape[1])]
    found = sweeps([rows + way * offset for way in (1, -1) for offset in offsets])
    above, below = np.split(np.stack([units.totals(a.increments) for a in found], 1), 2, 1)
    blocks = (below - above) / (2 * widths[..., None])
    # A shared coordinate's width is too small for one unit to show its effect.
    trust = (np.sign(units.own[:, None] * 1.0 - units.own) + 1) / 2
    return blocks * trust + (blocks * trust).mT
