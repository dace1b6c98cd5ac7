"""The record of what went wrong in a run, and what to do about it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from paris_jax._filtering.causes import ADVICE, has_cause
from paris_jax._modelling.custom_rules import WRONG_RULE
from paris_jax._modelling.trial import CAUSES
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import count_up, zero_count
from paris_jax._numerics.arguments import warn
from paris_jax._numerics.meshes import eagerly
from paris_jax._smoothing.backward_law import NO_DENSITY

Count = Int[Array, ""]

_NOT_FINITE = "bad_state", "bad_density", "partly_missing", "gap_in_past", "bad_weights"
# For each count of problems: its causes, and what to say if none of them is known to apply.
_PROBLEMS: dict[str, tuple[tuple[str, ...], str]] = {
    "bad_inputs": (tuple(CAUSES), ""),
    "wrong_derivative": ((), WRONG_RULE),
    "impossible": (("no_particle", "no_state", *_NOT_FINITE), ADVICE["no_state"]),
    "collapsed": (
        ("diffuse_particles", "blind_proposal"),
        "One particle took all the weight. Mark an outlier as missing, or raise num_particles.",
    ),
    "not_finite": ((*_NOT_FINITE, "bad_sum"), ADVICE["bad_state"]),
    "unresolved": (("lost_noise", "lost_moves", "diffuse_sums"), ADVICE["lost_noise"]),
    "unreliable": (
        (),
        "The particles have lost their diversity, so the filter is too noisy to be trusted. Raise "
        "num_particles until this stops.",
    ),
    "moving_support": (("moving_threshold", "moving_edge"), ADVICE["moving_edge"]),
    "rejected_updates": (
        ("long_step", "penalised"),
        "An update was not finite or left the parameter space, so the last good estimate was "
        "kept. Give it a longer burn_in, or for data far from zero, subtract their level.",
    ),
    "bound_violations": (
        (),
        "The transition density exceeded its bound, so the backward draws were made at quadratic "
        "cost. Raise log_transition_bound or your law's max_log_prob, or use "
        "backward=pj.Metropolis().",
    ),
    "no_density": (("chaos", "jump"), f"The transition has no density. {NO_DENSITY}"),
    "bad_indices": (
        (),
        "Your `resampling` function or `backward` kernel gave an index out of range, or that of a "
        "particle without weight, and it was replaced. If it searches a cumulative sum, scale the "
        "points by the last sum, which rounding keeps from being 1.",
    ),
    "poor_approximation": (
        (
            "coarse_grid",
            "lost_mode",
            "unwrapped",
            "wide_angle",
            "bends",
            "not_linear",
            "few_steps",
            "beside_the_signal",
        ),
        "The smoother's approximation did not hold. Leave `smoother` out.",
    ),
}


class StatusWarning(UserWarning):
    """A run finished, but its status is not ok.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", pj.StatusWarning)
    """


class Status(eqx.Module):
    """Counts of steps by what happened in them, over all passes.

    Attributes:
        steps: Observations seen.
        missing: Observations that were wholly NaN. Not a problem unless all are.
        repeats: Observations equal to the one before. Not a problem unless an estimator saw
            nothing else.
        fallbacks: Backward draws that reached the cap on trials. Not a problem: they are exact.
        impossible: Observations that no particle explained. They are treated as missing.
        collapsed: Steps in which one particle took over 99.99% of the weight.
        not_finite: Steps in which a state, density or statistic was NaN or infinite.
        unresolved: Steps in which rounding hid the noise of the state or the data, or small moves.
        unreliable: Steps in which independent filters disagreed; or all of an estimator's, if its
            weights were as uneven as that.
        moving_support: Passes whose score is wrong, as a parameter moves a support or a threshold.
        rejected_updates: Updates that were not finite or left the parameter space.
        bound_violations: Steps in which the transition density exceeded its bound.
        no_density: Steps in which the transition had no density.
        bad_indices: Steps in which your own resampling or kernel chose no particle with weight.
        poor_approximation: Steps in which a grid was too coarse, a law too far from linear, or a
            diffusion's steps too few.
        bad_inputs: Steps with an input that was missing, overflowed, was spoilt by rounding or
            gave an index out of range.
        wrong_derivative: Sweeps that rest on a custom rule which is no derivative.
        causes: Bits that tell `message` which causes applied. Not part of the API.
        first_troubled_step: The index of the first of those problem steps, or -1. Prefer
            `first_problem`, which also judges the series as a whole.

    Example:
        >>> status = pj.filter(key, model, [0.3, None, -1.2]).status
        >>> bool(status.ok), int(status.missing)
        (True, 1)
    """

    steps: Count
    missing: Count
    repeats: Count
    fallbacks: Count
    impossible: Count
    collapsed: Count
    not_finite: Count
    unresolved: Count
    unreliable: Count
    moving_support: Count
    rejected_updates: Count
    bound_violations: Count
    no_density: Count
    bad_indices: Count
    poor_approximation: Count
    bad_inputs: Count
    wrong_derivative: Count
    causes: Count
    first_troubled_step: Count

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run met no problem."""
        return self.first_problem < 0

    @property
    @jax.jit  # or outside `jit`, each operation would be compiled apart
    def first_problem(self) -> Count:
        """The index in the series of the first problem, or -1."""
        uninformative = (self.missing == self.steps) | self._constant
        first = self.first_troubled_step
        return jnp.where((first < 0) & uninformative, 0, first)

    @property
    def message(self) -> str:
        """What happened and what to try. Not available inside `jit`."""
        if np.all(self.ok):
            return "ok"
        lines = [
            f"{name} ({np.sum(getattr(self, name)):,} steps): {_advice(self, name)}"
            for name in _PROBLEMS
            if np.any(getattr(self, name))
        ]
        if np.any(self.missing == self.steps):
            lines.append("missing: Every observation is missing. Check how the data were read.")
        if np.any(self._constant):
            lines.append("repeats: The series is constant, so it determines no variance.")
        first = np.asarray(self.first_problem)[~np.asarray(self.ok)].min()
        return "\n".join([*lines, f"The first problem is at index {first}."])

    @property
    def _constant(self) -> Bool[Array, ""]:
        observed = self.steps - self.missing - self.impossible
        return (self.repeats > 0) & (self.repeats == observed - 1)


