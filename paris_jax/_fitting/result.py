"""The outcome of `fit`, and its table."""

import dataclasses
import math

from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.table import Column, show_error, show_value, table
from paris_jax._sweeping.status import Status


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """A maximum likelihood estimate. It prints as a table.

    Attributes:
        standard_errors: Shaped like the model, on the fields' own scale, from the observed
            information. Zero for a frozen entry alone, and infinite along a flat direction.
        converged: Whether a unique maximum was placed to within 0.1 nats, with an ok status.
        message: "converged", or what went wrong and what to try.
        flat: The parameters that the data do not determine.
        monte_carlo_error: The nats by which `model` is expected to miss the exact maximum.
        log_likelihood_error: The root mean square Monte Carlo error of `log_likelihood`.
        num_parameters: The number of free coordinates.
        num_observations: The steps that were not missing.
        status: That of a sweep near the estimate.
    """

    model: StateSpaceModel
    standard_errors: StateSpaceModel
    log_likelihood: float
    converged: bool
    message: str
    flat: tuple[str, ...]
    monte_carlo_error: float
    log_likelihood_error: float
    num_parameters: int
    num_observations: int
    status: Status

    @property
    def aic(self) -> float:
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return (
            self.num_parameters * math.log(max(self.num_observations, 1)) - 2 * self.log_likelihood
        )

    def __repr__(self) -> str:
        columns: dict[str, Column] = {
            "estimate": (self.model, show_value),
            "std. error": (self.standard_errors, show_error),
        }
        return "\n".join(
            [
                f"{type(self.model).__name__}, {self.num_observations:,} observations",
                *table(columns),
                f"log-likelihood {self.log_likelihood:.2f} ± {self.log_likelihood_error:.2f}   "
                f"AIC {self.aic:.1f}   BIC {self.bic:.1f}",
                self.message if self.converged else f"NOT converged. {self.message}",
            ]
        )
