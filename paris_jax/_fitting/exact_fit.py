"""`fit` without particles. It works in float64, whatever the precision of the model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from paris_jax._core import trees
from paris_jax._fitting.edges import entries_on_edge
from paris_jax._fitting.errors import model_at, standard_errors
from paris_jax._fitting.exact_search import TOLERANCE, Summit, find_summit
from paris_jax._fitting.objective import Objective
from paris_jax._fitting.result import Fit, names_of, with_parameters
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves, working_dtype
from paris_jax._sweeping.reading import read_several

# A parameter is undetermined if a flat axis moves it by this share of its standard error.
_ALONG_FLAT = 0.01

_STILL_CLIMBING = (
    "The search stopped while still climbing. The likelihood may have no maximum, as when a "
    "variance can shrink onto a few observations: bound it from below, or try another start."
)
_NO_SLOPE = (
    "The likelihood or its gradient is not finite at the start. Check the model's methods for a "
    "root or log of zero, even in a branch of jnp.where that is not taken."
)
_ROUNDED = (
    "The estimate cannot be held in the precision of the model. Subtract the level from the data, "
    "or enable float64 before you build the model."
)

_vector_of = eqx.filter_jit(Coordinates.vector_of)


def fit_exactly(
    model: StateSpaceModel,
    coordinates: Coordinates,
    ys: Any,
    inputs: Any,
    on_sweep: Callable[[float], Any],
) -> Fit:
    dtype = working_dtype(model)
    with jax.enable_x64(True):
        frame = in_float64(model)
        objective = Objective(frame, coordinates, read_several(frame, ys, inputs), on_sweep)
        summit = find_summit(objective, np.asarray(_vector_of(coordinates, frame)))
        point, height, _ = summit.top
        found = describe_leaves(model_at(coordinates, point, frame))
        values = [a.constraint.inside(np.asarray(a.value, dtype)) for a in found if a.is_parameter]
        estimate = with_parameters(model, values)
        rounded = np.asarray(_vector_of(coordinates, in_float64(estimate)))
        # A singular matrix has no coordinates.
        spoilt = np.isfinite(rounded).all() and objective(rounded).height < height - TOLERANCE
        errors, edge = _standard_errors(objective, summit)
        status = objective.status_at(point)

    flat = names_of(model, [np.isinf(a) & ~b for a, b in zip(errors, edge, strict=True)], False)
    failures = [] if status.ok else [status.message]
    if not np.isfinite(height):
        failures.append(_NO_SLOPE)
    elif not summit.arrived:
        failures.append(_STILL_CLIMBING)
    elif flat:
        failures.append(
            f"The likelihood is flat along {', '.join(flat)}. Try another start, in which no two "
            "regimes or components are alike; or freeze one of them, or simplify the model."
        )
    elif spoilt:
        failures.append(_ROUNDED)
    on_edge = names_of(model, edge, True)
    verdict = f"converged, with {', '.join(on_edge)} on the edge" if on_edge else "converged"
    return Fit(
        model=estimate,
        standard_errors=with_parameters(model, errors),
        log_likelihood=height,
        converged=not failures,
        message="\n".join(failures) or verdict,
        flat=flat,
        edge=on_edge,
        method="exact likelihood",
        monte_carlo_error=0.0,
        log_likelihood_error=0.0,
        num_parameters=len(point),
        status=jax.tree.map(lambda count: jnp.asarray(count, jnp.int32), status),
    )


def in_float64(model: StateSpaceModel) -> StateSpaceModel:
    return trees.map_floats(lambda leaf: jnp.asarray(np.asarray(leaf, np.float64)), model)


def _standard_errors(objective: Objective, summit: Summit) -> tuple[list, list]:
    """By the delta method, with what is on the edge held there; and which entries those are."""
    coordinates, frame, point = objective.coordinates, objective.frame, summit.top.point
    parameters = [leaf for leaf in describe_leaves(frame) if leaf.is_parameter]
    ends = entries_on_edge(coordinates, frame, point, summit.edges)
    helds = map(coordinates.frozen.held, parameters)
    edges = [
        leaf.constraint.determined(at_end | held) & ~held
        for leaf, at_end, held in zip(parameters, ends, helds, strict=True)
    ]
    errors = standard_errors(coordinates, frame, point, *summit.shape, _ALONG_FLAT)
    return [np.where(edge, np.inf, error) for edge, error in zip(edges, errors, strict=True)], edges
