"""Laplace's method by iterated Kalman smoothing (Durbin and Koopman 1997).

It needs no density of the moves, so it serves trends and seasonals with a deterministic part. For a
Gaussian emission it is exact, and the fastest way through many series of few states.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from paris_jax._exact.exact import Exact
from paris_jax._fitting.likelihoods.filtered import FilterLikelihood
from paris_jax._fitting.likelihoods.importance import AroundTheMode
from paris_jax._fitting.likelihoods.information_filter import NearPath
from paris_jax._fitting.likelihoods.joint_density import JointDensity, constant_path, terms_of
from paris_jax._fitting.likelihoods.laplace import (
    FOUND,
    MAX_HALVINGS,
    MAX_STEPS,
    QUADRATIC,
    Mode,
    why_no_mode,
)
from paris_jax._fitting.outcome import Outcome, Point
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._lowering.device import compiled
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import prior_of, why_not_gaussian, why_not_linear
from paris_jax._modelling.probe import state_like
from paris_jax._search.evaluation import Evaluation, Rows

Path = Float[np.ndarray, " n"]

# In nats: how near two exact filters must be.
_AGREEMENT = 1e-4


def why_moves_are_not_linear(model: StateSpaceModel, u: PyTree) -> str | None:
    law_of, x = prior_of(model, u), state_like(model, u)
    return why_not_gaussian("initial", law_of, None) or why_not_linear("transition", law_of, x)


class KalmanLaplaceLikelihood(AroundTheMode):
    def __init__(self, problem: FitProblem, is_exact: bool = False):
        super().__init__(problem)
        model, u = problem.frame, problem.first_input
        if reason := why_moves_are_not_linear(model, u) or why_no_mode(problem):
            raise Unsuitable(reason)
        self.joint, self.is_exact = JointDensity.of(problem), is_exact
        self.path = np.asarray(constant_path(self.joint, problem.start))

    def describe(self) -> str:
        return "exact likelihood" if self.is_exact else super().describe()

    def checked(self, found: Outcome) -> Outcome:
        """The information filter fails where a reading has no noise, so Kalman's must agree."""
        if not self.is_exact:
            return super().checked(found)
        point = found.maximum.at.point
        value, status = FilterLikelihood(self.problem, Exact()).status_at(point)
        agrees = abs(value + self.problem.log_prior(point) - found.value) < _AGREEMENT
        objection = None if agrees else "the information filter loses digits"
        return found._replace(status=status, smoother=Exact(), objection=objection)

    def evaluate(self, rows: Rows) -> Evaluation:
        with self.problem.progress.sweep():
            # An exact expansion holds at any path, and keeps the most digits near the mode.
            point = rows[0]
            mode = Mode(self.path) if self.is_exact else self.mode_at(point)
        if mode is None:
            return self.failed(rows, "no likeliest path is found")
        (value, path), score = jax.device_get(
            _with_score(self.joint, point, mode.path, self.is_exact)
        )
        if self.highest < value < np.inf:
            self.path = path
        return Evaluation.exact(rows, value, score)

    def mode_at(self, point: Point) -> Mode | None:
        return find_mode(self.joint, point, self.path)

    def draws(self, point: Point, mode: Mode, rng: np.random.Generator, count: int) -> np.ndarray:
        normals = rng.standard_normal((count, 2, len(mode.path)))
        return np.asarray(_draws(self.joint, point, mode.path, normals))

    def terms(self, point: Point, paths: np.ndarray) -> np.ndarray:
        """The moves are quadratic, and so leave no weight."""
        return np.asarray(terms_of(self.joint, point, paths, with_moves=False))


def find_mode(joint: JointDensity, point: Point, path: Path) -> Mode | None:
    """By Newton's method, whose steps are halved until they rise.

    Once a whole step is taken, the path is a possible one, with the log density
    -Σ pullᵀ Q pull / 2 under the moves. Until then, a step must only not overshoot.
    """
    pulls, last_gain = None, np.inf
    for _ in range(MAX_STEPS):
        near, (_, shifts, aim) = jax.device_get(_newton_step(joint, point, path))
        noise, turns = near.moves.noise, 0 * aim if pulls is None else aim - pulls
        gain = _squares(near.precisions, shifts) + _squares(noise, turns)
        if pulls is not None and (abs(gain) < FOUND or last_gain / 2 < gain < QUADRATIC):
            return Mode(path)
        least = near.fits.sum() - _squares(noise, aim - turns)
        if pulls is None:
            least += min(np.sum(near.gradients * shifts), 0) - 2 * abs(gain)
        for length in 0.5 ** np.arange(MAX_HALVINGS):
            there, pulled = path + length * shifts.ravel(), aim - (1 - length) * turns
            value = np.asarray(
                terms_of(joint, point, there[None], with_moves=False)
            ).sum() - _squares(noise, pulled)
            if value > least or abs(gain) < QUADRATIC:
                break
        else:
            return None
        last_gain = np.inf if pulls is None else gain
        path, pulls = there, None if pulls is None and length < 1 else pulled
    return None


def _squares(matrices: np.ndarray, rows: np.ndarray) -> float:
    return float(np.einsum("ti,tij,tj->", rows, matrices, rows)) / 2


@compiled
def _newton_step(joint: JointDensity, point: Any, path: Any) -> tuple[NearPath, Any]:
    return (near := NearPath.near(joint, point, path)), near.smoothed()


@compiled
def _with_score(joint: JointDensity, point: Any, path: Any, is_exact: bool) -> tuple[tuple, Array]:
    """A Newton step from the mode goes nowhere, but has the mode's derivative in the point."""

    def value(point: Array) -> tuple[Array, Array]:
        found = NearPath.near(joint, point, path).smoothed()
        mode = path + found.shifts.ravel()
        return (found if is_exact else NearPath.near(joint, point, mode).smoothed())[0], mode

    return jax.value_and_grad(value, has_aux=True)(point)


@compiled
def _draws(joint: JointDensity, point: Any, path: Any, normals: Any) -> Float[Array, "count n"]:
    near = NearPath.near(joint, point, path)
    each = jax.vmap(near.centred_draw)(normals.reshape(len(normals), 2, *near.gradients.shape))
    return each.reshape(len(normals), -1)
