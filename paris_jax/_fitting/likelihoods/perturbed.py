"""The filter of iterated filtering: the ordinary one, on a state that includes the parameters.

    θ' = θ + root · noise,    x' ~ q(x, · ; θ')

With roots of zero, it gives the likelihood of a simulator at one point.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.keys import seed_from
from paris_jax._core.linalg import apply
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.step import Step
from paris_jax._fitting.likelihoods.replicates import Sweep
from paris_jax._fitting.maximum import Point
from paris_jax._fitting.panel import keys_for
from paris_jax._fitting.problem import FitProblem
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import prior_of
from paris_jax._modelling.parameters import working_dtype
from paris_jax._smoothing.genealogy import PathSpace
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status
from paris_jax.distributions import Simulator
from paris_jax.distributions._any_law import draw

# The nats that a search charges for an observation that no particle explains. The filter skips it,
# and a model whose epidemic has died out must not profit from that.
_IMPOSSIBLE = 40.0


class RandomWalk(NamedTuple):
    """Points with weights, and the roots of the covariances of their first and later steps."""

    swarm: Particles
    first: Float[Any, "D D"]
    later: Float[Any, "D D"]

    @classmethod
    def unperturbed(cls, point: Point, size: int) -> "RandomWalk":
        even: Any = np.full(size, -np.log(size))
        zeros = np.zeros((len(point), len(point)))
        return cls(Particles(np.tile(point, (size, 1)), even), zeros, zeros)


def penalized(sweeps: list[Sweep]) -> Float[np.ndarray, " sweeps"]:
    """The log-likelihoods, less a charge for each impossible observation."""
    return np.array([a.log_likelihood - _IMPOSSIBLE * int(a.status.impossible) for a in sweeps])


def run_passes(
    problem: FitProblem, walks: list[RandomWalk], alike: bool = False
) -> list[tuple[Particles, Sweep]]:
    """A swarm goes on from each series to the next. Passes that are `alike` share their draws."""
    dtype = working_dtype(problem.frame)

    def one(number: Any, walk: RandomWalk) -> tuple[Particles, Sweep]:
        walk, panel = jax.tree.map(lambda a: np.asarray(a, dtype), walk), problem.panel
        number = np.zeros_like(number) if alike else number
        results = _sweep(
            problem.key, number, problem.frame, problem.coordinates, walk, panel.stacks
        )
        swarm, rows, statuses = jax.device_get(results)
        return swarm, Sweep(panel.rows(rows).astype(float), panel.status(statuses))

    return problem.each(one, walks)


def filters_at(problem: FitProblem, points: list[Point], size: int) -> list[Sweep]:
    walks = [RandomWalk.unperturbed(point, size) for point in points]
    return [sweep for _, sweep in run_passes(problem, walks)]


class _Perturbed(StateSpaceModel):
    """The state is a point, and the model's own state."""

    frame: trees.Packed
    coordinates: Coordinates
    points: Float[Array, "N D"]
    first: Float[Array, "D D"]
    later: Float[Array, "D D"]

    def initial(self, u: PyTree) -> Simulator:
        def begin(key: PRNGKeyArray) -> tuple:
            choice_key, key = jax.random.split(key)
            return self._step(key, jax.random.choice(choice_key, self.points), self.first, None, u)

        return Simulator(begin)

    def transition(self, x: tuple, u: PyTree) -> Simulator:
        return Simulator(lambda key: self._step(key, x[0], self.later, x[1], u))

    def emission(self, x: tuple, u: PyTree) -> Any:
        return self._at(x[0]).emission(x[1], u)

    def _step(self, key: PRNGKeyArray, point: Array, root: Array, x: PyTree, u: PyTree) -> tuple:
        point_key, state_key = jax.random.split(key)
        point += apply(root, jax.random.normal(point_key, point.shape, point.dtype))
        return point, draw(prior_of(self._at(point), u)(x), state_key)

    def _at(self, point: Array) -> StateSpaceModel:
        return self.coordinates.model_at_vector(point, self.frame.unpack())


def _log_density(state: State, step: Step) -> Float[Array, ""]:
    return step.log_likelihood


@eqx.filter_jit
def _sweep(
    key: PRNGKeyArray,
    number: Any,
    frame: StateSpaceModel,
    coordinates: Coordinates,
    walk: RandomWalk,
    stacks: list[Series],
) -> tuple[Particles, list[Float[Array, "series T"]], list[Status]]:
    size, recorder = walk.swarm.num_rows, driver.Recorder(_log_density)

    def one(swarm: Particles, given: tuple[PRNGKeyArray, Series]) -> tuple[Particles, tuple]:
        swarm_key, key = jax.random.split(given[0])
        points = swarm.draw(seed_from(swarm_key), size)
        model = _Perturbed(trees.Packed(frame), coordinates, points, walk.first, walk.later)
        engine = Engine(PathSpace(size))
        state, rows = driver.sweep(engine, key, model, given[1], recorder)
        cloud: Any = state.particles
        return Particles(cloud.values[0], cloud.log_weights), (rows, state.status)

    swarm, results = walk.swarm, []
    for pair in zip(keys_for(key, number, stacks), stacks, strict=True):
        swarm, result = jax.lax.scan(one, swarm, pair)
        results.append(result)
    return swarm, [rows for rows, _ in results], [status for _, status in results]
