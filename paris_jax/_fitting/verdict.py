"""The verdict on the end of a search, whatever its method, and on the ends of several."""

import dataclasses

import numpy as np

from paris_jax._fitting.outcome import Outcome
from paris_jax._fitting.panel import untroubled
from paris_jax._fitting.problem import FitProblem
from paris_jax._fitting.profile import Refit
from paris_jax._fitting.result import Fit
from paris_jax._fitting.uncertainty import rounded_at, uncertainty_at
from paris_jax._modelling.entries import parameters_of, with_entries
from paris_jax._modelling.table import entry_names
from paris_jax._search.evaluation import Evaluation
from paris_jax._search.maximum import Maximum

_FLAT = (
    "The likelihood is flat along {}. Freeze one of them, or simplify the model. If it has regimes "
    "or components, try a start in which no two are alike."
)
_FLAT_OR_NOISY = (
    "The likelihood is flat, to within Monte Carlo noise, along {}: it has a ridge there, or is "
    "highest at the edge of their range. Freeze one of them, simplify the model, or raise "
    "`num_particles`."
)
_ON_A_RIDGE = (
    "converged, on a ridge: other values of {} fit as well, to within Monte Carlo noise. For "
    "standard errors, freeze one of them."
)
_NOT_FINITE = (
    "The likelihood or its gradient is not finite at the start. Start where the dynamics are "
    "stable. Check the model's methods for a root or log of zero, even in a branch of jnp.where "
    "that is not taken."
)
_STILL_RISING = (
    "The search stopped while still climbing. Pass this result to fit as its `model`. If that does "
    "not help, the likelihood may have no maximum, as when a variance can shrink onto a few "
    "observations: bound it from below, or try another start. Freeze any threshold on an input."
)
_ROUGH_PRIOR = (
    "The search stopped short of the mode, as it does if `prior` has a kink or a limit there. Use "
    "a smooth prior, and declare the limits of a field with pj.bounded."
)
_NO_BETTER = (
    "This is its maximum, as no other method could do better. Smooth any kink in the model; or to "
    "go on with particles all the same, pass this result to fit with a large `num_particles`."
)
_NOISY = "The filters are too noisy to place the maximum. Raise `num_particles`."
_ROUNDED = (
    "The estimate cannot be held in the precision of the model. Subtract the level from the data, "
    "or enable float64 before you build the model."
)


def _failure(found: Outcome, has_prior: bool) -> str | None:
    if found.interruption:
        return found.interruption
    if found.objection:
        cure = _NO_BETTER if found.tried else "Leave `smoother` out."
        return f"The approximation is poor, as {found.objection}. {cure}"
    if not np.isfinite(found.value):
        return _NOT_FINITE
    if not found.has_arrived:
        return _ROUGH_PRIOR if has_prior else _STILL_RISING
    if found.maximum.error > found.tolerance:
        return _NOISY
    return _ROUNDED if found.rounding_loss > found.tolerance else None


def judged(problem: FitProblem, refit: Refit) -> Fit:
    model, found, maximum = problem.units.model, refit.outcome, refit.outcome.maximum
    spread = uncertainty_at(refit.coordinates, refit.near, model)
    fields = np.repeat(*zip(*((a.name, a.value.size) for a in parameters_of(model)), strict=True))
    flat = () if found.interruption else tuple(dict.fromkeys(fields[spread.flat].tolist()))
    edge = tuple(np.array(entry_names(model))[spread.edge].tolist())
    failure, noisy = _failure(found, problem.prior is not None), found.log_likelihood_error > 0
    failures = [] if found.objection or found.status.ok else [found.status.message]
    on_ridge = flat and found.may_be_ridge and not failure
    if flat and (noisy or not failure) and not on_ridge:
        failures.append((_FLAT_OR_NOISY if noisy else _FLAT).format(", ".join(flat)))
    failures += [failure] if failure else []
    verdict = f"converged, with {', '.join(edge)} on the edge" if edge else "converged"
    verdict = _ON_A_RIDGE.format(", ".join(flat)) if on_ridge else verdict
    return Fit(
        model=rounded_at(refit.coordinates, refit.near.point, model),
        standard_errors=with_entries(model, np.sqrt(np.diag(spread.covariance))),
        log_likelihood=found.value - float(problem.log_prior(maximum.at.point)),
        converged=not failures,
        message="\n".join(failures) or verdict,
        flat=flat,
        edge=edge,
        method=found.method,
        smoother=found.smoother,
        tried=found.tried,
        monte_carlo_error=float(maximum.gain if noisy and not found.has_arrived else maximum.error),
        log_likelihood_error=found.log_likelihood_error,
        num_parameters=len(refit.near.point),
        status=found.status,
        covariance=spread.covariance,
        num_sweeps=problem.progress.num_sweeps,
        internals=refit,
    )


def unfinished(problem: FitProblem, reason: str) -> Outcome:
    """The best point so far, of which nothing else is known."""
    start = problem.units.point(problem.start_rows)
    point, log_likelihood, error = problem.progress.at_the_stop() or (start, -np.inf, np.inf)
    at = Evaluation.exact(rows := point[problem.units.places], log_likelihood, 0 * rows)
    return Outcome(
        Maximum(at, at.information, np.zeros(rows.shape, bool), at.score, 0.0, np.inf),
        untroubled(problem.data),
        "stopped",
        log_likelihood_error=error,
        interruption=f"{reason} while {problem.progress.stage}, so this is the best point so far. "
        "To go on, pass this result to fit as its `model`.",
    )


def best_of(fits: list[Fit]) -> Fit:
    """The highest; or one that converged, if that is no clearly lower."""
    highest = max(fits, key=lambda fit: (fit.status.impossible == 0, fit.internals.outcome.value))

    def is_lower(fit: Fit) -> bool:
        return fit.internals.outcome.is_below(highest.internals.outcome)

    level = [highest, *(fit for fit in fits if not is_lower(fit))]
    best = max(level, key=lambda fit: fit.converged)
    top = best.internals.outcome.value
    gaps = [f"{top - fit.internals.outcome.value:.3g}" for fit in fits if is_lower(fit)]
    remark = (
        f"The starts disagree: {len(gaps)} of {len(fits)} ended lower, by {', '.join(gaps)} nats. "
        "This is the highest. See `.starts`, and try more of them."
        if gaps
        else f"All {len(fits)} starts agree."
    )
    message = f"{best.message}\n{remark}"
    return dataclasses.replace(best, message=message, starts=tuple(fits), starts_agree=not gaps)
