"""The log-likelihood of the whole stream to second order, from the past and the window's sums."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._estimators.renewable.expansion import Expansion, Matrix, Spectrum, Vector
from paris_jax._estimators.renewable.scales import Kinds, kind_of
from paris_jax._estimators.renewable.scoring import Tally
from paris_jax._estimators.renewable.window import HALF
from paris_jax._modelling.constraints import Covariance
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.prior import Prior
from paris_jax._numerics.linalg import matmul
from paris_jax._search.evaluation import Space

# Near an edge, as of a variance near zero, a logarithm has next to no information, and Newton's
# step would be huge. This much is added, unless the score points back inside by so many deviations.
DAMPING, _SIGNIFICANT = 0.5, 3.0
# A likelihood is seldom quadratic far along a ridge, as between a network's weights. So between
# replays, a coordinate is held within about so many of the errors that it would have alone.
_ALONG_A_RIDGE = 30.0
# In `Space.sizes`: the longest move that needs no replay.
REACH = 0.45
# A direction with less than this share of its coordinates' own information counts as a ridge.
_ACROSS_A_RIDGE = 0.03
# In nats for each factor of e. An estimate on an edge pays this much, and any other far less.
_PULL = 0.5


class Chart(NamedTuple):
    """The coordinates of a model, and any prior on it, which counts once for each pass."""

    coordinates: Coordinates
    frame: StateSpaceModel
    prior: Prior | None

    @property
    def space(self) -> Space:
        is_log = self.coordinates.is_log(self.frame)
        return Space((False,) * len(is_log), is_log, np.zeros((0, len(is_log))), is_log[:0])

    @property
    def kinds(self) -> Kinds:
        return Kinds(map(kind_of, self.coordinates.constraints(self.frame)))

    def model_at(self, point: Vector) -> StateSpaceModel:
        return self.coordinates.model_at_vector(point, self.frame)

    def log_prior(self, point: Vector) -> tuple[Any, Any, Any]:
        """With its gradient and its curvature."""
        if (prior := self.prior) is None:
            return 0, 0, 0
        at = in_either_mode(lambda point: jnp.asarray(prior(self.model_at(point)), point.dtype))
        return *jax.value_and_grad(at)(point), -jax.hessian(at)(point)


class Summary(NamedTuple):
    """What is known of the stream.

    Attributes:
        earlier_scores: The sum of the past's scores, each where it was scored.
        halves: The sums of the window's two halves, around the `anchor`.
        origin: The user's start.
        ratio: Of the true information to the rough one, in axes where that is the identity.
        noise: The share of the rough information that is Monte Carlo noise, in the same axes.
    """

    past: Expansion
    earlier_scores: Vector
    halves: Tally
    anchor: Vector
    origin: Vector
    ratio: Matrix
    noise: Matrix

    @classmethod
    def empty(cls, chart: Chart, point: Vector) -> "Summary":
        past, identity = Expansion.empty(point, chart.kinds), jnp.eye(len(point), dtype=point.dtype)
        halves = jax.tree.map(lambda a: jnp.stack([a, a]), Tally.zeros(point))
        return cls(past, past.score, halves, point, point, identity, 0 * identity)

    @property
    def num_observed(self) -> Float[Array, ""]:
        return self.past.num_observed + self.halves.num_observed.sum()

    def plus(self, tally: Tally, is_newer: Bool[Array, ""]) -> "Summary":
        def added(both: Array, new: Array) -> Array:
            return both + jnp.stack([~is_newer * new, is_newer * new])

        return self._replace(halves=jax.tree.map(added, self.halves, tally))

    def expansion_of(self, half: Tally) -> Expansion:
        """Around the mean of the points at which it was scored, weighted by their information."""
        own, root = jnp.diag(half.rough), Spectrum.of(half.rough).root
        mean = jnp.where(own > 0, half.lean / own, 0)
        information, noise = (matmul(root, a, root.T) for a in (self.ratio, self.noise))
        score, variance = half.score + half.moved_by(mean).pull, information + noise
        point = self.anchor + mean
        return Expansion(point, score, information, variance, half.num_observed, self.past.kinds)

    def slid(self, outlook: "Outlook", is_kept: Bool[Array, ""]) -> "Summary":
        """With the older half in the past, if it `is_kept`."""
        point = outlook.whole.point
        older, newer = (jax.tree.map(lambda a, k=k: a[k], self.halves) for k in (0, 1))
        halves = newer.moved_by(point - self.anchor), Tally.zeros(point)
        past, scores = jax.tree.map(
            lambda new, old: jnp.where(is_kept, new, old),
            (outlook.next_past, self.earlier_scores + older.score),
            (self.past, self.earlier_scores),
        )
        halves = jax.tree.map(lambda *a: jnp.stack(a), *halves)
        return self._replace(past=past, earlier_scores=scores, halves=halves, anchor=point)


class Outlook(NamedTuple):
    """The summary, as seen from a point. Its figures are in nats.

    Attributes:
        value: The log-likelihood and the log prior, less a constant, if the window was scored here.
        damped: The information, with what keeps a step away from the edges.
        noise: The Monte Carlo covariance of the window's score.
        left: What a Newton step would gain.
        moved: How far the point is from where the window was scored.
        discord: What a half would gain from parameters of its own.
        inverse: The inverse information by which to move without a replay, and `step` that move.
        regression: Newton's step in the unbounded numbers alone, such as a level.
        correction: Newton's step across any ridge, and not along it.
        next_past: The past and the older half.
    """

    whole: Expansion
    value: Float[Array, ""]
    damped: Matrix
    noise: Matrix
    left: Float[Array, ""]
    moved: Float[Array, ""]
    discord: Float[Array, ""]
    inverse: Matrix
    step: Vector
    regression: Vector
    correction: Vector
    next_past: Expansion

    @classmethod
    def of(cls, chart: Chart, summary: Summary, point: Vector, num_passes: Array) -> "Outlook":
        halves = jax.vmap(summary.expansion_of)(summary.halves)
        parts = jax.tree.map(lambda a, b: jnp.concat([a[None], b]), summary.past, halves)
        rises, parts = jax.vmap(lambda part: (part.rise_to(point), part.at(point)))(parts)
        whole, next_past = (
            jax.tree.map(lambda a, n=count: a[:n].sum(0), parts)._replace(point=point)
            for count in (3, 2)
        )
        value, slope, curvature = (
            num_passes.astype(point.dtype) * a for a in chart.log_prior(point)
        )
        pulled, pull = _toward_the_start(chart, summary, whole)
        value += pulled
        whole = whole._replace(
            score=whole.score + slope + pull,
            information=whole.information + curvature,
            variance=whole.variance + curvature,
        )
        value += rises[0] + summary.halves.log_likelihood.sum()

        own = jnp.abs(jnp.diag(whole.information))
        inward = jnp.sign(chart.coordinates.away_from_edges(point, chart.frame)) * whole.score
        damping = DAMPING * chart.space.is_log * (own > 0)
        returns = inward > _SIGNIFICANT * jnp.sqrt(jnp.diag(whole.variance))
        damped, held = whole.information + jnp.diag(damping * ~returns), own / _ALONG_A_RIDGE**2
        is_plain = ~chart.space.is_log & (np.array(chart.kinds) != "persistence")
        caution = (own > 0) / (REACH * chart.space.sizes(point)) ** 2
        # Six Newton steps, side by side so that they are compiled once.
        problems = [
            (damped, whole.score),
            (
                whole.information + jnp.diag(caution + held),
                whole.score - held * (point - summary.anchor),
            ),
            (whole.information * (is_plain & is_plain[:, None]), whole.score),
            (whole.information + jnp.diag(caution + _ACROSS_A_RIDGE * own), whole.score),
            *((parts.variance[k] + jnp.diag(damping + held), parts.score[k]) for k in (1, 2)),
        ]
        matrices, scores = (jnp.stack(a) for a in zip(*problems, strict=True))
        roots = jax.vmap(lambda a: Spectrum.of(a).inverse_root)(matrices)
        along = jnp.sum(roots * scores[..., None], 1)
        nats, steps = jnp.sum(along**2, 1) / 2, jnp.sum(roots * along[:, None], 2)
        ways = point - halves.point
        return cls(
            whole,
            value,
            damped,
            noise=jnp.sum(halves.variance - halves.information, 0),
            left=nats[0],
            moved=jnp.sum(ways[..., None] * halves.information * ways[:, None]) / 2,
            discord=jnp.max(nats[4:]),
            inverse=matmul(roots[1], roots[1].T),
            step=steps[1],
            regression=steps[2],
            correction=steps[3],
            next_past=next_past,
        )


def _toward_the_start(chart: Chart, summary: Summary, whole: Expansion) -> tuple[Array, Vector]:
    """A weak log prior on the log odds, and its gradient. It fades once there is a past.

    Early data would otherwise spend a spare regime on noise, beyond recall. A scale is left free,
    as its start may be in other units.
    """
    is_scale = np.array(
        [
            isinstance(a, Covariance) or kind_of(a) == "positive"
            for a in chart.coordinates.constraints(chart.frame)
        ]
    )
    weights = jnp.diag(summary.past.information + summary.halves.rough.sum(0))
    way = whole.point - summary.origin
    way = jnp.where(chart.space.is_log & ~is_scale & (weights > 0), way, 0)
    strength = _PULL * jnp.minimum(HALF / summary.num_observed, 1)
    return -strength * jnp.sum(jnp.hypot(way, 1) - 1), -strength * way / jnp.hypot(way, 1)
