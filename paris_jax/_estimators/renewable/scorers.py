"""Where each observation's score comes from: the model's densities, or its M-step.

In an exponential family the score is linear in the statistics s (Louis 1982). Let Λ be the M-step,
J its Jacobian, and S any statistics with Λ(S) = θ. Then

    d = J (s - S)    is EM's direction, and    score = Cov(d)⁻¹ d,

with the covariance taken under the model. S and that covariance come from a short simulation, so no
density is differentiated, and the score is zero at the fixed point of the model's own M-step.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._estimators.m_step import m_step_coordinates, statistics_of, zero_statistics
from paris_jax._estimators.renewable.control_variate import control_variate, has_control_variate
from paris_jax._estimators.renewable.expansion import Vector, inverse_root, outer
from paris_jax._filtering.particles import Belief
from paris_jax._filtering.step import Flag, Step
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel, Statistics
from paris_jax._numerics import linalg, trees
from paris_jax._numerics.keys import seed_from
from paris_jax._smoothing.sums import AdditiveFunctional, Scores
from paris_jax._sweeping.rule import Rule
from paris_jax._sweeping.score import ScoreRule
from paris_jax.distributions._any_law import draw

# Paths in the simulation, and their steps. So many draws give the covariance to a few percent.
_NUM_PATHS, _PATH_STEPS = 64, 128
# Each squares the relative gap between Λ(S) and θ, which starts at about 0.01.
_NUM_PROJECTIONS = 3
# An event that was never drawn leaves a gap of 1 in the log of its probability. Chance leaves less.
_GAP_OF_UNSEEN = 0.5
# In the information of one complete step: a variance's move by a tenth. Beyond it, the curvature of
# Λ outweighs the score of a parameter that the data hardly determine, and drives it ever further.
_LINEAR_WITHIN = 0.005


class Scoring(NamedTuple):
    """A scorer's memory: where it scores, and what it has `prepared` for that.

    `last_row` is the (y, u) of the step before, with NaN for y if that began a series.
    """

    point: PyTree
    prepared: PyTree
    last_row: PyTree


class Scorer(Rule):
    coordinates: Coordinates

    def init(self, step: Step, x: PyTree) -> PyTree:
        """What `prepare` returns, before there are any data."""
        return None

    def prepare(self, old: PyTree, model: StateSpaceModel, belief: Belief, us: Any) -> PyTree:
        """What scoring near `model` needs. `us` takes integers to the inputs of recent steps."""
        return old

    def staleness(self, prepared: PyTree, point: Vector) -> Float[Array, ""] | float:
        """How far the point is from where it was prepared. Past 1, its scores mislead."""
        return 0.0

    def em_step(self, prepared: PyTree, mean_score: Vector) -> Vector | None:
        """To first order, if the scorer knows it."""
        return None

    def update(self, memory: Scoring, step: Step, increment: Scores) -> tuple[Scoring, None]:
        row = as_last_row((step.y, step.u), step.previous is None)
        return memory._replace(last_row=row), None


def as_last_row(row: PyTree, is_first: Flag) -> PyTree:
    return jax.tree.map(lambda y: jnp.where(is_first, jnp.nan, y), row[0]), row[1]


def score_of(step: Step, like: Vector) -> Vector:
    """Zero for a missing observation, and in EM for the first of a series."""
    if step.sums is None:
        return jnp.zeros_like(like)
    return jnp.where(step.observed, ravel_pytree(step.sums.increment.total)[0], 0)


class FromDensities(Scorer, ScoreRule):
    def point(self, memory: Scoring, step: Step) -> PyTree:
        return memory.point

    def functional(self, memory: Scoring, step: Step) -> AdditiveFunctional:
        plain: Any = super().functional(memory, step)
        if memory.last_row is None or step.previous is None or not has_control_variate(step):
            return plain

        def term(x_prev: PyTree, x: PyTree) -> Scores:
            added = control_variate(plain.score, step, memory.last_row, x_prev, x)
            score, squares = plain.term(x_prev, x)
            return Scores(jax.tree.map(jnp.add, score, added), squares)

        return plain._replace(term=term)

    def as_sum(self, gradient: PyTree) -> Scores:
        """With the squares that `Newton` needs, so that either can resume the other's run."""
        return Scores(gradient, jax.tree.map(jnp.square, gradient))


class Linearization(NamedTuple):
    """S; Λ(S); Cov(d)⁻¹; and that times J."""

    statistics: Float[Array, " K"]
    maximum: Vector
    information: Float[Array, "D D"]
    jacobian: Float[Array, "D K"]


