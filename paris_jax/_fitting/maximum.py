"""Where a search with particles ends."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from paris_jax._fitting.task import Axes, Point

CLIMBING = "The search stopped while still climbing. Call fit again from this `.model`."


class Maximum(NamedTuple):
    """`axes @ axes.T` is the inverse information in the directions that are not `flat`.

    Attributes:
        error: The nats by which it is expected to miss.
        sweeps: Independent ones near it, each with its `log_densities` and `status`.
    """

    point: Point
    axes: Axes
    flat: Axes
    log_likelihood: float
    error: float
    sweeps: Sequence[Any]
    failure: str | None


def log_mean(values: Float[np.ndarray, " sweeps"]) -> float:
    """The likelihood estimates are unbiased, so they are averaged before the log is taken."""
    return float(np.logaddexp.reduce(values) - np.log(len(values)))
