"""One call from finite series to the maximum likelihood estimate."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from paris_jax._core import trees
from paris_jax._core.arguments import check_count, warn
from paris_jax._core.keys import check_key
from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._fitting.evaluation import Evaluation, Evaluator
from paris_jax._fitting.result import Fit
from paris_jax._fitting.search import Maximum, find_maximum
from paris_jax._fitting.trust import judge
from paris_jax._modelling.constraints import Persistence
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen, check_frozen, with_structural_zeros
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import (
    describe_leaves,
    with_leaves,
    working_dtype,
)
from paris_jax._modelling.probe import prepare_model
from paris_jax._sweeping.reading import read_several
from paris_jax._sweeping.status import StatusWarning, require_density


def fit(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    *,
    inputs: Any = None,
    frozen: Iterable[str] = (),
    num_particles: int | None = None,
    progress: bool = True,
) -> Fit:
    """Go from `model` to the nearest maximum of the likelihood, and find its standard errors.

    It needs only `initial`, `transition` and `emission`. It decides on the host when to stop, so
    it cannot be called inside `jit` or `vmap`.

    Args:
        ys: One series, or a list of independent series of any lengths.
        inputs: The inputs, or a list with those of each series.
        frozen: What to hold at its start: fields, nested fields or entries, such as "A[1, 0]".
        num_particles: For the last stage. None chooses it from the noise of the score.
        progress: Show a progress bar.
    """
    check_key(key)
    if trees.is_traced((key, model, ys, inputs)):
        raise TypeError(
            "pj.fit cannot be traced by jit, vmap or grad. Call it in a Python loop, or use "
            "pj.recursive_ml or pj.log_likelihood, which can."
        )
    if num_particles is not None:
        check_count("num_particles", num_particles, 2, MAX_PARTICLES)
    model = prepare_model(model)
    held = with_structural_zeros(check_frozen(model, frozen), model)
    coordinates = Coordinates(held, _stationary_coefficients(model, held))
    coordinates.check_interior(model)
    data = read_several(model, ys, inputs)

    with tqdm(desc="fit", unit=" sweeps", disable=not progress, leave=False) as bar:

        def on_sweep(evaluation: Evaluation) -> None:
            if evaluate.num_sweeps <= 2:  # at the user's own start
                require_density(evaluation.status)
            bar.set_postfix_str(
                f"log-likelihood {evaluation.log_likelihood:.1f}, N = {evaluate.num_particles}",
                refresh=False,
            )
            bar.update()

        evaluate = Evaluator(key, model, coordinates, data, on_sweep)
        start = np.asarray(coordinates.vector_of(model), float)
        result = _conclude(evaluate, find_maximum(evaluate, start, num_particles))
    if not result.converged:
        warn(f"fit did not converge. {result.message}", StatusWarning)
    return result


def _stationary_coefficients(model: StateSpaceModel, frozen: Frozen) -> frozenset[str]:
    """A model that starts stationary is kept so: its likelihood jumps at ±1."""
    return frozenset(
        leaf.name
        for leaf in describe_leaves(model)
        if isinstance(leaf.constraint, Persistence)
        and np.all((np.abs(leaf.value) < 1) | frozen.held(leaf))
    )


def _conclude(evaluate: Evaluator, maximum: Maximum) -> Fit:
    noise, status = judge(maximum.survey.evaluations)
    errors = _standard_errors(evaluate, maximum)
    flat = tuple(
        leaf.name
        for leaf in describe_leaves(errors)
        if leaf.is_parameter and np.isinf(leaf.value).any()
    )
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
        standard_errors=errors,
        log_likelihood=maximum.log_likelihood,
        converged=not failures,
        message="\n".join(failures) or "converged",
        flat=flat,
        monte_carlo_error=maximum.error,
        # The value is carried from the last sweeps to the estimate along a noisy slope.
        log_likelihood_error=float(np.hypot(noise, 2 * maximum.error)),
        num_parameters=len(maximum.point),
        num_observations=int(status.steps - status.missing - status.impossible),
        status=status,
    )


def _standard_errors(evaluate: Evaluator, maximum: Maximum) -> StateSpaceModel:
    """By the delta method. A parameter that moves along a flat direction has no finite one."""
    dtype = working_dtype(evaluate.frame)

    differentiate = eqx.filter_jit(evaluate.coordinates.jacobians)
    jacobians = iter(differentiate(jnp.asarray(maximum.point, dtype), evaluate.frame))
    flat_axes = maximum.survey.complement(maximum.axes)

    def error(jacobian: np.ndarray, held: np.ndarray) -> jax.Array:
        finite = np.linalg.norm(jacobian @ maximum.axes, axis=-1)
        # Flat axes are as long as the noise allows. One that adds little is not this parameter's.
        along_flat = np.linalg.norm(jacobian @ flat_axes, axis=-1)
        errors = np.hypot(finite, along_flat).astype(dtype)
        # A free parameter has an error of zero only once it has run into the edge of its range.
        unbounded = (along_flat > finite / 2) | (errors < np.finfo(dtype).tiny)
        return jnp.asarray(np.where(held, 0, np.where(unbounded, np.inf, errors)), dtype)

    return with_leaves(
        evaluate.frame,
        [
            error(np.asarray(next(jacobians), float), evaluate.coordinates.frozen.held(leaf))
            if leaf.is_parameter
            else leaf.value
            for leaf in describe_leaves(evaluate.frame)
        ],
    )
