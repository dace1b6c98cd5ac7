"""The ordinary filter, on a state that includes an offset δ of the parameters.

    δ' = persistence · δ + root · noise,    x' ~ q(x, · ; θ + δ')

The filter selects among the offsets. With a persistence of 1, that is a pass of iterated filtering.
With less, they stay small, and the shift of their mean gives a score without any derivative.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from paris_jax._data.series import Series
from paris_jax._filtering.step import Step
from paris_jax._fitting.likelihoods.particles import NoisyLikelihood
from paris_jax._fitting.likelihoods.replicates import Sweep
from paris_jax._fitting.outcome import Matrix, Point
from paris_jax._fitting.panel import keys_for, map_series, series_at_once
from paris_jax._fitting.problem import FitProblem
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import prior_of
from paris_jax._modelling.parameters import working_dtype
from paris_jax._numerics import trees
from paris_jax._numerics.bits import as_normal, uniforms
from paris_jax._numerics.keys import seed_from
from paris_jax._numerics.linalg import apply, product
from paris_jax._search.averaging import Mean
from paris_jax._search.evaluation import Rows
from paris_jax._smoothing.genealogy import PathSpace
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.state import State
from paris_jax.distributions import Simulator
from paris_jax.distributions._any_law import draw

# For the score: an offset fades over 20 steps, as the sums of `Forgetful` do.
_PERSISTENCE = 0.95
# The bias that offsets may cause, roughly, in standard errors; and their largest size, in `scales`.
BIAS, _LARGEST = 0.4, 0.25
# The weight of the latest pair of sweeps in the information.
_LEARNING = 0.25
# The last stage has at most so many times the particles of the first.
_MOST_GROWTH = 4


class RandomWalk(NamedTuple):
    """Around `rows`, with the roots of the covariances of its first and later steps."""

    rows: Any
    first: Float[Any, "D D"]
    later: Float[Any, "D D"]
    persistence: Any = 1.0

    @classmethod
    def still(cls, rows: Rows) -> "RandomWalk":
        return cls(rows, *np.zeros((2, rows.shape[1], rows.shape[1])))


class Pass(NamedTuple):
    """The increments of `sweep` are the shifts of the mean offset. The rest are at the end."""

    sweep: Sweep
    means: Float[np.ndarray, "series D"]
    covariances: Float[np.ndarray, "series D D"]


def run_passes(
    problem: FitProblem, size: int, walks: list[RandomWalk], alike: bool = False, steps: Any = None
) -> list[Pass]:
    """Each series has its own particles. Passes that are `alike` share their random numbers.

    With `steps`, they end after so many of each series.
    """
    dtype, panel = working_dtype(problem.frame), problem.panel
    stacks = [a.cut_at(steps) for a in panel.stacks]

    def one(number: Any, walk: RandomWalk) -> Pass:
        walk = jax.tree.map(lambda a: np.asarray(a, dtype), walk)
        at = walk._replace(rows=panel.of_each_stack(walk.rows)), problem.frame, problem.coordinates
        number = np.zeros_like(number) if alike else number
        results = _sweep(problem.key, number, at, stacks, size, series_at_once(size))
        rows, statuses, *moments = zip(*jax.device_get(results), strict=True)
        table = panel.rows(rows).astype(float)
        sweep = Sweep(table[:, 0], panel.status(statuses), table[:, 1:])
        return Pass(sweep, *(np.array(panel.in_order(part), float) for part in moments))

    return problem.each(one, walks)


class PerturbedLikelihood(NoisyLikelihood):
    """The score as V⁻¹ times the shift of offsets with the covariance V (Ionides and others 2011).

    Large offsets bias it, and small ones drown in noise. So V is a small share of the inverse
    information of one step, which each pair of sweeps measures anew.
    """

    def __init__(
        self, problem: FitProblem, size: int, at_first: Bool[np.ndarray, " D"], may_grow: bool
    ):
        super().__init__(problem, PathSpace(size), is_simulator=True)
        self.scales, self.acts_only_at_first, self.may_grow = scales_of(problem), at_first, may_grow
        self.information: Any = None

    def describe(self) -> str:
        return f"{self.num_particles:,} particles"

    def refine(self, mean: Mean) -> float:
        if self.may_grow:
            self.change(
                num_particles=self.particles_needed(mean, _MOST_GROWTH * self.num_particles)
            )
        return BIAS**2 / 2

    def filters(self, point: Rows, count: int) -> list[Sweep]:
        return unperturbed(self.problem, self.num_particles, [point] * count)

    def sweeps(self, rows: Sequence[Rows]) -> list[Sweep]:
        precision, moving = self._precision(), ~self.acts_only_at_first
        root = np.linalg.cholesky(np.linalg.inv(precision))
        later = root * np.outer(moving, moving) * np.sqrt(1 - _PERSISTENCE**2)
        walks = [RandomWalk(each, root, later, _PERSISTENCE) for each in rows]
        passes = run_passes(self.problem, self.num_particles, walks)
        sweeps = [a.sweep._replace(increments=a.sweep.increments @ precision) for a in passes]
        product = sweeps[0].increments.T @ sweeps[1].increments / self.problem.num_steps
        old = product if self.information is None else self.information
        self.information = old + _LEARNING * (product - old)
        return sweeps

    def _precision(self) -> Matrix:
        at_first, num_steps = self.acts_only_at_first, self.problem.num_steps
        scales = _LARGEST * self.scales
        if self.information is None:
            return np.diag((scales / 5) ** -2)
        # All that a series tells of its first state falls on one offset.
        sizes = scales * np.where(at_first, np.sqrt(num_steps / len(self.problem.data)), 1)
        scaled = (self.information + self.information.T) / 2 * np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh(scaled * np.equal.outer(at_first, at_first))
        share = BIAS / np.sqrt(num_steps * len(scales))
        return (vectors * (1 + values.clip(0) / share)) @ vectors.T / np.outer(scales, scales)


def scales_of(problem: FitProblem) -> Point:
    """The coordinates' largest sensible standard deviations."""
    sizes = np.abs(problem.start_rows).mean(0)
    return np.where(problem.space.is_log | (sizes == 0), 1, sizes)


