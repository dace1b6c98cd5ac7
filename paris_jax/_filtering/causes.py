"""Why a step went wrong. A `Status` keeps a bit for each cause that applied."""

import functools
import operator
from typing import Any

import jax.numpy as jnp

from paris_jax._modelling.trial import CAUSES as _OF_INPUTS

_FLOAT64 = (
    "Subtract the level from the data and from the model, or enable float64 with "
    "jax.config.update('jax_enable_x64', True) before you build the model."
)
_DOMAIN = (
    "Look there for overflow, the root or log of a negative number, a negative rate or duration, "
    "or a matrix that is no covariance."
)
_NO_SCORE = "Use pj.fit without a smoother, which needs no score."

# Checkpoints hold these bits by their places, so a new cause goes at the end.
ADVICE = {
    "no_particle": "No particle could explain the observation, so it was treated as missing. If "
    "the data are right there, raise num_particles or widen the emission.",
    "no_state": "No state can explain the observation, so it was treated as missing. If the data "
    "are right there, widen the emission.",
    "bad_state": f"`initial` or `transition` gave a state that is not finite. {_DOMAIN} "
    "So does an equation that is too stiff to solve: hold its fastest part at its equilibrium.",
    "bad_density": f"`emission` gave a density that is not finite. {_DOMAIN}",
    "partly_missing": "The emission has no density for an observation that is partly missing. Its "
    "log_prob must leave out the NaN, as those of pj.distributions do.",
    "gap_in_past": "The model read a missing value in `u.past`. Fill it in with jnp.nan_to_num, "
    "and set reads_missing = True on the class.",
    "bad_sum": "A term of the score, the `statistics` or your own sum was not finite, and was left "
    "out. Look for the root or log of zero, or for the use of a y that is missing.",
    "bad_weights": "The predicted weights do not sum to 1. Give the laws of a finite state all "
    "their values, or let your own Smoother return log weights whose weights sum to 1.",
    "blind_proposal": "One particle took all the weight, as the moves do not look at the "
    "observation. Mark an outlier as missing. For precise observations, pass "
    "proposal='automatic', or define a `proposal` on the model and pass proposal='guided'.",
    "lost_noise": f"The noise of the state or of the data is lost in rounding. {_FLOAT64}",
    "lost_moves": f"The state is so large that rounding spoils its small moves. {_FLOAT64}",
    "diffuse_sums": "The first state's law is so wide that the smoothed sums cancel in rounding. "
    "Narrow it, or enable float64 before you build the model.",
    "moving_threshold": "A parameter moves a threshold on the state, so the score is wrong. "
    f"{_NO_SCORE}",
    "moving_edge": "A parameter moves the support of a law, so the score is wrong. Freeze it (in "
    "pj.log_likelihood, close over it), or use a law whose support is fixed.",
    "chaos": f"The derivatives of the simulator explode, as in a chaotic model. {_NO_SCORE}",
    "jump": "A deterministic part meets a threshold or is rounded, which no score can follow. "
    f"{_NO_SCORE}",
    "long_step": "A step was not finite or left the parameter space, so the last good estimate was "
    "kept. Try a smaller step_size or learning rate, or a longer burn_in.",
    "coarse_grid": "The nodes of the grid are too far apart, or end too soon: raise num_points.",
    "lost_mode": "A mode that the grid had dropped has come back: raise num_points, which keeps "
    "modes that are further behind.",
    "bends": "The model bends too much over the state's spread for a Kalman filter. Leave "
    "`smoother` out, which takes particles.",
    "unwrapped": "An angle jumped by a turn, and was taken for a number. Give it the law "
    "pj.distributions.Wrapped(...).",
    "wide_angle": "An angle is so uncertain that a Kalman filter cannot tell its turn. Narrow the "
    "first law, or leave `smoother` out, which takes particles.",
    "not_linear": "The linear part is not linear at these states: name a smaller one as `linear`.",
    "few_steps": "A Diffusion has too few `steps` for its duration. Leave `steps` out.",
    **_OF_INPUTS,
    "diffuse_particles": "The first state is diffuse in a direction that the first observation "
    "does not show, and no particles can cover that. Use pj.fit or pj.recursive_ml, and leave out "
    "`smoother` and `num_particles`. If the state is stationary, start it with stable roots.",
    "penalised": "The M-step does not maximise the likelihood, so accelerate=True misses its "
    "fixed point. For a penalty, use pj.recursive_ml with `prior=`; to hold a field, name it in "
    "`frozen`; or leave `accelerate` out.",
    "beside_the_signal": "The emission reads more of the state than its `signal`, which is all "
    "that this filter follows. Override `signal` to return the one number that it reads.",
}
_BITS = {name: 2**place for place, name in enumerate(ADVICE)}


def causes(**flags: Any) -> Any:
    """The bits of those that hold."""
    bits = (jnp.int32(_BITS[name]) * flag for name, flag in flags.items() if flag is not False)
    return functools.reduce(operator.or_, bits, 0)


def has_cause(bits: Any, *names: str) -> Any:
    return bits & sum(_BITS[name] for name in names) != 0
