"""Whether an estimate has settled, and if not, why not and what to do."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from paris_jax._modelling.constraints import Interval
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves
from paris_jax._sweeping.averaging import Averages

# The first that applies is the one reported.
DOUBTS = {
    "degenerate": "The particles bias the estimate: they are too few for so long a stream, or for "
    "observations so sharp. Pass pj.Exact() if the model allows, or pj.ExtendedKalman() if its "
    "noise is Gaussian; or else a smoother with proposal='automatic' or more particles.",
    "threshold": "A parameter sets a threshold on an input, which no score can move. Name it in "
    "`frozen` and compare some values, or write the switch as a sigmoid.",
    "changed": "The stream changed near step {changed_at:,}, so no one estimate fits all of it. "
    "Pass on_change='restart' for the estimate since then, or call pj.fit from this one for the "
    "maximum over the whole stream.",
    "outlier": "An observation was far off, and the estimate has since forgotten it. Mark it as "
    "missing, or call pj.fit from this estimate.",
    "moving": "The score is not yet zero, so trust neither the estimate nor any standard errors. "
    "Give it more data or `passes`, or call pj.fit from it. If this is plain "
    "online EM, accelerate=True arrives sooner.",
    "noisy": "In some direction the score is nearly all Monte Carlo noise, as with very sharp "
    "observations, or parameters that the data hardly tell apart. Use pj.Exact() or "
    "pj.ExtendedKalman() if the model allows, more particles, or `frozen`.",
    "extrapolated": "The estimate is far from where the early data were scored, as when an outlier "
    "or a stretch of the stream does not follow the model. It may be short of the maximum. Call "
    "pj.fit from it.",
    "unreached": "An observation was so far off that the particles may not have reached the states "
    "behind it, which biases the estimate. Call pj.fit from this one.",
    "troubled": "The status is not ok.",
}
# A log-likelihood with a Monte Carlo variance of v a step is low by n v / 2. That bias moves with
# the parameters, and costs the estimate about 25 n v² nats. This many are too many.
_COST_OF_NOISE, _MOST_BIAS = 25, 10.0
# An outlier of s nats adds s to the score of a log variance. An estimate that has forgotten it
# loses about s² / n nats. This many are too many.
_MOST_FORGOTTEN = 5.0
# In the crash of 1987, a filter of 500 fell 31 to 44 nats below its usual log-likelihood. That cost
# the estimate 8 to 27. The worst day of the S&P 500 since 1999, at 14, cost it a few.
_MOST_SURPRISE = 22.0
# If EM's moves are more than this share noise in some direction, they cannot show a score there.
MOST_NOISE = 0.5
# A variance that falls to zero like 1 / t has an average of 4/3 of itself.
_MOST_LAG = 2.0


def first_doubt(doubts: dict[str, Any]) -> Int[Array, ""]:
    """The index in `DOUBTS` of the first that holds, or -1."""
    holding = jnp.array([doubts.get(name, False) for name in DOUBTS])
    return jnp.where(holding.any(), jnp.argmax(holding), -1)


def is_degenerate(averages: Averages, passes: Array) -> Array:
    count, noise = averages.misfit.num_observed / passes, jnp.maximum(averages.misfit.noise, 0)
    return _COST_OF_NOISE * count * noise**2 > _MOST_BIAS


def is_out_of_reach(averages: Averages) -> Array:
    return averages.misfit.surprise > _MOST_SURPRISE


def has_forgotten_an_outlier(averages: Averages, passes: Array) -> Array:
    return averages.misfit.surprise**2 > _MOST_FORGOTTEN * averages.misfit.num_observed / passes


def lags_far_behind(averaged: StateSpaceModel, last: StateSpaceModel) -> Array:
    """Whether a positive field's average still holds a start that was in other units."""
    pairs = zip(describe_leaves(averaged), jax.tree.leaves(last), strict=True)
    positive = Interval(0, math.inf)
    lags = [
        jnp.any(a.value > _MOST_LAG * b)
        for a, b in pairs
        if a.is_parameter and a.constraint == positive
    ]
    return jnp.any(jnp.array(lags, bool))
