"""Laplace's approximation to the likelihood: a Gaussian integral around the likeliest path x̂.

    log p(ys) ≈ log p(x̂, ys) + n / 2 · log 2π - log det(H) / 2,    H = -∇² log p(x, ys) at x̂

Its score takes the band of H⁻¹ alone, as in TMB (Kristensen and others 2016).
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from paris_jax._fitting.likelihoods.importance import AroundTheMode
from paris_jax._fitting.likelihoods.joint_density import (
    JointDensity,
    SecondOrder,
    constant_path,
    expand,
    inverse_band,
    pull_back,
    terms_of,
)
from paris_jax._fitting.outcome import Point
from paris_jax._fitting.problem import FitProblem, Unsuitable
from paris_jax._modelling.densities import jumps_with_state
from paris_jax._modelling.linearity import prior_of, why_not_gaussian
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._search.evaluation import Evaluation, Rows

# In nats. The determinant changes with the path at first order, so the mode must be precise.
FOUND = 1e-15
# From this gain on, a whole step is safe, and rounding hides what it gains.
QUADRATIC = 1e-6
# From a rate that is too high, a step gains one factor of e.
MAX_STEPS, MAX_HALVINGS = 80, 30
# Where the density is not concave, shares of the precision's diagonal that are added to it.
_DAMPINGS = 0, *10.0 ** np.arange(-4, 7)
# Numbers in the products with the Hessian, past which they crowd the memory.
_MOST_PRODUCTS = 5e6


class Mode(NamedTuple):
    """If the Hessian is a band, `factor` is its Cholesky factor, and gives the approximation."""

    path: Float[np.ndarray, " n"]
    factor: Float[Any, "width n"] = None
    log_likelihood: float = np.nan


def why_no_mode(problem: FitProblem) -> str | None:
    model, u = problem.frame, problem.first_input
    if trees.num_elements(x := state_like(model, u)) ** 2 * problem.num_steps > _MOST_PRODUCTS:
        return "the Hessian of all the states is too large to hold"
    if jumps_with_state(model, x, u):
        return "the model compares the state with a threshold, or rounds it"
    return None


class LaplaceLikelihood(AroundTheMode):
    """The moves must have a density."""

    def __init__(self, problem: FitProblem):
        super().__init__(problem)
        model, u = problem.frame, problem.first_input
        for name, before in (("initial", None), ("transition", state_like(model, u))):
            if reason := why_not_gaussian(name, prior_of(model, u), before):
                raise Unsuitable(reason)
        if reason := why_no_mode(problem):
            raise Unsuitable(reason)
        self.joint = JointDensity.of(problem)
        self.path = np.asarray(constant_path(self.joint, problem.start))

    def evaluate(self, rows: Rows) -> Evaluation:
        with self.problem.progress.sweep():
            mode = self.mode_at(point := rows[0])
        if mode is None:
            return self.failed(rows, "no likeliest path is found")
        # The determinant moves with the point, and with the path as that follows it.
        weights = -np.array(inverse_band(mode.factor))
        weights[0] /= 2
        direct = SecondOrder(np.ones(()), np.zeros_like(mode.path), weights)
        pull = np.asarray(pull_back(self.joint, point, mode.path, direct)[1])
        whole = direct._replace(gradient=_solve(mode.factor, pull))
        if mode.log_likelihood > self.highest:
            self.path = mode.path
        score = np.asarray(pull_back(self.joint, point, mode.path, whole)[0])
        return Evaluation.exact(rows, mode.log_likelihood, score)

    def mode_at(self, point: Point) -> Mode | None:
        """From the path of the best point so far."""
        return find_mode(self.joint, point, self.path)

    def draws(self, point: Point, mode: Mode, rng: np.random.Generator, count: int) -> np.ndarray:
        """From the Gaussian around the mode, less the mode."""
        noise = rng.standard_normal((count, len(mode.path))).T
        return scipy.linalg.lapack.dtbtrs(mode.factor, noise, uplo="L", trans="T")[0].T

    def terms(self, point: Point, paths: np.ndarray) -> np.ndarray:
        return np.asarray(terms_of(self.joint, point, paths))


def find_mode(joint: JointDensity, point: Point, path: np.ndarray) -> Mode | None:
    """By Newton's method."""
    here, last_gain = jax.device_get(expand(joint, point, path)), np.inf
    for _ in range(MAX_STEPS):
        if (factored := _factor(here)) is None:
            return None
        factor, damping = factored
        gain = (step := _solve(factor, here.gradient)) @ here.gradient / 2
        if gain < FOUND or last_gain / 2 < gain < QUADRATIC:
            volume = len(path) * np.log(2 * np.pi) / 2 - np.log(factor[0]).sum()
            return None if damping else Mode(path, factor, float(here.value + volume))
        for length in 0.5 ** np.arange(MAX_HALVINGS):
            there = jax.device_get(expand(joint, point, path + length * step))
            if gain < QUADRATIC or there.value > here.value:
                break
        else:
            return None
        path, here, last_gain = path + length * step, there, gain
    return None


def _factor(here: SecondOrder) -> tuple[np.ndarray, float] | None:
    for damping in _DAMPINGS if all(np.all(np.isfinite(part)) for part in here) else ():
        band = np.array(here.precision)
        band[0] += damping * np.abs(band[0])
        try:
            return scipy.linalg.cholesky_banded(band, lower=True), damping
        except (scipy.linalg.LinAlgError, ValueError):
            continue
    return None


def _solve(factor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return scipy.linalg.cho_solve_banded((factor, True), vector, check_finite=False)
