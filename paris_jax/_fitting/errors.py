"""From the shape of a maximum to the standard errors of the fields, by the delta method."""

from typing import Any

import equinox as eqx
import numpy as np

from paris_jax._fitting.task import Axes, Point
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves, working_dtype

jacobians: Any = eqx.filter_jit(Coordinates.jacobians)
model_at: Any = eqx.filter_jit(Coordinates.model_at_vector)


def standard_errors(
    coordinates: Coordinates,
    frame: StateSpaceModel,
    point: Point,
    axes: Axes,
    flat: Axes,
    share: float,
) -> list[np.ndarray]:
    """For each parameter. It has none if the `flat` axes move it by this `share` of the others."""
    dtype = working_dtype(frame)

    def error(jacobian: np.ndarray, held: np.ndarray) -> np.ndarray:
        finite, along_flat = (np.linalg.norm(jacobian @ part, axis=-1) for part in (axes, flat))
        errors = np.hypot(finite, along_flat).astype(dtype)
        # A free parameter has an error of zero only once it has run into the edge of its range.
        unbounded = (along_flat > share * finite) | (errors < np.finfo(dtype).tiny)
        return np.where(held, 0, np.where(unbounded, np.inf, errors))

    parameters = [leaf for leaf in describe_leaves(frame) if leaf.is_parameter]
    slopes = jacobians(coordinates, point.astype(dtype), frame)
    return [
        error(np.asarray(slope, float), coordinates.frozen.held(leaf))
        for leaf, slope in zip(parameters, slopes, strict=True)
    ]
