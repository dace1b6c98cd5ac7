"""What `fit` hands to a method, and what a method is."""

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.threads import on_all_cores
from paris_jax._data.reading import Data, Reader
from paris_jax._data.series import Series
from paris_jax._fitting.maximum import (
    WEAK_CURVATURE,
    Curvature,
    Maximum,
    Point,
    newton_gain,
    principal_axes,
)
from paris_jax._fitting.panel import StackedPanel, untroubled
from paris_jax._fitting.progress import Progress
from paris_jax._fitting.units import Rows, Units
from paris_jax._modelling.constraints import Covariance, Interval, Probabilities
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.custom_rules import has_custom_rules, rules_miss
from paris_jax._modelling.densities import ModelAt, threshold_moves
from paris_jax._modelling.feedback import own_input
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import likely_start
from paris_jax._sweeping.audit import telling_rows, visited

Outcome = TypeVar("Outcome")

# A filter stops at the end of its own series, so its padding costs memory alone.
_FREE_PADDING = 2_000_000

vector_of: Any = eqx.filter_jit(Coordinates.vector_of)
model_at: Any = eqx.filter_jit(Coordinates.model_at_vector)


class FitMethod(abc.ABC):
    """A way to reach a maximum. Subclass it, and pass an instance to `fit` as `method`.

    Example:
        >>> class OneStep(pj.FitMethod):  # a single step of Newton's method
        ...     def maximize(self, problem):
        ...         f = lambda v: pj.log_likelihood(key, problem.model_at(v), ys, pj.Exact())
        ...         score, information = jax.grad(f), -jax.hessian(f)(problem.start)
        ...         point = problem.start + np.linalg.solve(information, score(problem.start))
        ...         return problem.maximum(point, f(point), score(point), information, "Newton")
        >>> result = pj.fit(key, model, ys, frozen=("a", "obs_var"), method=OneStep())
    """

    @abc.abstractmethod
    def maximize(self, problem: "FitProblem") -> Any:
        """Search from `problem.start`, and return `problem.maximum(...)` of the best point."""


class Unsuitable(ValueError):
    """A method cannot serve the model, or cannot go where the search must. The text says why."""


