"""Where a search ends."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from paris_jax._sweeping.status import Status

Point = Float[np.ndarray, " D"]
Axes = Float[np.ndarray, "D K"]
Matrix = Float[np.ndarray, "D D"]

# In nats: how near the maximum a fit must be to have converged, unless its method says otherwise.
TOLERANCE = 0.1
SIMULATED_TOLERANCE = 0.25
# With less curvature in a logarithm, a parameter is known to no better than a factor of six.
RIDGE = 0.3
# With less curvature than this, beside that of each coordinate alone, an axis may be flat.
WEAK_CURVATURE = 1e-4
# Curvature that is mere rounding in float64.
NO_CURVATURE = 1e-14


class Curvature(NamedTuple):
    """`axes @ axes.T` is the inverse information, but for the directions below.

    Attributes:
        flat: Those without curvature.
        edges: Those in which the maximum is at an end of the range.
        share: A parameter is undetermined if `flat` moves it by this share of what `axes` do.
    """

    axes: Axes
    flat: Axes
    edges: Axes
    share: float = 0.01

    @classmethod
    def noisy(cls, axes: Axes, flat: Axes) -> "Curvature":
        """Here flat axes are as long as the noise allows, and touch every parameter a little."""
        return cls(axes, flat, axes[:, :0], 0.5)


class Maximum(NamedTuple):
    """All figures are in nats.

    Attributes:
        gain: What the search sees is still to be gained.
        error: What Monte Carlo error is expected to cost `point`.
        rounding_loss: What it costs to round `point` to the model's precision.
        interruption: Why the search was stopped, if it was.
        objection: Why the likelihood is not to be trusted, if it is not.
        may_be_ridge: Whether the search would have left a saddle, so that flat means level.
    """

    point: Point
    log_likelihood: float
    curvature: Curvature
    status: Status
    method: str
    gain: float = 0.0
    error: float = 0.0
    log_likelihood_error: float = 0.0
    tolerance: float = TOLERANCE
    rounding_loss: float = 0.0
    interruption: str | None = None
    objection: str | None = None
    may_be_ridge: bool = False

    @property
    def has_arrived(self) -> bool:
        return bool(self.gain < self.tolerance + 2 * self.error)

    def is_below(self, other: "Maximum") -> bool:
        """By more than the tolerance and three Monte Carlo errors."""
        errors = np.nan_to_num([self.log_likelihood_error, other.log_likelihood_error], posinf=0)
        return bool(other.log_likelihood > self.log_likelihood + TOLERANCE + 3 * np.hypot(*errors))


def newton_gain(score: Point, axes: Axes) -> float:
    """The nats that a Newton step would gain: score · information⁻¹ · score / 2."""
    return float(np.sum((score @ axes) ** 2) / 2)


def principal_axes(
    information: Matrix, is_log: Bool[np.ndarray, " D"], edges: Axes
) -> tuple[Point, Axes]:
    """The curvatures and their directions, with `edges` held, whatever the coordinates' units."""
    own = np.abs(np.diag(information))
    scales = 1 / np.sqrt(np.where(is_log, np.maximum(own, 1), np.where(own > 0, own, 1)))
    basis = scales[:, None] * scipy.linalg.null_space(edges.T * scales)
    curvatures, vectors = np.linalg.eigh(basis.T @ information @ basis)
    return curvatures, basis @ vectors
