"""Laplace's approximation to the likelihood: a Gaussian integral around the likeliest path."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import linalg

from paris_jax._core import trees
from paris_jax._fitting.smooth.objective import Approximate, Value
from paris_jax._fitting.smooth.path import (
    Expansion,
    Path,
    expand,
    inverse_band,
    pull_back,
    resting_path,
)
from paris_jax._fitting.task import Point, Task
from paris_jax._modelling.densities import jumps_with_state, lacks_density
from paris_jax._modelling.linearity import prior_of, why_not_gaussian
from paris_jax._modelling.probe import state_like

# In nats. The determinant feels the path at first order, so Newton's method goes on to rounding.
_FOUND = 1e-15
# From this gain on, a whole step is safe, and rounding hides what it gains.
_QUADRATIC = 1e-6
# From a rate that is too high, a step gains one factor of e.
_MAX_STEPS, _MAX_HALVINGS = 80, 30
# Where the density is not concave, shares of the precision's diagonal that are added to it.
_DAMPINGS = 0, *10.0 ** np.arange(-4, 7)
# Numbers in the products with the Hessian, past which they crowd the memory.
_MOST_PRODUCTS = 5e6


class Mode(NamedTuple):
    """`factor` is the Cholesky factor of the precision, and `height` the approximation."""

    path: Float[np.ndarray, " n"]
    factor: Float[np.ndarray, "width n"]
    height: float


def suits_laplace(task: Task) -> bool:
    """The states must be Gaussian given the last, with a density, and meet no threshold."""
    model, u = task.frame, task.first_input
    x = state_like(model, u)
    return not (
        any(why_not_gaussian("", prior_of(model, u), before) for before in (None, x))
        or trees.num_elements(x) ** 2 * task.num_steps > _MOST_PRODUCTS
        or lacks_density(model, u, scored=True)
        or jumps_with_state(model, x, u)
    )


class Laplace(Approximate):
    method = "Laplace's method and importance sampling"

    def __init__(self, task: Task, start: Point):
        super().__init__(task)
        self.joint = Path.of(task)
        self.path = np.asarray(resting_path(self.joint, start))

    def evaluate(self, point: Point, afar: bool) -> Value:
        if (mode := self.mode_at(point)) is None:
            return self.failed(point, afar)
        # The determinant moves with the point, and with the path as that follows it.
        weights = -np.array(inverse_band(mode.factor))
        weights[0] /= 2
        direct = Expansion(np.ones(()), np.zeros_like(mode.path), weights)
        pull = np.asarray(pull_back(self.joint, point, mode.path, direct)[1])
        whole = direct._replace(slope=_solve(mode.factor, pull))
        if mode.height > self.highest:
            self.path = mode.path
        return Value(
            point, mode.height, np.asarray(pull_back(self.joint, point, mode.path, whole)[0])
        )

    def mode_at(self, point: Point) -> Mode | None:
        """By Newton's method, from the path of the best point so far."""
        path, here, last_gain = self.path, self._expand(point, self.path), np.inf
        for _ in range(_MAX_STEPS):
            if (factored := _factor(here)) is None:
                return None
            factor, damping = factored
            gain = (step := _solve(factor, here.slope)) @ here.slope / 2
            if gain < _FOUND or last_gain / 2 < gain < _QUADRATIC:
                volume = len(path) * np.log(2 * np.pi) / 2 - np.log(factor[0]).sum()
                return None if damping else Mode(path, factor, float(here.height + volume))
            for length in 0.5 ** np.arange(_MAX_HALVINGS):
                there = self._expand(point, path + length * step)
                if gain < _QUADRATIC or there.height > here.height:
                    break
            else:
                return None
            path, here, last_gain = path + length * step, there, gain
        return None

    def _expand(self, point: Point, path: np.ndarray) -> Expansion:
        return jax.device_get(expand(self.joint, point, path))


def _factor(here: Expansion) -> tuple[np.ndarray, float] | None:
    for damping in _DAMPINGS if all(np.all(np.isfinite(part)) for part in here) else ():
        band = np.array(here.precision)
        band[0] += damping * np.abs(band[0])
        try:
            return linalg.cholesky_banded(band, lower=True), damping
        except (linalg.LinAlgError, ValueError):
            continue
    return None


def _solve(factor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return linalg.cho_solve_banded((factor, True), vector, check_finite=False)
