"""What a method of `fit` returns: a maximum, and what is known of the likelihood behind it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from paris_jax._search.maximum import Maximum
from paris_jax._sweeping.status import Status

Point = Float[np.ndarray, " D"]
Axes = Float[np.ndarray, "D K"]
Matrix = Float[np.ndarray, "D D"]

# In nats: how near the maximum a fit must be to have converged. The first is for an exact
# likelihood, and the last for a simulator or a nonlinear Kalman filter.
EXACT_TOLERANCE, TOLERANCE, LOOSE_TOLERANCE = 1e-3, 0.1, 0.25
# The nats a step that a Gaussian approximation may miss. Volatilities and counts stay under half of
# this. Heavy tails and other modes give over twice as much.
MOST_MISSED_A_STEP = 0.012


class Outcome(NamedTuple):
    """All figures are in nats.

    Attributes:
        smoother: One that serves the model there, or None if the method knows of none.
        rounding_loss: What it costs to round the point to the model's precision.
        interruption: Why the search was stopped, if it was.
        objection: Why the likelihood is not to be trusted, if it is not.
        may_be_ridge: Whether the search would have left a saddle, so that flat means level.
        tried: The methods that were given up, each with its reason.
    """

    maximum: Maximum
    status: Status
    method: str
    smoother: Any = None
    log_likelihood_error: float = 0.0
    tolerance: float = TOLERANCE
    rounding_loss: float = 0.0
    interruption: str | None = None
    objection: str | None = None
    may_be_ridge: bool = False
    tried: tuple[str, ...] = ()

    @property
    def value(self) -> float:
        """The log-likelihood, plus that of any prior."""
        return float(self.maximum.at.value)

    @property
    def has_arrived(self) -> bool:
        return bool(self.maximum.has_arrived(self.tolerance))

    def is_below(self, other: "Outcome") -> bool:
        """By more than the tolerance and three Monte Carlo errors."""
        errors = np.nan_to_num([self.log_likelihood_error, other.log_likelihood_error], posinf=0)
        return bool(other.value > self.value + TOLERANCE + 3 * np.hypot(*errors))

    def with_maximum(self, **changes: Any) -> "Outcome":
        """`point` and `value` are those of its evaluation."""
        at = self.maximum.at._replace(
            **{a: changes.pop(a) for a in {"point", "value"} & {*changes}}
        )
        return self._replace(maximum=self.maximum._replace(at=at, **changes))
