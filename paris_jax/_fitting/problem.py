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
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree

from paris_jax._data.reading import Data, Reader
from paris_jax._data.series import Series
from paris_jax._fitting.outcome import Outcome, Point
from paris_jax._fitting.panel import StackedPanel, untroubled
from paris_jax._fitting.prior import plus, prior_at
from paris_jax._fitting.progress import Progress
from paris_jax._fitting.units import Units
from paris_jax._lowering.device import compiled_quickly
from paris_jax._modelling.constraints import Covariance, Interval, Probabilities
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.custom_rules import has_custom_rules, rules_miss
from paris_jax._modelling.densities import ModelAt, threshold_moves
from paris_jax._modelling.feedback import own_input
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves
from paris_jax._modelling.prior import Prior
from paris_jax._modelling.probe import likely_start
from paris_jax._numerics import trees
from paris_jax._numerics.threads import on_all_cores
from paris_jax._search.evaluation import Evaluation, Rows, Space
from paris_jax._search.maximum import maximum_given
from paris_jax._sweeping.audit import telling_rows, visited

Result = TypeVar("Result")

# A filter stops at the end of its own series, so its padding costs memory alone.
_FREE_PADDING = 2_000_000

vector_of: Any = compiled_quickly(Coordinates.vector_of)
_free_part = compiled_quickly(Coordinates.of)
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
    prior: Prior | None = None
    is_a_copy: bool = False  # in another precision
    runs_in_float64: bool = False  # once that is known
    next_number: int = 0  # of a sweep, from which its random numbers follow

    def __post_init__(self) -> None:
        self.data: list[Series] = Reader(self.frame, is_tried=self.is_a_copy).several(
            self.given, None
        )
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
        with self.progress.sweep():
            value = float(np.fmax(log_likelihood, -np.inf))
        self.progress.reached(np.array(point, float), value)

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
        value = np.asarray(log_likelihood, float).reshape(())
        here = Evaluation.exact(at[None], value, gradient, (matrix + matrix.T)[None] / 2)
        return Outcome(maximum_given(self.space, here), untroubled(self.data), method)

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
    def space(self) -> Space:
        is_log = self.coordinates.declared_as(Interval | Covariance | Probabilities, self.frame)
        kinds, lines = self.coordinates.constraints(self.frame), np.eye(len(is_log))[is_log]
        two = np.array(
            [isinstance(a, Interval) and np.isfinite([a.low, a.high]).all() for a in kinds]
        )
        # The last of some probabilities falls as all the odds against it rise.
        rows = _rows_of_probabilities(self.coordinates, self.frame, len(is_log))
        two = np.append(two[is_log], np.zeros(len(rows), bool))
        return Space(tuple(self.units.own.tolist()), is_log, np.vstack([lines, rows]), two)

    def with_prior(self, found: Evaluation) -> Evaluation:
        if self.prior is None:
            return found
        term = prior_at(self.prior, self.units, self.space, found.point)
        return plus(found, term if trees.is_traced(term) else jax.device_get(term))

    def log_prior(self, point: Rows) -> Any:
        return self.with_prior(Evaluation.exact(point, 0.0, 0 * point)).value

    def reached(self, point: Rows, value: Any, error: float = np.inf) -> None:
        """`value` includes the prior."""
        self.progress.reached(self.units.point(point), float(value), error)

    @functools.cached_property
    def panel(self) -> StackedPanel:
        """For particle filters."""
        return StackedPanel(self.data, _FREE_PADDING)

    @functools.cached_property
    def in_float64(self) -> "FitProblem":
        with jax.enable_x64(True):
            frame, start = in_float64((self.frame, self.start_of_units))
            return dataclasses.replace(self, frame=frame, start_of_units=start, is_a_copy=True)

    @functools.cached_property
    def chart(self) -> tuple[ModelAt, PyTree]:
        """The map from coordinates, as a tree, to a model; and those of the start."""
        model_at = functools.partial(self.coordinates.model_at, frame=self.frame)
        return model_at, _free_part(self.coordinates, self.frame)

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

    def each(self, sweep: Callable[[Any, Any], Result], items: Sequence[Any]) -> list[Result]:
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


def _rows_of_probabilities(
    coordinates: Coordinates, frame: StateSpaceModel, size: int
) -> Float[np.ndarray, "rows D"]:
    """For each row of more than two free probabilities, which coordinates are its odds."""
    rows, first = [], 0
    free = filter(coordinates.frozen.frees, describe_leaves(frame))
    for leaf, like in zip(
        free, jax.tree.leaves(jax.eval_shape(lambda: coordinates.of(frame))), strict=True
    ):
        if isinstance(leaf.constraint, Probabilities):
            counts = np.maximum(np.sum(~coordinates.frozen.held(leaf), -1).ravel() - 1, 0)
            owners = np.pad(
                np.repeat(np.arange(len(counts)), counts),
                (first, size - first - like.size),
                constant_values=-1,
            )
            rows += [owners == k for k in np.flatnonzero(counts > 1)]
        first += like.size
    return np.reshape(rows, (-1, size)).astype(float)


@eqx.filter_jit
def _rules_miss(model: StateSpaceModel, series: Series) -> Any:
    us = trees.take(series.us, rows := telling_rows(series))
    xs = visited(model, likely_start(model, series.at(0)[1]), us, len(rows))
    return rules_miss(model, xs, us, in_parameters=True)


def in_float64(model: PyTree) -> PyTree:
    return trees.map_floats(lambda leaf: jnp.asarray(np.asarray(leaf, np.float64)), model)
