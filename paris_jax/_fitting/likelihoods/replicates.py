"""What repeated sweeps at one point tell of the likelihood's curvature, and of their own noise."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from paris_jax._fitting.units import Units
from paris_jax._numerics.padding import coarse_length, padded
from paris_jax._search.averaging import NOISE_KEPT
from paris_jax._search.evaluation import Blocks, Evaluation, Rows, outer_product
from paris_jax._sweeping.replicas import Gaps, error_from
from paris_jax._sweeping.status import Status

# The nats that a search charges for an observation that no particle explains. The filter skips it,
# and a model whose epidemic has died out must not profit from that.
IMPOSSIBLE = 40.0
_BORROWED_STEPS = 3


class Sweep(NamedTuple):
    """One pass of a filter: for each step, log p(y | earlier ys), its gradient, and the ESS."""

    log_densities: Float[np.ndarray, " T"]
    status: Status
    increments: Any = None
    ess: Any = None

    @property
    def log_likelihood(self) -> float:
        return float(self.log_densities.sum())


def evaluation_of(units: Units, point: Rows, first: Sweep, second: Sweep) -> Evaluation:
    """The product of two independent sweeps' increments holds no Monte Carlo noise."""
    scores = [units.totals(sweep.increments) for sweep in (first, second)]
    pieces = (np.split(sweep.increments, units.firsts[1:]) for sweep in (first, second))
    pairs = [(a + b, a - b) for a, b in zip(*pieces, strict=True)]
    both, noise = (np.array([a[k].T @ a[k] for a in pairs]) / 4 for k in (0, 1))
    outer = both - noise
    lengths = np.array([len(a) for a, _ in pairs])[:, None, None]
    centred = outer - outer_product(score := np.mean(scores, 0)) / (lengths + 1)
    # A unit's own steps may be too few for a matrix, so it borrows some of an average unit's.
    borrowed = _BORROWED_STEPS * both.sum(0) / lengths.sum() * np.outer(units.own, units.own)
    return Evaluation(
        point,
        penalized([first, second]).mean(),
        score,
        _positive_part(centred, both) + 2 * NOISE_KEPT * noise + borrowed,
        outer,
        noise_of([first, second]) ** 2 / 2,
        outer_product((scores[0] - scores[1]) / 2),
        np.zeros(()),
    )


def _positive_part(blocks: Blocks, like: Blocks) -> Blocks:
    """In the units of the diagonal of `like`."""
    scales = outer_product(np.sqrt(np.diagonal(like, axis1=1, axis2=2)))
    values, vectors = np.linalg.eigh(
        np.nan_to_num(blocks / np.where(scales > 0, scales, 1), posinf=0)
    )
    return scales * ((vectors * values.clip(0)[:, None]) @ vectors.mT)


def log_mean(values: Float[np.ndarray, " sweeps"]) -> float:
    """The estimates of the likelihood are unbiased, so they are averaged before the log."""
    return float(scipy.special.logsumexp(values) - np.log(len(values)))


def penalized(sweeps: Sequence[Sweep]) -> Float[np.ndarray, " sweeps"]:
    """The log-likelihoods, less a charge for each impossible observation."""
    return np.array([a.log_likelihood - IMPOSSIBLE * int(a.status.impossible) for a in sweeps])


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
