"""From a maximum in coordinates to the fields' own values and covariance, by the delta method.

Entries are in the order of the table. All is done in float64.
"""

import contextlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._fitting.outcome import Axes, Point
from paris_jax._fitting.problem import in_float64, model_at
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.entries import joined, parameters_of, with_entries
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.intervals import NEAR_AN_EDGE
from paris_jax._numerics import trees

# A move toward an edge, in logarithms. An entry is on that edge if its log moves by half as much.
_OUTWARD = 4.0
# A number is undetermined if the flat directions move it by this share of its standard error.
FLAT_SHARE = 0.5

jacobians: Any = eqx.filter_jit(Coordinates.jacobians)


class Surroundings(NamedTuple):
    """The likelihood near an estimate, in the coordinates of the whole model.

    Attributes:
        axes: Of one standard error each, so that `axes @ axes.T` is the covariance.
        flat: The directions without curvature.
        outward: The direction of the ends at which the likelihood is highest.
    """

    point: Point
    axes: Axes
    flat: Axes
    outward: Point


class Uncertainty(NamedTuple):
    """An entry that is `flat` or on the `edge` has an infinite variance, and no covariances."""

    covariance: Float[Any, "entries entries"]
    flat: Bool[Any, " entries"]
    edge: Bool[Any, " entries"]


def uncertainty_at(
    coordinates: Coordinates, near: Surroundings, like: StateSpaceModel
) -> Uncertainty:
    """On the host in float64, or inside `jit`."""
    leaves, arrays = parameters_of(like), trees.library_of(near)
    with contextlib.nullcontext() if arrays is jnp else jax.enable_x64(True):
        frame = like if arrays is jnp else in_float64(like)
        found = _slopes_and_edges(coordinates, near.point, near.outward, frame)
    jacobian, edge = map(arrays.asarray, found)
    held = joined([coordinates.frozen.held(leaf) for leaf in leaves])
    along = [~held[:, None] * (jacobian @ axes) for axes in (near.axes, near.flat)]
    finite, along_flat = (arrays.linalg.norm(a, axis=1) for a in along)
    # A free parameter has an error of zero only once it has run into the edge of its range.
    vanishes = arrays.hypot(finite, along_flat) < np.finfo(leaves[0].value.dtype).tiny
    flat = ((along_flat > FLAT_SHARE * finite) | vanishes) & ~held & ~edge
    unknown = flat | (edge := edge & ~held)
    covariance = arrays.where(unknown | unknown[:, None], np.nan, sum(a @ a.T for a in along))
    return Uncertainty(arrays.where(arrays.diag(unknown), np.inf, covariance), flat, edge)


def powers_at(coordinates: Coordinates, near: Surroundings, like: StateSpaceModel) -> Point:
    """Near an edge, the likelihood is quadratic in a variance and far from it in its logarithm.

    So a move δ of such a logarithm stands for log(1 + λ δ) / λ. These are the λ.
    """
    powers = np.interp(np.linalg.norm(near.axes, axis=1), NEAR_AN_EDGE, (0, 1))
    if (powers := powers * coordinates.is_log(like)).any():
        powers *= np.clip(coordinates.away_from_edges(jnp.asarray(near.point), like), -1, 1)
    return powers


def bent(moves: Float[np.ndarray, "... D"], powers: Point) -> Float[np.ndarray, "... D"]:
    """A move past an edge ends beside it."""
    with np.errstate(all="ignore"):
        logs = np.log(np.maximum(1 + powers * moves, np.finfo(np.float32).eps))
        return np.where(powers, logs / powers, moves)


def jacobian_at(
    coordinates: Coordinates, point: Point, like: StateSpaceModel
) -> Float[np.ndarray, "entries D"]:
    with jax.enable_x64(True):
        blocks = jacobians(coordinates, point, in_float64(like))
    return np.concatenate([np.reshape(np.asarray(block), (-1, len(point))) for block in blocks])


def rounded_at(coordinates: Coordinates, point: Point, like: StateSpaceModel) -> StateSpaceModel:
    """The model at a point, in the precision of `like`, and still inside its ranges."""
    with jax.enable_x64(True):
        found = parameters_of(model_at(coordinates, point, in_float64(like)))
    dtype = parameters_of(like)[0].value.dtype
    values = [leaf.constraint.inside(np.asarray(leaf.value, dtype)) for leaf in found]
    return with_entries(like, joined(values))


@eqx.filter_jit
def _slopes_and_edges(
    coordinates: Coordinates, point: Any, outward: Any, frame: StateSpaceModel
) -> tuple[Float[Array, "entries D"], Bool[Array, " entries"]]:
    blocks = [a.reshape(-1, len(point)) for a in coordinates.jacobians(point, frame)]
    before, after = (coordinates.rooms(point + t * outward, frame) for t in (0, _OUTWARD))
    edges = []
    for leaf, *rooms in zip(parameters_of(frame), before, after, strict=True):
        moves = jnp.maximum(*rooms) >= jnp.minimum(*rooms) * np.exp(_OUTWARD / 2)
        edges.append(leaf.constraint.determined(moves | coordinates.frozen.held(leaf)).ravel())
    return jnp.concatenate(blocks), jnp.concatenate(edges)
