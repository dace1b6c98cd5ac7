"""`fit` with particles: from the search's end to a verdict and standard errors."""

import numpy as np

from paris_jax._fitting.edges import jacobians
from paris_jax._fitting.evaluation import Evaluator
from paris_jax._fitting.result import Fit, names_of, with_parameters
from paris_jax._fitting.search import Maximum, find_maximum
from paris_jax._fitting.trust import judge
from paris_jax._modelling.parameters import describe_leaves, working_dtype


def fit_with_particles(evaluate: Evaluator, num_particles: int | None) -> Fit:
    start = np.asarray(evaluate.coordinates.vector_of(evaluate.frame), float)
    maximum = find_maximum(evaluate, start, num_particles)
    noise, status = judge(maximum.survey.evaluations)
    errors = _standard_errors(evaluate, maximum)
    flat = names_of(evaluate.frame, list(map(np.isinf, errors)), by_entry=False)
    failures = [] if status.ok else [status.message]
    if flat:
        failures.append(
            f"The likelihood is flat, to within Monte Carlo noise, along {', '.join(flat)}, or is "
            "highest at the edge of their range. Freeze one of them, simplify the model, or raise "
            "`num_particles`."
        )
    failures += [maximum.failure] if maximum.failure else []
    return Fit(
        model=evaluate.model_at(maximum.point),
        standard_errors=with_parameters(evaluate.frame, errors),
        log_likelihood=maximum.log_likelihood,
        converged=not failures,
        message="\n".join(failures) or "converged",
        flat=flat,
        edge=(),
        smoother=evaluate.smoother,
        monte_carlo_error=maximum.error,
        # The value is carried from the last sweeps to the estimate along a noisy slope.
        log_likelihood_error=float(np.hypot(noise, 2 * maximum.error)),
        num_parameters=len(maximum.point),
        status=status,
    )


def _standard_errors(evaluate: Evaluator, maximum: Maximum) -> list[np.ndarray]:
    """By the delta method. A parameter that moves along a flat direction has no finite one."""
    coordinates, frame, dtype = evaluate.coordinates, evaluate.frame, working_dtype(evaluate.frame)
    flat_axes = maximum.survey.complement(maximum.axes)

    def error(jacobian: np.ndarray, held: np.ndarray) -> np.ndarray:
        finite = np.linalg.norm(jacobian @ maximum.axes, axis=-1)
        # Flat axes are as long as the noise allows. One that adds little is not this parameter's.
        along_flat = np.linalg.norm(jacobian @ flat_axes, axis=-1)
        errors = np.hypot(finite, along_flat).astype(dtype)
        # A free parameter has an error of zero only once it has run into the edge of its range.
        unbounded = (along_flat > finite / 2) | (errors < np.finfo(dtype).tiny)
        return np.where(held, 0, np.where(unbounded, np.inf, errors))

    parameters = [leaf for leaf in describe_leaves(frame) if leaf.is_parameter]
    slopes = jacobians(coordinates, maximum.point.astype(dtype), frame)
    return [
        error(np.asarray(slope, float), coordinates.frozen.held(leaf))
        for leaf, slope in zip(parameters, slopes, strict=True)
    ]
