"""The outcome of `fit`, and its table."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from paris_jax._fitting.derived import Estimate, estimate_of
from paris_jax._fitting.forecast import forecast_from
from paris_jax._fitting.forecast_frame import forecast_frame_of
from paris_jax._fitting.profile import Profile, Refit, intervals_of, profile_of
from paris_jax._modelling.entries import entries_of, with_entries
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.intervals import frame_of_estimates
from paris_jax._modelling.table import Column, entry_names, show_error, show_value, table
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping.status import Status


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """A maximum likelihood estimate. It prints as a table.

    Attributes:
        model: The estimate.
        log_likelihood: At the estimate, without any prior.
        standard_errors: Shaped like the model, on the fields' own scale, from the observed
            information. A frozen entry has zero. One that is flat, on the edge or not yet
            measured has infinity.
        covariance: Of the entries in `names`. Those with infinite errors have NaN off its diagonal.
        converged: Whether a unique maximum was placed to within 0.1 nats, with an ok status. That
            of a simulator is placed less closely, and may lie on a ridge, which `flat` then names.
        message: "converged", or what went wrong and what to try.
        flat: The parameters that the data do not determine.
        edge: The entries whose exact maximum is at an end of their range, such as a variance of 0.
        method: In words: "exact likelihood", an approximation, or how particles were used.
        smoother: One that serves the model at this estimate, for `filter`, `predict` or
            `recursive_ml`.
        tried: The methods that were given up on the way, each with its reason.
        monte_carlo_error: The nats by which `model` is expected to miss the exact maximum.
        log_likelihood_error: The root mean square Monte Carlo error of `log_likelihood`.
        num_parameters: The number of free coordinates.
        status: That of a sweep near the estimate.
        num_sweeps: The passes over the data that it took.
        starts: The fit from each start, if there were several.
        starts_agree: False if some of them ended clearly lower than this one.

    Example:
        >>> result = pj.fit(key, model, ys, progress=False)
        >>> result.names
        ('a', 'state_var', 'obs_var')
        >>> low, high = result.profile("a").interval(0.95)
    """

    model: StateSpaceModel
    standard_errors: StateSpaceModel
    log_likelihood: float
    converged: bool
    message: str
    flat: tuple[str, ...]
    edge: tuple[str, ...]
    method: str
    smoother: Smoother
    tried: tuple[str, ...]
    monte_carlo_error: float
    log_likelihood_error: float
    num_parameters: int
    status: Status
    covariance: Float[np.ndarray, "entries entries"] = dataclasses.field(compare=False)
    num_sweeps: int
    internals: Refit = dataclasses.field(compare=False)  # not part of the API
    starts: tuple["Fit", ...] = ()
    starts_agree: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        """Of the entries, as in the table."""
        return tuple(entry_names(self.model))

    @property
    def num_observations(self) -> int:
        """The steps that were not missing."""
        return int(self.status.steps - self.status.missing - self.status.impossible)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 `num_parameters` - 2 `log_likelihood`."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the logarithm of `num_observations` for Akaike's 2."""
        penalty = math.log(max(self.num_observations, 1))
        return penalty * self.num_parameters - 2 * self.log_likelihood

    @with_usual_settings
    def confidence_intervals(self, level: float = 0.95) -> tuple[StateSpaceModel, StateSpaceModel]:
        """The low and the high ends, each shaped like the model.

        They are Wald's on the log or logit scale of a bounded entry, and so stay inside its range.
        Within three standard errors of an end they are the profile's, which takes some more fits;
        or with particles, Wald's on the entry's own scale. A flat entry gets its whole range.
        """
        low, high = intervals_of(self, level)
        return with_entries(self.model, low), with_entries(self.model, high)

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas DataFrame of `estimate`, `std_error`, and the interval's `low` and `high`."""
        others = self.standard_errors, *self.confidence_intervals(level)
        return frame_of_estimates(self.model, *map(entries_of, others))

    @with_usual_settings
    def profile(self, name: str, values: ArrayLike | None = None) -> Profile:
        """Fit again with the entry `name` held at each of the `values`.

        By default they are six, up to three standard errors from the estimate, and any more that
        a 95% interval needs. The result has `.values`, `.log_likelihoods`, their `.errors`, the
        `.fits`, and `.interval(level)`. An end of that interval which the values do not reach is
        the end of the entry's range.
        """
        return profile_of(self, name, values)

    @with_usual_settings
    def estimate(self, function: Callable[[Any], Any]) -> Estimate:
        """Of a function of the model, such as a half-life. It may return an array or a pytree."""
        return estimate_of(self, function)

    @with_usual_settings
    def forecast(
        self, key: PRNGKeyArray, num_steps: int, *, num_paths: int = 1000, inputs: Any = None
    ) -> tuple[PyTree, PyTree]:
        """What `pj.forecast` returns, with the parameters drawn anew for each path."""
        return forecast_from(self, key, num_steps, num_paths, inputs)

    @with_usual_settings
    def forecast_frame(
        self, key: PRNGKeyArray, num_steps: int, *, inputs: Any = None, level: float = 0.95
    ) -> Any:
        """A pandas DataFrame of the next observations' `mean`, and their band's `low` and `high`.

        It is on the dates that follow the data. The parameters are held at their estimate. It is
        exact if the likelihood is, and the model has no feedback; otherwise it is from 4,000 paths.
        """
        return forecast_frame_of(self, key, num_steps, inputs, level)

    def __repr__(self) -> str:
        columns: dict[str, Column] = {
            "estimate": (self.model, show_value),
            "std. error": (self.standard_errors, show_error),
        }
        header, *rows = table(columns)
        lines = [header]
        for name, row in zip(self.names, rows, strict=True):
            word = "edge" if name in self.edge else "flat" if self.flat else "   ?"
            lines.append(row[: -len(word)] + word if row.endswith(" flat") else row)
        is_noisy = 0 < self.log_likelihood_error < math.inf
        error = f" ± {self.log_likelihood_error:.2f}" if is_noisy else ""
        title = f"{type(self.model).__name__}, {self.num_observations:,} observations"
        title += ", with a prior" * (self.internals.prior is not None)
        title += ", robust errors" * self.internals.is_robust
        criteria = f"AIC {self.aic:.1f}   BIC {self.bic:.1f}"
        lines.append(f"log-likelihood {self.log_likelihood:.2f}{error}   {criteria}")
        lines += [f"gave up {reason}" for reason in self.tried]
        lines.append(self.message if self.converged else f"NOT converged. {self.message}")
        return "\n".join([f"{title}, {self.method}", *lines])