def _advice(status: Status, problem: str) -> str:
    names, otherwise = _PROBLEMS[problem]
    found = (ADVICE[name] for name in names if np.any(has_cause(np.asarray(status.causes), name)))
    return " ".join(found) or otherwise


def clean_status() -> Status:
    counts = [zero_count() for _ in dataclasses.fields(Status)[:-1]]
    return Status(*counts, jnp.int32(-1))  # type: ignore[call-arg]


def record(status: Status, index: Count, causes: Any = 0, **events: ArrayLike) -> Status:
    """Add the events of the step at `index` to their counts, and keep the bits of their causes."""
    troubled = ~trees.everywhere(jnp.logical_not, [events[c] for c in _PROBLEMS if c in events])
    first = status.first_troubled_step
    first = jnp.where((first < 0) & troubled, index, first)
    counts = {cause: count_up(getattr(status, cause), by) for cause, by in events.items()}
    return dataclasses.replace(
        status, **counts, causes=status.causes | causes, first_troubled_step=first
    )


def lost_steps(status: Status) -> Count:
    """Steps left out of the sums, which a worse model must not profit from."""
    return status.impossible + status.not_finite + status.no_density


def require_density(status: Status) -> None:
    if np.all(np.asarray(status.no_density) >= np.maximum(np.asarray(status.steps) // 2, 1)):
        raise ValueError(_advice(status, "no_density"))


def is_void(status: Status) -> Bool[Array, ""]:
    """Whether the run as a whole is wrong, and not only some steps of it."""
    is_lost = has_cause(status.causes, "lost_moves", "diffuse_particles", "penalised")
    is_rounded = status.unresolved > status.steps // 4
    return is_lost | is_rounded | (status.bad_inputs > 0) | (status.wrong_derivative > 0)


def report(status: Status, result: Any = None) -> None:
    """Tell the user of a status that is not ok. Inside `jit` they must read it themselves."""
    if trees.is_traced(status):
        return
    require_density(status)
    with eagerly():
        if np.all(status.ok):
            return
        if np.all(is_void(status)):
            error = ValueError(status.message)
            error.result = result  # type: ignore[attr-defined]
            raise error
        warn(status.message, StatusWarning)
