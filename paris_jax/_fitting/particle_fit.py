"""`fit` with particles: the choice of a search, and the verdict on its end."""

from typing import Any

import numpy as np

from paris_jax._fitting.errors import model_at, standard_errors
from paris_jax._fitting.evaluation import Evaluator
from paris_jax._fitting.maximum import Maximum
from paris_jax._fitting.result import Fit, names_of, with_parameters
from paris_jax._fitting.search import Freedom, find_maximum
from paris_jax._fitting.simulated import find_without_score
from paris_jax._fitting.task import Task
from paris_jax._fitting.trust import judge
from paris_jax._fitting.tuning import first_smoother
from paris_jax._modelling.densities import why_no_score
from paris_jax._modelling.parameters import working_dtype
from paris_jax._smoothing.genealogy import Forgetful, PathSpace
from paris_jax._sweeping.status import require_density

# Flat axes are as long as the noise allows. One that adds less than this share to a parameter's
# error is not that parameter's.
_ALONG_FLAT = 0.5


def fit_with_particles(task: Task, given: Any, num_particles: int | None) -> Fit:
    if (evaluate := _scorer(task, given)) is None:
        maximum, size = find_without_score(task, num_particles)
        return _conclude(task, maximum, f"iterated filtering, {size:,} particles")
    forgets = isinstance(evaluate.smoother, Forgetful)
    freedom = Freedom(
        proposal=given is None,
        memory=forgets and not isinstance(given, PathSpace),
        num_particles=num_particles if given is None else given.num_particles,
    )
    maximum, smoother = find_maximum(evaluate, freedom), evaluate.smoother
    method = f"{smoother.num_particles:,} particles, {smoother.proposal} proposal"
    return _conclude(task, maximum, method + (f", memory {smoother.memory:g}" if forgets else ""))


def _scorer(task: Task, given: Any) -> Evaluator | None:
    """None if there is no score that can be trusted."""
    model, coordinates, u = task.frame, task.coordinates, task.first_input
    chart = lambda point: coordinates.model_at(point, model), coordinates.of(model)
    if given is None and why_no_score(*chart, u):
        return None
    evaluate = Evaluator(task, (given or first_smoother(model)).suited_to(model, u, scored=True))
    status = evaluate([task.start])[0].status
    if given is not None:
        require_density(status)
        return evaluate
    if status.no_density and not isinstance(evaluate.smoother, Forgetful):  # at some inputs only
        evaluate.smoother = Forgetful(**evaluate.smoother.filter_options())
        status = evaluate([task.start])[0].status
    return None if status.no_density else evaluate


def _conclude(task: Task, maximum: Maximum, method: str) -> Fit:
    model, coordinates, point = task.frame, task.coordinates, maximum.point
    noise, status = judge(maximum.sweeps)
    errors = standard_errors(coordinates, model, point, maximum.axes, maximum.flat, _ALONG_FLAT)
    flat = names_of(model, list(map(np.isinf, errors)), by_entry=False)
    failures = [] if status.ok else [status.message]
    if flat:
        failures.append(
            f"The likelihood is flat, to within Monte Carlo noise, along {', '.join(flat)}: it has "
            "a ridge there, or is highest at the edge of their range. Freeze one of them, simplify "
            "the model, or raise `num_particles`."
        )
    failures += [maximum.failure] if maximum.failure else []
    return Fit(
        model=model_at(coordinates, point.astype(working_dtype(model)), model),
        standard_errors=with_parameters(model, errors),
        log_likelihood=maximum.log_likelihood,
        converged=not failures,
        message="\n".join(failures) or "converged",
        flat=flat,
        edge=(),
        method=method,
        monte_carlo_error=maximum.error,
        # The value is carried from the last sweeps to the estimate along a noisy slope.
        log_likelihood_error=float(np.hypot(noise, 2 * maximum.error)),
        num_parameters=len(point),
        status=status,
    )