@dataclasses.dataclass
class FitProblem:
    """What `fit` asks a `FitMethod` to maximise. A point is a vector of unconstrained coordinates.

    Attributes:
        key: For the method's random numbers.

    Example:
        >>> def log_likelihood(problem, point):
        ...     (ys, inputs), = problem.series
        ...     return pj.log_likelihood(problem.key, problem.model_at(point), ys, inputs=inputs)
    """

    key: PRNGKeyArray
    # The other fields are not part of the API.
    frame: StateSpaceModel
    coordinates: Coordinates
    given: Data
    progress: Progress
    per_unit: tuple[str, ...] = ()
    start_of_units: StateSpaceModel | None = None  # if they start apart
    next_number: int = 0  # of a sweep, from which its random numbers follow

    def __post_init__(self) -> None:
        self.data: list[Series] = Reader(self.frame).several(self.given, None)
        self.num_steps = sum(series.length for series in self.data)
        self.first_input = self.data[0].at(0)[1]

    @functools.cached_property
    def start(self) -> Point:
        """The point of the model that the user gave."""
        with jax.enable_x64(True):
            return np.asarray(vector_of(self.coordinates, in_float64(self.frame)))

    @property
    def series(self) -> list[tuple[PyTree, PyTree]]:
        """The checked `(ys, inputs)` of each series."""
        return [(series.ys, own_input(series.us)) for series in self.data]

    def model_at(self, point: ArrayLike) -> Any:
        """The model at a point, with what is frozen. JAX can trace and differentiate it."""
        return model_at(self.coordinates, jnp.asarray(point, float), self.frame)

    def evaluated(self, point: ArrayLike, log_likelihood: ArrayLike) -> None:
        """Report one pass over the data: for the progress bar, `max_sweeps` and Ctrl-C."""
        self.progress.begin("maximising")
        self.progress.allow(1)
        self.progress.swept()
        self.progress.reached(np.array(point, float), float(np.fmax(log_likelihood, -np.inf)))

    def maximum(
        self,
        point: ArrayLike,
        log_likelihood: ArrayLike,
        score: ArrayLike,
        information: ArrayLike,
        method: str,
    ) -> Any:
        """What `maximize` returns. `score` is the gradient, and `information` minus the Hessian.

        From these, `fit` judges whether it has converged, and finds the standard errors.
        """
        at, gradient, matrix = (np.array(part, float) for part in (point, score, information))
        for name, part in {"point": at, "score": gradient, "information": matrix}.items():
            shape = self.start.shape * (2 if part is matrix else 1)
            if part.shape != shape or not np.isfinite(part).all():
                raise ValueError(f"`{name}` is {part}. Give finite numbers, of shape {shape}.")
        if np.all(np.diag(matrix) < 0):
            raise ValueError("`information` is negative. Give minus the Hessian.")
        curvatures, directions = principal_axes((matrix + matrix.T) / 2, self.is_log, matrix[:, :0])
        curved = curvatures > WEAK_CURVATURE
        axes = directions[:, curved] / np.sqrt(curvatures[curved])
        curvature = Curvature(axes, directions[:, ~curved], axes[:, :0])
        value, status = np.asarray(log_likelihood, float).item(), untroubled(self.data)
        return Maximum(at, value, curvature, status, method, newton_gain(gradient, axes))

    # The rest is not part of the API.

    @functools.cached_property
    def units(self) -> Units:
        start, lengths = self.start_of_units or self.frame, [a.length for a in self.data]
        return Units.of(self.frame, self.coordinates, self.per_unit, start, lengths)

    @functools.cached_property
    def start_rows(self) -> Rows:
        with jax.enable_x64(True):
            point = vector_of(self.units.coordinates, in_float64(self.units.model))
        return np.asarray(point)[self.units.places]

    @functools.cached_property
    def is_log(self) -> Bool[np.ndarray, " D"]:
        """The coordinates that are logarithms, or log odds."""
        return self.coordinates.declared_as(Interval | Covariance | Probabilities, self.frame)

    @functools.cached_property
    def ranges(self) -> Float[np.ndarray, "2 D"]:
        """The ends of the range of each coordinate's parameter."""
        ends = [constraint.ends((1, 1)) for constraint in self.coordinates.constraints(self.frame)]
        return np.reshape(ends, (-1, 2)).T

    @functools.cached_property
    def panel(self) -> StackedPanel:
        """For particle filters."""
        return StackedPanel(self.data, _FREE_PADDING)

    @functools.cached_property
    def in_float64(self) -> "FitProblem":
        with jax.enable_x64(True):
            frame, start = in_float64((self.frame, self.start_of_units))
            return dataclasses.replace(self, frame=frame, start_of_units=start)

    @property
    def chart(self) -> tuple[ModelAt, PyTree]:
        """The map from coordinates, as a tree, to a model; and those of the start."""
        model_at = functools.partial(self.coordinates.model_at, frame=self.frame)
        return model_at, self.coordinates.of(self.frame)

    @functools.cached_property
    def _has_wrong_rule(self) -> bool:
        longest = max(self.data, key=lambda series: series.length)
        return has_custom_rules(self.frame, self.first_input) and bool(
            _rules_miss(self.frame, longest)
        )

    def check_rules(self) -> None:
        if self._has_wrong_rule:
            raise Unsuitable("a custom rule in the model is not the derivative of its values")

    def check_thresholds(self) -> None:
        """Raise unless the score sees all that the parameters do."""
        self.check_rules()
        if threshold_moves(*self.chart, self.first_input):
            raise Unsuitable(
                "a parameter moves a threshold on the state, which no score can follow"
            )

    def each(self, sweep: Callable[[Any, Any], Outcome], items: Sequence[Any]) -> list[Outcome]:
        """`sweep(number, item)` for each, on all cores."""
        self.progress.allow(len(items))
        first, outcomes = self.next_number, []
        self.next_number += len(items)
        numbers = [np.asarray(first + k, np.uint32) for k in range(len(items))]
        with contextlib.closing(on_all_cores(sweep, numbers, items)) as results:
            for outcome in results:
                outcomes.append(outcome)
                self.progress.swept()
        return outcomes


@eqx.filter_jit
def _rules_miss(model: StateSpaceModel, series: Series) -> Any:
    us = trees.take(series.us, rows := telling_rows(series))
    xs = visited(model, likely_start(model, series.at(0)[1]), us, len(rows))
    return rules_miss(model, xs, us, in_parameters=True)


def in_float64(model: PyTree) -> PyTree:
    return trees.map_floats(lambda leaf: jnp.asarray(np.asarray(leaf, np.float64)), model)
