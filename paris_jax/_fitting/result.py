"""The outcome of `fit`, and its table."""

import dataclasses
import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np

from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves, with_leaves
from paris_jax._modelling.table import Column, show_error, show_value, table
from paris_jax._sweeping.status import Status


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """A maximum likelihood estimate. It prints as a table.

    Attributes:
        standard_errors: Shaped like the model, on the fields' own scale, from the observed
            information. Zero for a frozen entry alone, and infinite if flat or on the edge.
        converged: Whether a unique maximum was placed, with an ok status: to within 0.1 nats,
            or 0.25 by iterated filtering.
        message: "converged", or what went wrong and what to try.
        flat: The parameters that the data do not determine.
        edge: The entries whose exact maximum is at an end of their range, such as a variance of 0.
        method: In words: "exact likelihood", or how particles were used.
        monte_carlo_error: The nats by which `model` is expected to miss the exact maximum.
        log_likelihood_error: The root mean square Monte Carlo error of `log_likelihood`.
        num_parameters: The number of free coordinates.
        status: That of a sweep near the estimate.
    """

    model: StateSpaceModel
    standard_errors: StateSpaceModel
    log_likelihood: float
    converged: bool
    message: str
    flat: tuple[str, ...]
    edge: tuple[str, ...]
    method: str
    monte_carlo_error: float
    log_likelihood_error: float
    num_parameters: int
    status: Status

    @property
    def num_observations(self) -> int:
        """The steps that were not missing."""
        return int(self.status.steps - self.status.missing - self.status.impossible)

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
        on_edge = tuple(f"{name} " for name in self.edge)
        lines = [
            line.removesuffix("flat") + "edge" if line.startswith(on_edge) else line
            for line in table(columns)
        ]
        error = f" ± {self.log_likelihood_error:.2f}" if self.log_likelihood_error else ""
        return "\n".join(
            [
                f"{type(self.model).__name__}, {self.num_observations:,} observations, "
                + self.method,
                *lines,
                f"log-likelihood {self.log_likelihood:.2f}{error}   "
                f"AIC {self.aic:.1f}   BIC {self.bic:.1f}",
                self.message if self.converged else f"NOT converged. {self.message}",
            ]
        )


def with_parameters(model: StateSpaceModel, values: Iterable[np.ndarray]) -> StateSpaceModel:
    """The model with these in place of its parameters, in its own precision."""
    given = iter(values)
    return with_leaves(
        model,
        [
            jnp.asarray(np.asarray(next(given), a.value.dtype)) if a.is_parameter else a.value
            for a in describe_leaves(model)
        ],
    )


def names_of(model: StateSpaceModel, masks: list[np.ndarray], by_entry: bool) -> tuple[str, ...]:
    """The parameters, or their entries, that a mask for each marks."""
    parameters = [leaf.name for leaf in describe_leaves(model) if leaf.is_parameter]
    names = (
        f"{name}{at or ''}" if by_entry else name
        for name, mask in zip(parameters, masks, strict=True)
        for at in np.argwhere(mask).tolist()
    )
    return tuple(dict.fromkeys(names))
