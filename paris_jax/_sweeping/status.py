"""The record of what went wrong in a run, and what to do about it."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from paris_jax._core import trees
from paris_jax._core.accumulators import count_up, zero_count
from paris_jax._core.arguments import warn
from paris_jax._core.meshes import eagerly
from paris_jax._smoothing.backward_law import NO_DENSITY

Count = Int[Array, ""]

_ADVICE = {
    "impossible": "No state could explain the observation, so it was treated as missing. Check "
    "the data there, raise num_particles, or widen the emission. If it is partly missing, the "
    "emission's log_prob must leave out the NaN, as those of pj.distributions do. A "
    "state or density that is NaN ends here too, as after a negative rate or duration, or when a "
    "missing value in `u.past` is not filled in.",
    "collapsed": "One particle took all the weight. Look for an outlier or a start on the wrong "
    "scale, or raise num_particles. For precise observations, pass proposal='automatic'; or, if "
    "the transition is not Gaussian, define a `proposal` on the model and pass proposal='guided'.",
    "not_finite": "A state, a density or a statistic was not finite, and was left out. Check the "
    "inputs, and the model's methods for overflow or the root or log of a negative number, "
    "a negative rate or duration, a covariance that is none, or a missing value in `u.past`. A "
    "law of your own must fill in missing coordinates before it takes their density. For "
    "counts past 2.1e9, use Poisson(rate, dtype=float). Your own Rule must leave out a y that is "
    "not `step.observed`, and your own Smoother must give log weights, whose weights sum to 1.",
    "unresolved": "The noise of the state or of the data is lost in rounding at their level. "
    "Subtract the level from the data and from the model, or enable float64 with "
    "jax.config.update('jax_enable_x64', True) before you build the model.",
    "unreliable": "The filter is too noisy for its log-likelihood, states or estimate to be "
    "trusted. The particles have lost their diversity, as when states hardly move or have many "
    "dimensions, or the model is far from the data. Raise num_particles until this stops; pass "
    "proposal='automatic' for sharp observations; or make an effect that hardly moves a parameter "
    "instead of a state.",
    "moving_support": "The support of a law, or a threshold on the state, depends on the "
    "parameters, so the score is wrong. Freeze those parameters (in pj.log_likelihood, close over "
    "them), or use a law whose support is fixed. For a threshold, use a steep sigmoid, or pj.fit.",
    "rejected_updates": "The update was not finite or left the parameter space, so the last good "
    "estimate was kept. Try a longer burn_in, a smaller step_size or learning rate, or "
    "freezing a field that the data do not determine. For EM on data far from zero, subtract "
    "their level or enable float64.",
    "bound_violations": "The transition density exceeded its bound, so the backward draws were "
    "made at quadratic cost. Raise log_transition_bound or your law's max_log_prob, or use "
    "backward=pj.Metropolis().",
    "no_density": f"The transition had no density. {NO_DENSITY}",
    "bad_indices": "Your `resampling` function or `backward` kernel gave an index out of range, or "
    "that of a particle without weight, and it was replaced. If it searches a cumulative sum, "
    "scale the points by the last sum, which rounding keeps from being 1.",
    "poor_approximation": "The smoother's approximation did not hold. For Grid, raise num_points. "
    "For ExtendedKalman or UnscentedKalman, the model bends too much over the state's spread: use "
    "pj.PaRIS(), or pj.Grid() for a state of one number. For RaoBlackwellised, the linear part is "
    "not linear at these states: name a smaller one as `linear`.",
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
        unresolved: Steps in which the noise of the state or the data spanned under eight floats.
        unreliable: Steps in which independent filters disagreed; or all of an estimator's, if its
            weights were as uneven as that.
        moving_support: Passes whose score is wrong, as a parameter moves a support or a threshold.
        rejected_updates: Updates that were not finite or left the parameter space.
        bound_violations: Steps in which the transition density exceeded its bound.
        no_density: Steps in which the transition had no density.
        bad_indices: Steps in which your own resampling or kernel chose no particle with weight.
        poor_approximation: Steps in which a grid was too coarse, or a law too far from linear.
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
    first_troubled_step: Count

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run met no problem."""
        return self.first_problem < 0

    @property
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
            f"{cause} ({np.sum(getattr(self, cause)):,} steps): {advice}"
            for cause, advice in _ADVICE.items()
            if np.any(getattr(self, cause))
        ]
        if np.any(self.missing == self.steps):
            lines.append("missing: Every observation is missing. Check how the data were read.")
        if np.any(self._constant):
            lines.append("repeats: The series is constant, so it determines no variance.")
        first = np.asarray(self.first_problem)[~np.asarray(self.ok)].min()
        return "\n".join([f"The first problem is at index {first}.", *lines])

    @property
    def _constant(self) -> Bool[Array, ""]:
        observed = self.steps - self.missing - self.impossible
        return (self.repeats > 0) & (self.repeats == observed - 1)


def clean_status() -> Status:
    counts = [zero_count() for _ in dataclasses.fields(Status)[:-1]]
    return Status(*counts, jnp.int32(-1))  # type: ignore[call-arg]


def record(status: Status, index: Count, **events: ArrayLike) -> Status:
    """Add the events of the step at `index` to their counts."""
    troubled = ~trees.everywhere(jnp.logical_not, [events[c] for c in _ADVICE if c in events])
    first = status.first_troubled_step
    first = jnp.where((first < 0) & troubled, index, first)
    counts = {cause: count_up(getattr(status, cause), by) for cause, by in events.items()}
    return dataclasses.replace(status, **counts, first_troubled_step=first)


def lost_steps(status: Status) -> Count:
    """Steps left out of the sums, which a worse model must not profit from."""
    return status.impossible + status.not_finite + status.no_density


def require_density(status: Status) -> None:
    if np.all(np.asarray(status.no_density) >= np.maximum(np.asarray(status.steps) // 2, 1)):
        raise ValueError(f"The `transition` of the model has no density. {NO_DENSITY}")


def report(status: Status) -> None:
    """Tell the user of a status that is not ok. Inside `jit` they must read it themselves."""
    if trees.is_traced(status):
        return
    require_density(status)
    with eagerly():
        if not np.all(status.ok):
            warn(status.message, StatusWarning)
