"""From a table of scores to Newton's step, kept within a trust region and off the ranges' edges."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._estimators.renewable.expansion import (
    Expansion,
    Matrix,
    Table,
    Vector,
    corrected,
    inverse_root,
    outer,
)
from paris_jax._estimators.renewable.scales import Kinds, kind_of
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import is_valid
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics.linalg import matmul

# Near an edge, as of a variance near zero, a logarithm has next to no information, and Newton's
# step would be huge. This much is added, unless the score points back inside by so many deviations.
_DAMPING, _SIGNIFICANT = 1.0, 3.0
# With fewer observations a parameter than this, their outer product is too near singular.
_ENOUGH_EACH = 4
# An observation that is z standard deviations off gives a log variance a score and a curvature of
# about z² / 2 each. Past this size, the score's square is no guide to the curvature.
_LARGEST_ORDINARY_SCORE = 4.0
# A logarithm with less information than this is at an edge, where its correlations mean nothing.
_AT_AN_EDGE = 0.1
# This share of the scores' noise counts as information, lest steps wander along a flat direction.
_NOISE_KEPT = 0.15
# The trust region: the longest move of a logarithm.
REACH = 1.5


class Space(NamedTuple):
    """The coordinates of a model. Those marked `stationary` must stay inside (-1, 1)."""

    coordinates: Coordinates
    frame: StateSpaceModel
    stationary: Any = False

    @property
    def is_log(self) -> Bool[np.ndarray, " D"]:
        return self.coordinates.is_log(self.frame)

    @property
    def kinds(self) -> Kinds:
        return Kinds(map(kind_of, self.coordinates.constraints(self.frame)))

    def is_valid(self, point: Vector) -> Bool[Array, ""]:
        return is_valid(self.model_at(point), self.coordinates.frozen) & ~self.explodes(point)

    def explodes(self, point: Vector) -> Bool[Array, ""]:
        return jnp.any(self.stationary & (jnp.abs(point) >= 1))

    def model_at(self, point: Vector) -> StateSpaceModel:
        return self.coordinates.model_at_vector(point, self.frame)

    def expansion(
        self, point: Vector, scores: Table, count: Array, ratio: Matrix, deterministic: bool
    ) -> Expansion:
        """With particles, the score's variance is the outer product, which includes their noise."""
        information = corrected(product := self.product(scores), ratio)
        if not deterministic:
            information += _NOISE_KEPT * (product - information)
        variance = information if deterministic else product
        return Expansion(point, scores.sum(0), information, variance, count, self.kinds)

    def tempered(self, scores: Table) -> Table:
        """The rows, with outliers shrunk so that their outer product is about their curvature."""
        sizes = jnp.max(jnp.abs(scores) * self.is_log, axis=1, keepdims=True)
        return scores / jnp.sqrt(jnp.maximum(sizes / _LARGEST_ORDINARY_SCORE, 1))

    def product(self, scores: Table) -> Matrix:
        """The outer product of the scores, which estimates the information."""
        product = outer(self.tempered(scores))
        return self.inside(product, product, jnp.diag(jnp.diag(product)))

    def inside(self, product: Matrix, matrix: Matrix, otherwise: Matrix) -> Matrix:
        """`matrix`, but `otherwise` in the rows and columns of what is at an edge."""
        at_edge = self.is_log & (jnp.diag(product) < _AT_AN_EDGE)
        return jnp.where(at_edge | at_edge[:, None], otherwise, matrix)

    def inverse(self, whole: Expansion, ridge: Any = 0, edge_aware: bool = False) -> Matrix:
        """Of the damped information. It is zero for a parameter that no observation has touched."""
        own, damped = jnp.diag(whole.information), jnp.asarray(self.is_log)
        if edge_aware:
            inward = jnp.sign(self.coordinates.away_from_edges(whole.point, self.frame))
            damped &= inward * whole.score <= _SIGNIFICANT * jnp.sqrt(jnp.diag(whole.variance))
        ridge = jnp.maximum(1 - whole.num_observed / (_ENOUGH_EACH * len(own)), ridge)
        added = ridge * own + _DAMPING * (damped & (own > 0))
        root = inverse_root(whole.information + jnp.diag(added))
        return matmul(root, root.T)

    def newton(self, whole: Expansion, ridge: Any = 0) -> tuple[Vector, Float[Array, ""]]:
        """The step, and the nats that it should gain."""

        def attempt(information: Matrix, _: None) -> tuple[Matrix, Vector]:
            inverse = self.inverse(whole._replace(information=information), ridge, edge_aware=True)
            step = matmul(inverse, whole.score)
            # Each logarithm that would leave the trust region is damped, so that the others go on.
            excess = jnp.abs(step) * self.is_log / REACH - 1
            added = jnp.where(excess > 0, excess / jnp.diag(inverse), 0)
            return information + jnp.diag(added), step

        step = jax.lax.scan(attempt, whole.information, length=2)[1][-1]
        return step, jnp.sum(step * whole.score) / 2

    def back_to(self, origin: Vector, whole: Expansion) -> Vector:
        """The step to `origin` in the logarithms that have little information, and in no others."""
        pull = _DAMPING * self.is_log * (origin - whole.point)
        return matmul(self.inverse(whole._replace(num_observed=jnp.array(jnp.inf))), pull)

    def size(self, step: Vector) -> Float[Array, ""]:
        """As a share of the trust region."""
        return jnp.max(jnp.abs(step) * self.is_log) / REACH