def unperturbed(problem: FitProblem, size: int, rows: list[Rows]) -> list[Sweep]:
    """Plain filters, by the program that is already compiled."""
    return [each.sweep for each in run_passes(problem, size, list(map(RandomWalk.still, rows)))]


class _Perturbed(StateSpaceModel):
    """The state is an offset, and the model's own state. `walk.rows` is one point."""

    frame: trees.Packed
    coordinates: Coordinates
    walk: RandomWalk

    def initial(self, u: PyTree) -> Simulator:
        return Simulator(lambda key: self._step(key, 0.0, self.walk.first, None, u))

    def transition(self, x: tuple, u: PyTree) -> Simulator:
        kept = self.walk.persistence * x[0]
        return Simulator(lambda key: self._step(key, kept, self.walk.later, x[1], u))

    def emission(self, x: tuple, u: PyTree) -> Any:
        return self._at(x[0]).emission(x[1], u)

    def _step(self, key: PRNGKeyArray, kept: Any, root: Array, x: PyTree, u: PyTree) -> tuple:
        offset_key, state_key = jax.random.split(key)
        noise = as_normal(uniforms(seed_from(offset_key), root.shape[:1], root.dtype, 0))
        offset = kept + apply(root, noise)
        return offset, draw(prior_of(self._at(offset), u)(x), state_key)

    def _at(self, offset: Array) -> StateSpaceModel:
        return self.coordinates.model_at_vector(self.walk.rows + offset, self.frame.unpack())


def _row(state: State, step: Step) -> Float[Array, " 1+D"]:
    """Before the observation, all weights were equal."""
    cloud: Any = state.particles
    shift = trees.weighted_sum(cloud.weights - 1 / cloud.num_rows, cloud.values[0])
    return jnp.append(step.log_likelihood, shift)


@eqx.filter_jit
def _sweep(
    key: PRNGKeyArray,
    number: Any,
    at: tuple[RandomWalk, StateSpaceModel, Coordinates],
    stacks: list[Series],
    size: int,
    width: int,
) -> list[tuple]:
    walk, frame, coordinates = at
    recorder = driver.Recorder(_row, cure="Freeze some fields.")

    def one(given: tuple[PRNGKeyArray, Series, Array]) -> tuple:
        model = _Perturbed(trees.Packed(frame), coordinates, walk._replace(rows=given[2]))
        state, rows = driver.sweep(Engine(PathSpace(size)), given[0], model, given[1], recorder)
        cloud: Any = state.particles
        deviations = cloud.values[0] - (mean := trees.weighted_sum(cloud.weights, cloud.values[0]))
        return rows, state.status, mean, product(deviations.T * cloud.weights, deviations)

    given = zip(keys_for(key, number, stacks), stacks, walk.rows, strict=True)
    return [map_series(one, each, width) for each in given]
