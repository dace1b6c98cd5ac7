"""From a maximum in coordinates to the fields' own values and covariance, by the delta method.

Entries are in the order of the table. All is done in float64.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from paris_jax._fitting.maximum import Curvature, Point
from paris_jax._fitting.problem import in_float64, model_at
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import Leaf, describe_leaves, with_leaves

Entries = Float[np.ndarray, " entries"]

# A move toward an edge, in logarithms. An entry is on that edge if its log moves by half as much.
_OUTWARD = 4.0

jacobians: Any = eqx.filter_jit(Coordinates.jacobians)
_rooms: Any = eqx.filter_jit(Coordinates.rooms)


class Uncertainty(NamedTuple):
    """An entry that is `flat` or on the `edge` has an infinite variance, and no covariances."""

    covariance: Float[np.ndarray, "entries entries"]
    flat: Bool[np.ndarray, " entries"]
    edge: Bool[np.ndarray, " entries"]


def uncertainty_at(
    coordinates: Coordinates, point: Point, curvature: Curvature, like: StateSpaceModel
) -> Uncertainty:
    jacobian = jacobian_at(coordinates, point, like)
    held = joined([coordinates.frozen.held(leaf) for leaf in parameters_of(like)])
    finite, along_flat = (np.linalg.norm(jacobian @ part, axis=1) for part in curvature[:2])
    roots = np.where(held[:, None], 0, jacobian @ np.hstack(curvature[:2]))
    # A free parameter has an error of zero only once it has run into the edge of its range.
    vanishes = np.hypot(finite, along_flat) < np.finfo(parameters_of(like)[0].value.dtype).tiny
    edge = _on_edge(coordinates, point, curvature, like) & ~held
    flat = ((along_flat > curvature.share * finite) | vanishes) & ~held & ~edge
    unknown = flat | edge
    covariance = np.where(unknown | unknown[:, None], np.nan, roots @ roots.T)
    covariance[unknown, unknown] = np.inf
    return Uncertainty(covariance, flat, edge)


def intervals(values: Entries, reach: Entries, low: Entries, high: Entries) -> tuple[Entries, ...]:
    """`values` ± `reach`, taken on the log or logit scale of an entry that has such ends."""
    above, below = values - low, high - values
    with np.errstate(all="ignore"):
        stretches = (np.exp(way * reach * (1 / above + 1 / below)) for way in (-1, 1))
        ends = [
            np.select(
                [reach == 0, np.isinf(reach), np.isinf(above) & np.isinf(below)],
                [values, end, values + way * reach],
                np.select(
                    [np.isinf(below), np.isinf(above)],
                    [low + above * stretch, high - below / stretch],
                    low + (high - low) / (1 + below / above / stretch),
                ),
            )
            for way, end, stretch in zip((-1, 1), (low, high), stretches, strict=True)
        ]
    return tuple(ends)


def ranges_of(coordinates: Coordinates, model: StateSpaceModel) -> list[Entries]:
    """The low and the high end of each entry's range."""
    ends = [coordinates.constraint_of(a).ends(a.value.shape) for a in parameters_of(model)]
    return [joined(list(side)) for side in zip(*ends, strict=True)]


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


def parameters_of(model: StateSpaceModel) -> list[Leaf]:
    return [leaf for leaf in describe_leaves(model) if leaf.is_parameter]


def joined(arrays: list[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(np.asarray(array)) for array in arrays])


def entries_of(model: StateSpaceModel) -> Entries:
    return joined([leaf.value for leaf in parameters_of(model)]).astype(float)


def with_entries(model: StateSpaceModel, entries: Entries) -> StateSpaceModel:
    """The model with these in place of its parameters, in its own precision."""
    ends = np.cumsum([math.prod(np.shape(leaf.value)) for leaf in parameters_of(model)])
    pieces = iter(np.split(entries, ends))

    def value(leaf: Leaf) -> Any:
        return jnp.asarray(next(pieces).astype(leaf.value.dtype).reshape(leaf.value.shape))

    leaves = describe_leaves(model)
    return with_leaves(model, [value(leaf) if leaf.is_parameter else leaf.value for leaf in leaves])


def _on_edge(
    coordinates: Coordinates, point: Point, curvature: Curvature, like: StateSpaceModel
) -> Bool[np.ndarray, " entries"]:
    leaves = parameters_of(like)
    masks = [coordinates.frozen.held(leaf) for leaf in leaves]
    with jax.enable_x64(True):
        frame = in_float64(like)
        for edge in curvature.edges.T:
            before, after = (_rooms(coordinates, point + t * edge, frame) for t in (0, _OUTWARD))
            for mask, *rooms in zip(masks, before, after, strict=True):
                small, large = np.sort(rooms, axis=0)
                mask |= large >= small * np.exp(_OUTWARD / 2)
    return joined([a.constraint.determined(mask) for a, mask in zip(leaves, masks, strict=True)])
