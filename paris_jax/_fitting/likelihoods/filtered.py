"""The likelihood from a deterministic smoother, such as `Exact`. JAX differentiates its filter.

Forward derivatives give each step's score, and so a rough information: the scores' outer product,
or for a Kalman filter Fisher's, from the derivatives of its errors and their variances.
They cost a sweep for each coordinate, so with many the score alone is taken, in reverse.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from paris_jax._analysis.derivatives import in_forward_mode
from paris_jax._data.series import Series
from paris_jax._exact.exact import Exact, is_continuous
from paris_jax._exact.gaussian_sums import fishers_roots
from paris_jax._fitting.likelihoods.likelihood import Likelihood, aim_for
from paris_jax._fitting.outcome import Outcome
from paris_jax._fitting.panel import StackedPanel, map_series
from paris_jax._fitting.problem import FitProblem
from paris_jax._lowering.device import compiled, compiled_quickly
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.custom_rules import has_custom_rules
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import matmul
from paris_jax._search.evaluation import Evaluation, Rows
from paris_jax._search.maximum import Maximum, climb, maximize
from paris_jax._search.trust_region import FAR
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.nonlinear_kalman import Linearising
from paris_jax._sweeping.audit import audited
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status, lost_steps

# So many steps of padding cost less than compiling again.
_FREE_PADDING = 20_000
# With more coordinates, a rough information costs more sweeps than it saves.
_MOST_FORWARD = 40
# Steps times squared coordinates, past which the information is worth compiling reverse mode for.
_MOST_FORWARD_WORK = 1e7
# Steps times coordinates, under which a Kalman filter's sweeps take less time than to optimise it.
_LEAST_OPTIMISED = 2e4
# Reverse mode keeps the filter once in so many steps, and works out the rest again.
_BLOCK = 512
# Series that are filtered side by side.
_WIDTH = 256
# The steps of a short stretch, and the factor by which each stretch is longer than the last.
STRETCH, _GROWTH = 2048, 8


class Sweeper(NamedTuple):
    """What a sweep needs. `units` has the unit of each series in each of the `stacks`."""

    smoother: Smoother
    frame: StateSpaceModel
    coordinates: Coordinates
    stacks: list[Series]
    units: list[Any]

    @classmethod
    def of(cls, smoother: Smoother, problem: FitProblem, panel: StackedPanel) -> "Sweeper":
        units = panel.of_each_stack(np.arange(len(problem.units.places)))
        return cls(smoother, problem.frame, problem.coordinates, panel.stacks, units)

    def over_series(self, function: Any, point: Rows) -> list:
        """`function(row, series)` for each series of each stack."""

        def one(given: tuple[Series, Array]) -> Any:
            return function(point[0] if len(point) == 1 else point[given[1]], given[0])

        return [map_series(one, a, _WIDTH) for a in zip(self.stacks, self.units, strict=True)]

    def model_at(self, row: Array) -> StateSpaceModel:
        return self.coordinates.model_at_vector(row, self.frame)


class FilterLikelihood(Likelihood):
    """A point is impossible if the filter loses more steps there than it did at the first."""

    def __init__(self, problem: FitProblem, smoother: Smoother):
        super().__init__(problem)
        self.smoother, self.error = smoother, 0.0 if type(smoother) is Exact else math.inf
        self.panel, self.most_lost = StackedPanel(problem.data, _FREE_PADDING), math.inf
        self.sweeper = Sweeper.of(smoother, problem, self.panel)
        self.is_forward = is_forward(problem)
        is_short = problem.num_steps * len(problem.space.own) < _LEAST_OPTIMISED
        self.sweep = _short_sweep if is_short and isinstance(smoother, Linearising) else sweep
        self.last_status: tuple[Any, Any] = None, None
        self.is_light = problem.num_steps * len(problem.space.own) ** 2 < _MOST_FORWARD_WORK

    def describe(self) -> str:
        return self.smoother.describe()

    def evaluate(self, point: Rows) -> Evaluation:
        with self.problem.progress.sweep():
            return self.swept(point)

    def swept(self, point: Rows, may_inform: bool = True) -> Evaluation:
        """A costly information is taken only where the search has come far, and so will use it."""
        found, lost, _ = jax.device_get(
            self.sweep(self.sweeper, point, self.is_forward and self.is_light)
        )
        self.most_lost = lost if self.most_lost == math.inf else self.most_lost
        if lost > self.most_lost:
            return self.impossible(point)
        if (
            may_inform
            and self.is_forward
            and not self.is_light
            and found.value > self.highest + FAR
        ):
            found = jax.device_get(self.sweep(self.sweeper, point, True)[0])
        return found

    def own_scores(self, points: Any) -> list[Rows]:
        found = self.problem.each(lambda _, point: self.swept(point, False), list(points))
        return [np.where(np.isfinite(a.value), a.score, np.nan) for a in found]

    def maximum_from(self, start: Rows) -> Outcome:
        self.problem.progress.begin("maximising")
        start = self._from_stretches(start)
        maximum = maximize(self, start, aim_for(self.problem.num_steps))
        return self.checked(self.outcome_at(maximum))

    def holds_at(self, point: Rows) -> bool:
        return not self.own_status(point).poor_approximation

    def outcome_at(self, maximum: Maximum) -> Outcome:
        status = self.own_status(maximum.at.point)
        return super().outcome_at(maximum)._replace(status=status, smoother=self.smoother)

    def own_status(self, point: Rows) -> Status:
        """By the program that is compiled already."""
        if not np.array_equal(point, self.last_status[0]):
            statuses = self.sweep(self.sweeper, point, self.is_forward and self.is_light)[2]
            self.last_status = point, self.panel.status(jax.device_get(statuses))
        return self.last_status[1]

    def best_of(self, points: list[Rows]) -> Rows:
        if len(points) == 1:
            return points[0]
        prior = self.problem.log_prior
        return max(points, key=lambda a: self.swept(a, False).value + prior(a))

    def value_at(self, point: Rows) -> float:
        return float(plain_sweep(self.sweeper, point, False)[0])

    def status_at(self, point: Rows) -> tuple[float, Status]:
        value, statuses = jax.device_get(plain_sweep(self.sweeper, point, True))
        return float(value), self.panel.status(statuses)

    def _from_stretches(self, start: Rows) -> Rows:
        """A better start for a long series, from its first steps, whose sweeps are not counted.

        A finite state is left alone: a regime that begins later would be lost.
        """
        problem = self.problem
        is_kalman = isinstance(self.smoother, Exact | Linearising)
        if not (is_kalman and is_continuous(problem.frame, problem.first_input)):
            return start
        points, length = [start], STRETCH
        while 4 * length < self.panel.lengths.max() and problem.progress.max_sweeps == math.inf:
            stretch = _Stretch(self, length)
            points = [best := stretch.best_of(points), climb(stretch, best, aim=1.0).here.point]
            length *= _GROWTH
        return self.best_of(points)


class _Stretch(FilterLikelihood):
    def __init__(self, whole: FilterLikelihood, length: int):
        vars(self).update(vars(whole))
        stacks = [a.cut_at(length) for a in whole.sweeper.stacks]
        self.sweeper = whole.sweeper._replace(stacks=stacks)

    def __call__(self, point: Rows) -> Evaluation:
        found = self.swept(point)
        self.highest = max(self.highest, found.value)
        return self.problem.with_prior(found)


def is_forward(problem: FitProblem) -> bool:
    return len(problem.space.own) <= _MOST_FORWARD


def _sweep(
    sweeper: Sweeper, point: Rows, forward: bool
) -> tuple[Evaluation, Array, Sequence[Status]]:
    """The evaluation, the number of steps that the filter lost, and the status of each stack."""
    has_innovations: list[bool] = []

    def terms(row: Array, series: Series) -> tuple:
        return _terms(sweeper.smoother, sweeper.model_at(row), series)

    def in_forward(row: Array, series: Series) -> tuple:
        def both(row: Array) -> tuple:
            return (found := terms(row, series))[:2], found

        if has_custom_rules(sweeper.frame, series.at(0)[1]):
            both = in_forward_mode(both)
        (scores, slopes), (values, innovations, status) = jax.jacfwd(both, has_aux=True)(row)
        has_innovations.append(innovations is not None)
        if innovations is None:
            roots = scores - scores.sum(0) / (series.num_steps + 1) * (values != 0)[:, None]
        else:
            roots = fishers_roots(innovations, slopes)
        return status, values.sum(), scores.sum(0), matmul(roots.T, roots), matmul(scores.T, scores)

    def in_reverse(row: Array, series: Series) -> tuple:
        def total(row: Array) -> tuple[Array, Status]:
            values, _, status = terms(row, series)
            return values.sum(), status

        (value, status), score = jax.value_and_grad(total, has_aux=True)(row)
        return status, value, score

    statuses, *each = zip(
        *sweeper.over_series(in_forward if forward else in_reverse, point), strict=True
    )
    values, *parts = map(jnp.concatenate, each)
    units = jnp.concatenate(sweeper.units)
    totals = [
        a.sum(0)[None] if len(point) == 1 else jax.ops.segment_sum(a, units, len(point))
        for a in parts
    ]
    lost = jnp.concatenate(list(map(lost_steps, statuses))).sum()
    found = Evaluation.exact(point, values.sum(), *totals)
    return found._replace(is_fishers=found.variance + any(has_innovations)), lost, statuses


sweep, _short_sweep = compiled(_sweep), compiled_quickly(_sweep)


def _terms(smoother: Smoother, model: StateSpaceModel, series: Series) -> tuple:
    """Each step's log-likelihood and innovations, and the status. Padding changes nothing."""
    engine, num_valid = Engine(smoother).prepared(model, series.at(0)[1]), series.num_steps

    def step(state: State, t: Any, first: bool = False) -> tuple[State, tuple]:
        y, u = series.at(t)
        y = jax.tree.map(lambda a: jnp.where(t < num_valid, a, jnp.nan), y)
        state, found = engine.step(state, y, u, first)
        return state, (found.log_likelihood, found.filtered.innovations)

    def block(state: State, times: Array) -> tuple[State, tuple]:
        # The model stays outside the loop, so that what all steps share is worked out once.
        def turn(carry: State, t: Array) -> tuple[State, tuple]:
            state, terms = step(carry.with_internals(model=packed), t)
            return trees.select(t < num_valid, state.with_internals(model=None), carry), terms

        return jax.lax.scan(turn, state, times)

    def skip(state: State, times: Array) -> tuple[State, tuple]:
        return state, jax.tree.map(lambda a: jnp.zeros((len(times), *a.shape), a.dtype), first)

    @jax.checkpoint
    def if_valid(state: State, times: Array) -> tuple[State, tuple]:
        return jax.lax.cond(times[0] < num_valid, block, skip, state, times)

    state, first = step(engine.init(jax.random.key(0), model, *series.at(0)), 0, first=True)
    packed, state = state.internals.model, state.with_internals(model=None)
    if (count := -(-(series.length - 1) // _BLOCK)) <= 1:
        state, later = block(state, jnp.arange(1, series.length, dtype=jnp.int32))
    else:
        size = -(-(series.length - 1) // count)
        times = 1 + jnp.arange(count * size, dtype=jnp.int32).reshape(count, size)
        state, later = jax.lax.scan(if_valid, state, times)
        later = jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), later)
    status = audited(engine, state.with_internals(model=packed), series, 0).status
    return *jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later), status


@compiled
def plain_sweep(sweeper: Sweeper, point: Rows, with_status: bool) -> tuple[Array, Any]:
    """Without the score."""

    def one(row: Array, series: Series) -> tuple[Array, Status | None]:
        values, _, status = _terms(sweeper.smoother, sweeper.model_at(row), series)
        return values.sum(), status if with_status else None

    values, statuses = zip(*sweeper.over_series(one, point), strict=True)
    return jnp.concatenate(values).sum(), statuses
