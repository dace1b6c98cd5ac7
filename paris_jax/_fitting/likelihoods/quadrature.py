"""Quadrature for moves that are the same at every step, on one grid that follows the search.

One matrix then serves the whole series, which is many times faster than `Grid`'s moving nodes.
`trapezoid.py` integrates on one grid, and `nodes.py` says where the next should be.
"""

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from paris_jax._fitting.likelihoods.likelihood import Likelihood
from paris_jax._fitting.likelihoods.nodes import EvenNodes
from paris_jax._fitting.likelihoods.trapezoid import Integral, integrate, moves_are_constant
from paris_jax._fitting.outcome import Outcome, Point
from paris_jax._fitting.panel import StackedPanel
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._search.evaluation import Evaluation, Rows
from paris_jax._structured.grid import Grid
from paris_jax.distributions._any_law import draw

# Each size is compiled.
_SIZES = 96, 192, 384, 640
# Pairs of nodes in a sweep: so few that a fit takes less time than another compilation, and so many
# that particles are faster.
_PAIRS = 3e7, 1e9
# Nodes times steps, each of which takes some ten numbers of memory.
_MOST_NODES = 2e7
# So many steps of padding cost less than compiling again.
_FREE_PADDING = 2_000
# A grid doubles or shrinks severalfold in a move, so this finds a state that is 1e4 off.
_MAX_MOVES = 20
# A point that is so many nats below the best needs no better grid.
_CLEARLY_LOWER = 5.0
# The checks at the end: a coarser grid, one found anew from far wider, and the nats between them.
_COARSER, _WIDER, GRIDS_AGREE = 1.11, 4.0, 0.02
# The first grid is so many times as wide as the range of so many first states.
_FIRST_STRETCH, _NUM_DRAWS = 2.0, 64


class QuadratureLikelihood(Likelihood):
    def __init__(self, problem: FitProblem):
        super().__init__(problem)
        if not moves_are_constant(problem.frame, problem.first_input):
            raise Unsuitable("the moves change from step to step")
        self.panel, self.sizes = StackedPanel(problem.data, _FREE_PADDING), _sizes(problem)
        if not self.sizes:
            raise Unsuitable("the series are too long to hold a grid for every step")
        low, high = map(float, _first_range(problem.frame, problem.first_input))
        self.grid = EvenNodes(low, high, self.sizes[0]).stretched(_FIRST_STRETCH)

    def describe(self) -> str:
        return f"quadrature on {self.grid.size} points"

    def evaluate(self, point: Rows) -> Evaluation:
        with self.problem.progress.sweep():
            integral = self._integrate(point[0], self.grid)
        if integral.log_likelihood > self.highest - _CLEARLY_LOWER or self.highest == -np.inf:
            if (found := self._place(point[0], self.grid, integral, self.sizes)) is None:
                return self.failed(point, "no grid resolves the state")
            grid, integral = found
            if integral.log_likelihood > self.highest:
                self.grid = grid
        return Evaluation.exact(point, integral.log_likelihood, integral.score)

    def checked(self, found: Outcome) -> Outcome:
        self.problem.progress.begin("checking the grid")
        point = found.maximum.at.point
        value = found.value - self.problem.log_prior(point)
        agree = not found.has_arrived or self.other_grids_agree(point[0], value)
        objection = None if agree else "other grids give another likelihood"
        return found._replace(smoother=Grid(), objection=objection)

    def other_grids_agree(self, point: Point, log_likelihood: float) -> bool:
        """A wide one may find states that this one never saw."""
        coarser, wide = self.grid.stretched(_COARSER), self.grid.stretched(_WIDER)
        anew = self._place(point, wide, self._integrate(point, wide), self.sizes)
        integrals = [self._integrate(point, coarser), *([anew[1]] if anew else [])]
        return all(abs(a.log_likelihood - log_likelihood) < GRIDS_AGREE for a in integrals)

    def _place(
        self, point: Point, grid: EvenNodes, integral: Integral, sizes: list[int]
    ) -> tuple[EvenNodes, Integral] | None:
        for _ in range(_MAX_MOVES):
            if not all(np.all(np.isfinite(part)) for part in integral):
                return None
            if grid.suffices(integral):
                return grid, integral
            if (better := grid.refitted(integral, sizes)) is None or better == grid:
                return None
            grid, integral = better, self._integrate(point, better)
        return None

    def _integrate(self, point: Point, grid: EvenNodes) -> Integral:
        frame, coordinates = self.problem.frame, self.problem.coordinates
        return jax.device_get(integrate(point, grid.nodes, frame, coordinates, self.panel.stacks))


def _sizes(problem: FitProblem) -> list[int]:
    # The smallest grid beats particles at any length that it can hold.
    cheap, largest = np.maximum(np.sqrt(np.divide(_PAIRS, problem.num_steps)), _SIZES[0])
    first = max(size for size in _SIZES if size <= cheap)
    return [a for a in _SIZES if first <= a <= min(largest, _MOST_NODES / problem.num_steps)]


@eqx.filter_jit
def _first_range(model: StateSpaceModel, u: PyTree) -> tuple[Array, Array]:
    keys = jax.random.split(jax.random.key(0), _NUM_DRAWS)
    draws = ravel_pytree(jax.vmap(lambda key: draw(model.initial(u), key))(keys))[0]
    return draws.min(), draws.max()
