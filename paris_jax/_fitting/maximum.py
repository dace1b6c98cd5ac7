"""Where a search ends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from paris_jax._fitting.task import Axes, Point
from paris_jax._sweeping.status import Status

# Two maxima are level within the first figure in nats, and so many of their Monte Carlo errors.
_SAME_HEIGHT, _NUM_ERRORS = 0.1, 3

CLIMBING = "The search stopped while still climbing. Pass this result to fit as its `model`."


class Shape(NamedTuple):
    """`axes @ axes.T` is the inverse information, but for the directions below.

    Attributes:
        flat: Those without curvature.
        edges: Those in which the maximum is at an end of the range.
        share: A parameter is undetermined if `flat` moves it by this share of what `axes` do.
    """

    axes: Axes
    flat: Axes
    edges: Axes
    share: float

    @classmethod
    def noisy(cls, axes: Axes, flat: Axes) -> "Shape":
        """Here flat axes are as long as the noise allows, and touch every parameter a little."""
        return cls(axes, flat, axes[:, :0], 0.5)


class Maximum(NamedTuple):
    """`error` is the nats by which it is expected to miss, and `height_error` that of `height`."""

    point: Point
    shape: Shape
    height: float
    status: Status
    method: str
    failure: str | None
    error: float = 0.0
    height_error: float = 0.0


def log_mean(values: Float[np.ndarray, " sweeps"]) -> float:
    """The likelihood estimates are unbiased, so they are averaged before the log is taken."""
    return float(np.logaddexp.reduce(values) - np.log(len(values)))


def is_clearly_higher(one: Maximum, other: Maximum) -> bool:
    errors = np.nan_to_num([one.height_error, other.height_error], posinf=0)
    return one.height > other.height + _SAME_HEIGHT + _NUM_ERRORS * float(np.hypot(*errors))
