"""The verdict on the end of a search, and on those of several."""

import dataclasses

import numpy as np

from paris_jax._fitting.maximum import Maximum, Shape, is_clearly_higher
from paris_jax._fitting.panel import untroubled
from paris_jax._fitting.profile import Origin
from paris_jax._fitting.result import Fit
from paris_jax._fitting.task import Task
from paris_jax._fitting.uncertainty import parameters_of, rounded_at, uncertainty_at, with_entries
from paris_jax._modelling.table import entry_names

_FLAT = (
    "The likelihood is flat along {}. Try another start, in which no two regimes or components are "
    "alike; or freeze one of them, or simplify the model."
)
_FLAT_OR_NOISY = (
    "The likelihood is flat, to within Monte Carlo noise, along {}: it has a ridge there, or is "
    "highest at the edge of their range. Freeze one of them, simplify the model, or raise "
    "`num_particles`."
)


def unfinished(task: Task, reason: str) -> Maximum:
    """The best point so far, of which nothing else is known."""
    point, height = task.watch.best or (task.start, -np.inf)
    none = np.zeros((len(point), 0))
    failure = (
        f"{reason} while {task.watch.stage}, so this is the best point so far. To go on, pass this "
        "result to fit as its `model`."
    )
    shape = Shape(none, none, none, 0)
    return Maximum(point, shape, height, untroubled(task.data), "stopped", failure, np.inf, np.inf)


def conclude(task: Task, origin: Origin) -> Fit:
    model, maximum = task.frame, origin.maximum
    spread = uncertainty_at(task.coordinates, maximum.point, maximum.shape, model)
    fields = np.repeat(*zip(*((a.name, a.value.size) for a in parameters_of(model)), strict=True))
    measured = np.isfinite(maximum.error)
    flat = tuple(dict.fromkeys(fields[spread.flat].tolist())) if measured else ()
    edge = tuple(np.array(entry_names(model))[spread.edge].tolist())
    failures = [] if maximum.status.ok else [maximum.status.message]
    if flat and (maximum.height_error or not maximum.failure):
        failures.append((_FLAT_OR_NOISY if maximum.height_error else _FLAT).format(", ".join(flat)))
    failures += [maximum.failure] if maximum.failure else []
    verdict = f"converged, with {', '.join(edge)} on the edge" if edge else "converged"
    return Fit(
        model=rounded_at(task.coordinates, maximum.point, model),
        standard_errors=with_entries(model, np.sqrt(np.diag(spread.covariance))),
        log_likelihood=maximum.height,
        converged=not failures,
        message="\n".join(failures) or verdict,
        flat=flat,
        edge=edge,
        method=maximum.method,
        monte_carlo_error=maximum.error,
        log_likelihood_error=maximum.height_error,
        num_parameters=len(maximum.point),
        status=maximum.status,
        covariance=spread.covariance,
        num_sweeps=task.watch.num_sweeps,
        internals=origin,
    )


def best_of(fits: list[Fit]) -> Fit:
    """The highest; or one that converged, if that is no clearly lower."""
    highest = max(fits, key=lambda fit: (fit.status.impossible == 0, fit.log_likelihood))

    def is_lower(fit: Fit) -> bool:
        return is_clearly_higher(highest.internals.maximum, fit.internals.maximum)

    level = [highest, *(fit for fit in fits if not is_lower(fit))]
    best = max(level, key=lambda fit: fit.converged)
    gaps = [f"{best.log_likelihood - fit.log_likelihood:.3g}" for fit in fits if is_lower(fit)]
    remark = (
        f"The starts disagree: {len(gaps)} of {len(fits)} ended lower, by {', '.join(gaps)} nats. "
        "This is the highest. See `.starts`, and try more of them."
        if gaps
        else f"All {len(fits)} starts agree."
    )
    message = f"{best.message}\n{remark}"
    return dataclasses.replace(best, message=message, starts=tuple(fits), starts_agree=not gaps)