class FromStatistics(Scorer):
    """`frozen` is what the user named, which the M-step is told."""

    frozen: Frozen = eqx.field(static=True)

    def init(self, step: Step, x: PyTree) -> Linearization:
        zeros = ravel_pytree(zero_statistics(step.model, x, step.y, step.u))[0]
        none = jnp.zeros_like(self.coordinates.vector_of(step.model))
        return Linearization(zeros, none, jnp.diag(none), jnp.outer(none, zeros))

    def decay(self, memory: Scoring, step: Step) -> Scores:
        return Scores(1, 0)

    def term(self, memory: Scoring, step: Step, x_prev: PyTree, x: PyTree) -> Scores:
        statistics, maximum, information, jacobian = memory.prepared
        term = statistics_of(step.model, x_prev, x, step.y, step.u)
        seen = trees.select(step.observed, term, ravel_pytree(term)[1](statistics))
        if isinstance(term, Statistics):
            seen = seen._replace(transition=term.transition)
        offset = linalg.apply(information, maximum - ravel_pytree(memory.point)[0])
        return Scores(offset + linalg.apply(jacobian, ravel_pytree(seen)[0] - statistics), None)

    def staleness(self, prepared: Linearization, point: Vector) -> Float[Array, ""]:
        way = point - prepared.maximum
        return jnp.sum(way * linalg.apply(prepared.information, way)) / _LINEAR_WITHIN

    def em_step(self, prepared: Linearization, mean_score: Vector) -> Vector:
        root = inverse_root(prepared.information)
        return linalg.matmul(root, linalg.matmul(mean_score, root))

    def prepare(
        self, old: Linearization, model: StateSpaceModel, belief: Belief, us: Any
    ) -> Linearization:
        draws = _simulated_statistics(model, belief, us)
        mean, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf.mean(0), draws))
        excess = jax.vmap(lambda row: ravel_pytree(row)[0])(draws) - mean
        point = self.coordinates.vector_of(model)
        unseen = (mean == 0) & jnp.all(excess == 0, axis=0)

        @in_either_mode
        def maximum(statistics: Array) -> tuple[Array, Array]:
            value = m_step_coordinates(model, unravel(statistics), self.frozen, self.coordinates)
            return value, value

        def project(statistics: Array, _: None) -> tuple[Array, Linearization]:
            """Move S by its regression on d, as far as takes Λ(S) to θ."""
            jacobian, value = jax.jacfwd(maximum, has_aux=True)(statistics)
            directions = linalg.matmul(excess, jacobian.T)
            rates = unseen * _rates_of_rare_events(jacobian, point - value)
            statistics, value = statistics + rates, value + linalg.matmul(jacobian, rates)
            of_unseen = linalg.matmul(jacobian * (unseen * statistics), jacobian.T)
            root = inverse_root(outer(directions) / len(excess) + of_unseen)
            information = linalg.matmul(root, root.T)
            weights = linalg.matmul(directions, linalg.matmul(information, point - value))
            found = Linearization(
                statistics, value, information, linalg.matmul(information, jacobian)
            )
            return statistics + linalg.matmul(weights, excess) / len(excess), found

        _, turns = jax.lax.scan(project, mean, length=_NUM_PROJECTIONS)
        new = jax.tree.map(lambda leaf: leaf[-1], turns)
        return trees.select(trees.all_finite(new), new, old)


def _rates_of_rare_events(jacobian: Float[Array, "D K"], gap: Vector) -> Float[Array, " K"]:
    """If a statistic counts an event that was never drawn, the rate that closes the gap it left.

    Without it, d would seem to have no variance there, and the score would be huge.
    """
    rates = linalg.matmul(gap, jacobian) / jnp.sum(jacobian**2, axis=0)
    return jnp.where(rates * jnp.max(jnp.abs(jacobian), axis=0) > _GAP_OF_UNSEEN, rates, 0)


def _simulated_statistics(model: StateSpaceModel, belief: Belief, us: Any) -> PyTree:
    """Of paths that go on from the filter. Any states and inputs serve, so the key is fixed."""
    first_key, key = jax.random.split(jax.random.key(0))

    def move(x_prev: PyTree, given: tuple) -> tuple[PyTree, PyTree]:
        (state_key, emission_key), u = given[0], us(given[1])
        x = trees.cast_like(draw(model.transition(x_prev, u), state_key), x_prev)
        y = trees.cast(draw(model.emission(x, u), emission_key), belief.ess().dtype)
        return x, statistics_of(model, x_prev, x, y, u)

    shape = _NUM_PATHS, _PATH_STEPS
    numbers = jnp.arange(_NUM_PATHS * _PATH_STEPS, dtype=jnp.int32).reshape(shape)
    starts, given = (
        belief.draw(seed_from(first_key), _NUM_PATHS),
        (jax.random.split(key, (*shape, 2)), numbers),
    )
    paths = jax.vmap(lambda x, given: jax.lax.scan(move, x, given)[1])(starts, given)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), paths)
