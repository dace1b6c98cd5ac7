"""What repeated sweeps at one point tell of the likelihood's curvature, and of their own noise."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._core.padding import coarse_length, padded
from paris_jax._fitting.maximum import Point
from paris_jax._sweeping.replicas import Gaps, error_from
from paris_jax._sweeping.status import Status, lost_steps

# Below this, a correlation matrix of float32 scores is singular.
_RANK_TOLERANCE = 1e-8
# Sweeps agree in a direction if they share more of their increments than so many standard errors of
# chance would give. That limit stays between the two shares: a tenth is too little to use.
_BY_CHANCE, _SHARES = 4.0, (0.1, 0.5)
# A point is worse if it is lower by the first figure in nats, twice the spread of the sweeps, and
# the second times the root of the steps: two sweeps may agree by chance.
_SLACK, _SLACK_A_STEP = 2.0, 0.05
# The nats that a search charges for an observation that no particle explains. The filter skips it,
# and a model whose epidemic has died out must not profit from that.
_IMPOSSIBLE = 40.0


class Sweep(NamedTuple):
    """One pass of a filter: for each step, log p(y | earlier ys), its gradient, and the ESS."""

    log_densities: Float[np.ndarray, " T"]
    status: Status
    increments: Any = None
    ess: Any = None

    @property
    def log_likelihood(self) -> float:
        return float(self.log_densities.sum())

    @property
    def score(self) -> Point:
        return self.increments.sum(axis=0)


class Replicates(NamedTuple):
    """Independent sweeps at one point."""

    point: Point
    sweeps: Sequence[Sweep]

    def is_below(self, other: "Replicates") -> bool:
        """By more than chance. A point that leaves out more steps is lower in any case."""
        if self.lost_steps != other.lost_steps:
            return self.lost_steps > other.lost_steps
        steps = len(other.sweeps[0].log_densities)
        slack = _SLACK + 2 * np.ptp(other.log_likelihoods) + _SLACK_A_STEP * np.sqrt(steps)
        return not self.log_likelihood > other.log_likelihood - slack

    @property
    def log_likelihood(self) -> float:
        return float(self.log_likelihoods.mean())

    @property
    def log_likelihoods(self) -> Float[np.ndarray, " sweeps"]:
        return np.array([sweep.log_likelihood for sweep in self.sweeps])

    @property
    def scores(self) -> Float[np.ndarray, "sweeps D"]:
        return np.array([sweep.score for sweep in self.sweeps])

    @property
    def score(self) -> Point:
        return self.scores.mean(axis=0)

    @property
    def lost_steps(self) -> int:
        return min(int(lost_steps(sweep.status)) for sweep in self.sweeps)

    def axes(self) -> Float[np.ndarray, "D K"]:
        """Directions of about one standard error each, by the outer product of the increments.

        That product includes Monte Carlo noise, which damps the steps where it is large.
        Directions that the score never touches are left out.
        """
        values, directions = self._spectrum()
        kept = values > _RANK_TOLERANCE
        return directions[:, kept] / np.sqrt(values[kept])

    def complement(self, axes: Float[np.ndarray, "D K"]) -> Float[np.ndarray, "D D-K"]:
        """The directions that `axes` leave out, as long as the outer product would have them."""
        values, directions = self._spectrum()
        whole = directions / np.sqrt(np.maximum(values, _RANK_TOLERANCE))
        basis = np.linalg.qr(np.linalg.solve(whole, axes), mode="complete").Q
        return whole @ basis[:, axes.shape[1] :]

    def informed_axes(self) -> Float[np.ndarray, "D K"]:
        """`axes`, less the directions in which independent sweeps do not agree.

        There the increments are all noise: the likelihood is flat.
        """
        axes = self.axes()
        white = np.array([e.increments @ axes for e in self.sweeps])
        count, num_steps = white.shape[:2]
        total = white.sum(axis=0)
        agreement = (total.T @ total - count * np.eye(axes.shape[1])) / (count * (count - 1))
        shares, vectors = np.linalg.eigh(agreement)
        chance = _BY_CHANCE / np.sqrt(num_steps * count * (count - 1) / 2)
        informed = shares > np.clip(chance, *_SHARES)
        return axes @ vectors[:, informed] / np.sqrt(shares[informed])

    def noise(self, axes: Float[np.ndarray, "D K"]) -> float:
        """The nats that one sweep's Monte Carlo error costs a Newton step with these axes."""
        return float(np.sum(np.var(self.scores @ axes, axis=0, ddof=1)) / 2)

    def _spectrum(self) -> tuple[Point, Float[np.ndarray, "D D"]]:
        """The eigenvalues of the increments' correlation, and its axes in the point's units."""
        outer = np.mean([e.increments.T @ e.increments for e in self.sweeps], axis=0)
        scales = np.sqrt(np.where(np.diag(outer) > 0, np.diag(outer), 1))
        values, vectors = np.linalg.eigh(outer / np.outer(scales, scales))
        return values, vectors / scales[:, None]


