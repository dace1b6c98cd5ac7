"""The likelihood by quadrature, on a grid that follows the search."""

import equinox as eqx
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from paris_jax._core import trees
from paris_jax._fitting.panel import Panel
from paris_jax._fitting.smooth.grid import Grid
from paris_jax._fitting.smooth.objective import Approximate, Value
from paris_jax._fitting.smooth.trapezoid import Reading, integrate, moves_are_constant
from paris_jax._fitting.task import Point, Task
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


def suits_quadrature(task: Task) -> bool:
    """The state must be one float, whose laws are known to be smooth and to sum to one."""
    model, u = task.frame, task.first_input
    verdicts: list[bool] = []
    x = state_like(model, u)
    if trees.num_elements(x) != 1 or not all(map(trees.is_float, jax.tree.leaves(x))):
        return False

    def look(x: PyTree, u: PyTree) -> None:
        parts = *parts_of(model.initial(u)), *parts_of(model.transition(x, u))
        verdicts.extend(type(law) is StudentT or gaussian_form(law) is not None for law in parts)

    jax.eval_shape(look, x, u)
    return all(verdicts) and bool(_sizes(task))


class Quadrature(Approximate):
    def __init__(self, task: Task, model: StateSpaceModel):
        """The first grid covers the first state of `model`."""
        super().__init__(task)
        self.panel, self.sizes = Panel(task.data, _FREE_PADDING), _sizes(task)
        low, high = map(float, _first_range(model, task.first_input))
        self.grid = Grid(low, high, self.sizes[0]).stretched(_FIRST_STRETCH)

    @property
    def method(self) -> str:
        return f"quadrature on {self.grid.size} points"

    def evaluate(self, point: Point, afar: bool) -> Value:
        reading = self._read(point, self.grid)
        if (
            not afar
            and self.highest > -np.inf
            and not reading.height > self.highest - _CLEARLY_LOWER
        ):
            return Value(point, float(reading.height), reading.slope)
        # A mere try is not worth compiling another size.
        found = self._place(point, self.grid, reading, [self.grid.size] if afar else self.sizes)
        if found is None:
            return self.failed(point, afar)
        grid, reading = found
        if reading.height > self.highest:
            self.grid = self._thinned(grid, reading)
        return Value(point, float(reading.height), reading.slope)

    def confirms(self, top: Value) -> bool:
        """Whether other grids agree. A wide one may find states that this one never saw."""
        coarser, wide = self.grid.stretched(_COARSER), self.grid.stretched(_WIDER)
        anew = self._place(top.point, wide, self._read(top.point, wide), self.sizes)
        heights = self._read(top.point, coarser).height, anew[1].height if anew else top.height
        return bool(np.all(np.abs(np.subtract(heights, top.height)) < _AGREEMENT))

    def _thinned(self, grid: Grid, reading: Reading) -> Grid:
        """With half the nodes or fewer, if those will do. Near the top, it stays as it is."""
        if grid.size < 2 * self.sizes[0] or reading.height < self.highest + _AGREEMENT:
            return grid
        fewer = grid.refitted(reading, [size for size in self.sizes if 2 * size <= grid.size])
        return fewer or grid

    def _place(
        self, point: Point, grid: Grid, reading: Reading, sizes: list[int]
    ) -> tuple[Grid, Reading] | None:
        for _ in range(_MAX_MOVES):
            if not all(np.all(np.isfinite(part)) for part in reading):
                return None
            if grid.suffices(reading):
                return grid, reading
            if (better := grid.refitted(reading, sizes)) is None or better == grid:
                return None
            grid, reading = better, self._read(point, better)
        return None

    def _read(self, point: Point, grid: Grid) -> Reading:
        task = self.task
        return jax.device_get(
            integrate(point, grid.nodes, task.frame, task.coordinates, self.panel.stacks)
        )


def _sizes(task: Task) -> list[int]:
    constant = moves_are_constant(task.frame, task.first_input)
    sizes, pairs = (_SIZES, _PAIRS) if constant else (_CLOSE_SIZES, _FRESH_PAIRS)
    # The smallest grid beats particles at any length that it can hold.
    cheap, largest = np.maximum(np.sqrt(np.divide(pairs, task.num_steps)), sizes[0])
    first = max(size for size in sizes if size <= cheap)
    return [size for size in sizes if first <= size <= min(largest, _MOST_NODES / task.num_steps)]


@eqx.filter_jit
def _first_range(model: StateSpaceModel, u: PyTree) -> tuple[Array, Array]:
    keys = jax.random.split(jax.random.key(0), _NUM_DRAWS)
    draws = ravel_pytree(jax.vmap(lambda key: draw(model.initial(u), key))(keys))[0]
    return draws.min(), draws.max()
