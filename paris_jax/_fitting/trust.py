"""How far the log-likelihood of a fit can be trusted."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._sweeping.audit import Tally, error_from
from paris_jax._sweeping.status import Status


def judge(evaluations: Sequence[Any]) -> tuple[float, Status]:
    """The error of the log of the mean likelihood of sweeps at one point, and their status.

    The sweeps serve as each other's rivals. Their totals alone are too few to show the variance.
    """
    steps = np.array([evaluation.log_densities for evaluation in evaluations])
    variance, alarms = jax.device_get(_tally((steps - np.roll(steps, 1, axis=0)).T))
    variance, count = max(variance, np.var(steps.sum(axis=1), ddof=1)), len(steps)
    # That of the log of a mean of lognormal terms, taken as lognormal itself.
    of_mean = np.logaddexp(variance, np.log(count - 1)) - np.log(count)
    status = min((evaluation.status for evaluation in evaluations), key=lambda s: not s.ok)
    if alarms.any():
        firsts = [index for index in (status.first_troubled_step, alarms.argmax()) if index >= 0]
        status = dataclasses.replace(
            status, unreliable=jnp.int32(alarms.sum()), first_troubled_step=jnp.int32(min(firsts))
        )
    return float(error_from(of_mean)), status


@jax.jit
def _tally(leads: Float[Array, "T sweeps"]) -> tuple[Float[Array, ""], Bool[Array, " T"]]:
    def add(tally: Tally, row: Array) -> tuple[Tally, Array]:
        tally = tally.add(row, share=0.5)
        return tally, tally.alarmed

    tally, alarms = jax.lax.scan(add, Tally.blank(leads[0]), leads)
    return tally.variance.value, alarms
