"""The likelihood by quadrature (Kitagawa 1987), on a grid that follows the search.

`trapezoid.py` integrates on one grid, and `grid.py` says where the next should be.
"""

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from paris_jax._core import trees
from paris_jax._fitting.likelihoods.deterministic import Likelihood, Value
from paris_jax._fitting.likelihoods.grid import Grid
from paris_jax._fitting.likelihoods.trapezoid import Integral, integrate, moves_are_constant
from paris_jax._fitting.maximum import Point
from paris_jax._fitting.panel import StackedPanel
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import state_like
from paris_jax.distributions import StudentT
from paris_jax.distributions._any_law import draw, gaussian_form, parts_of

# Each size is compiled. Where each step has its own matrix, a close fit is worth more compiling.
_SIZES, _CLOSE_SIZES = (96, 192, 384, 640), (40, 64, 96, 144, 216, 324)
# Pairs of nodes in a sweep, with one matrix and with many: so few that a fit takes less time than
# another compilation, and so many that particles are faster.
_PAIRS, _FRESH_PAIRS = (3e7, 1e9), (5e6, 1.2e8)
# Nodes times steps, each of which takes some ten numbers of memory.
_MOST_NODES = 2e7
# So many steps of padding cost less than compiling again.
_FREE_PADDING = 2_000
# A grid doubles or shrinks severalfold in a move, so this finds a state that is 1e4 off.
_MAX_MOVES = 20
# A point that is so many nats below the best needs no better grid.
_CLEARLY_LOWER = 5.0
# The checks at the end: a coarser grid, one found anew from far wider, and the nats between them.
_COARSER, _WIDER, _AGREEMENT = 1.11, 4.0, 0.02
# The first grid is so many times as wide as the range of so many first states.
_FIRST_STRETCH, _NUM_DRAWS = 2.0, 64


class QuadratureLikelihood(Likelihood):
    def __init__(self, problem: FitProblem):
        super().__init__(problem)
        _check_suits(problem.frame, problem.first_input)
        problem.check_thresholds()
        self.panel, self.sizes = StackedPanel(problem.data, _FREE_PADDING), _sizes(problem)
        if not self.sizes:
            raise Unsuitable("the series are too long to hold a grid for every step")
        low, high = map(float, _first_range(problem.frame, problem.first_input))
        self.grid = Grid(low, high, self.sizes[0]).stretched(_FIRST_STRETCH)

    def describe(self) -> str:
        return f"quadrature on {self.grid.size} points"

    def evaluate(self, point: Point, distant: bool) -> Value:
        integral = self._integrate(point, self.grid)
        is_lower = not integral.log_likelihood > self.highest - _CLEARLY_LOWER
        if is_lower and not distant and self.highest > -np.inf:
            return Value(point, float(integral.log_likelihood), integral.score)
        # A mere try is not worth compiling another size.
        found = self._place(point, self.grid, integral, [self.grid.size] if distant else self.sizes)
        if found is None:
            return self.failed(point, distant, "no grid resolves the state")
        grid, integral = found
        if integral.log_likelihood > self.highest:
            self.grid = grid
        return Value(point, float(integral.log_likelihood), integral.score)

    def other_grids_agree(self, point: Point, log_likelihood: float) -> bool:
        """A wide one may find states that this one never saw."""
        coarser, wide = self.grid.stretched(_COARSER), self.grid.stretched(_WIDER)
        anew = self._place(point, wide, self._integrate(point, wide), self.sizes)
        integrals = [self._integrate(point, coarser), *([anew[1]] if anew else [])]
        return all(abs(a.log_likelihood - log_likelihood) < _AGREEMENT for a in integrals)

    def _place(
        self, point: Point, grid: Grid, integral: Integral, sizes: list[int]
    ) -> tuple[Grid, Integral] | None:
        for _ in range(_MAX_MOVES):
            if not all(np.all(np.isfinite(part)) for part in integral):
                return None
            if grid.suffices(integral):
                return grid, integral
            if (better := grid.refitted(integral, sizes)) is None or better == grid:
                return None
            grid, integral = better, self._integrate(point, better)
        return None

    def _integrate(self, point: Point, grid: Grid) -> Integral:
        frame, coordinates = self.problem.frame, self.problem.coordinates
        return jax.device_get(integrate(point, grid.nodes, frame, coordinates, self.panel.stacks))


def _check_suits(model: StateSpaceModel, u: PyTree) -> None:
    """The state must be one float, whose laws are known to be smooth and to sum to one."""
    x = state_like(model, u)
    if trees.num_elements(x) != 1 or not all(map(trees.is_float, jax.tree.leaves(x))):
        raise Unsuitable("the state is not one real number")

    def look(x: PyTree, u: PyTree) -> None:
        for law in (*parts_of(model.initial(u)), *parts_of(model.transition(x, u))):
            if type(law) is not StudentT and gaussian_form(law) is None:
                raise Unsuitable(f"the state has a {type(law).__name__} law, not a Gaussian or a t")

    jax.eval_shape(look, x, u)


def _sizes(problem: FitProblem) -> list[int]:
    constant = moves_are_constant(problem.frame, problem.first_input)
    sizes, pairs = (_SIZES, _PAIRS) if constant else (_CLOSE_SIZES, _FRESH_PAIRS)
    # The smallest grid beats particles at any length that it can hold.
    cheap, largest = np.maximum(np.sqrt(np.divide(pairs, problem.num_steps)), sizes[0])
    first = max(size for size in sizes if size <= cheap)
    return [a for a in sizes if first <= a <= min(largest, _MOST_NODES / problem.num_steps)]


@eqx.filter_jit
def _first_range(model: StateSpaceModel, u: PyTree) -> tuple[Array, Array]:
    keys = jax.random.split(jax.random.key(0), _NUM_DRAWS)
    draws = ravel_pytree(jax.vmap(lambda key: draw(model.initial(u), key))(keys))[0]
    return draws.min(), draws.max()