def log_mean(values: Float[np.ndarray, " sweeps"]) -> float:
    """The estimates of the likelihood are unbiased, so they are averaged before the log."""
    return float(np.logaddexp.reduce(values) - np.log(len(values)))


def penalized(sweeps: Sequence[Sweep]) -> Float[np.ndarray, " sweeps"]:
    """The log-likelihoods, less a charge for each impossible observation."""
    return np.array([a.log_likelihood - _IMPOSSIBLE * int(a.status.impossible) for a in sweeps])


def noise_of(sweeps: Sequence[Sweep]) -> float:
    """The standard deviation of one log-likelihood. Their totals are too few to show it alone."""
    by_steps = np.var([sweep.log_densities for sweep in sweeps], axis=0, ddof=1).sum()
    return float(np.sqrt((by_steps + np.var(penalized(sweeps), ddof=1)) / 2))


def measured(sweeps: Sequence[Sweep]) -> tuple[float, float]:
    """The log-likelihood at their point, and its error."""
    return log_mean(penalized(sweeps)), error_and_status(sweeps)[0]


def error_and_status(sweeps: Sequence[Sweep]) -> tuple[float, Status]:
    """The Monte Carlo error of `log_mean`, and a status that says if the sweeps disagree.

    Their totals are too few to show the variance, so it is also estimated from their steps.
    """
    steps = np.array([sweep.log_densities for sweep in sweeps])
    gaps, count = (steps - np.roll(steps, 1, axis=0)).T, len(steps)
    variance, alarms = jax.device_get(
        _add_gaps(padded(gaps, coarse_length(len(gaps)) or len(gaps), 0))
    )
    variance, alarms = max(variance, np.var(steps.sum(axis=1), ddof=1)), alarms[: len(gaps)]
    # That of the log of a mean of lognormal terms, taken as lognormal itself.
    of_mean = np.logaddexp(variance, np.log(count - 1)) - np.log(count)
    status = min((sweep.status for sweep in sweeps), key=lambda s: not s.ok)
    if alarms.any():
        firsts = [index for index in (status.first_troubled_step, alarms.argmax()) if index >= 0]
        unreliable, first = jnp.int32(alarms.sum()), jnp.int32(min(firsts))
        status = dataclasses.replace(status, unreliable=unreliable, first_troubled_step=first)
    return float(error_from(of_mean)), status


@jax.jit
def _add_gaps(gaps: Float[Array, "T sweeps"]) -> tuple[Float[Array, ""], Bool[Array, " T"]]:
    def add(sums: Gaps, row: Array) -> tuple[Gaps, Array]:
        sums = sums.add(row, share=0.5)
        return sums, sums.alarmed

    sums, alarms = jax.lax.scan(add, Gaps.zeros(gaps[0]), gaps)
    return sums.variance.value, alarms
