"""From a maximum in coordinates to the fields' own values and covariance, by the delta method.

Entries are in the order of the table. All is done in float64.
"""

import contextlib
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from paris_jax._fitting.outcome import Axes, Point
from paris_jax._fitting.problem import in_float64, model_at
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import Leaf, describe_leaves, with_leaves
from paris_jax._numerics import trees

Entries = Float[np.ndarray, " entries"]

# A move toward an edge, in logarithms. An entry is on that edge if its log moves by half as much.
_OUTWARD = 4.0
# A number is undetermined if the flat directions move it by this share of its standard error.
FLAT_SHARE = 0.5
# Between these standard errors of a logarithm, it gives way to the parameter's own scale.
_NEAR_AN_EDGE = 1 / 3, 1.0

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


def nearness(values: Entries, errors: Entries, low: Entries, high: Entries) -> Entries:
    """To an end of the range: 0 from three standard errors away, and 1 within one."""
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(errors / np.minimum(values - low, high - values))
    return np.interp(shares, _NEAR_AN_EDGE, (0, 1))


def intervals(
    values: Entries, errors: Entries, reach: float, low: Entries, high: Entries
) -> tuple[Entries, ...]:
    """Wald's, on the log or logit scale of an entry that has such ends, or near one on its own."""
    above, below, width = values - low, high - values, reach * errors
    share, ends = nearness(values, errors, low, high), []
    for way in (-1, 1):
        plain = np.clip(values + way * width, low, high)
        with np.errstate(all="ignore"):
            stretch = np.exp(way * width * (1 / above + 1 / below))
            on_log_scale = np.select(
                [np.isinf(below), np.isinf(above)],
                [low + above * stretch, high - below / stretch],
                low + (high - low) / (1 + below / above / stretch),
            )
            mixed = on_log_scale + share * (plain - on_log_scale)
        ends.append(np.where(np.isfinite(mixed) & (share < 1) & (width > 0), mixed, plain))
    return tuple(ends)


def powers_at(coordinates: Coordinates, near: Surroundings, like: StateSpaceModel) -> Point:
    """Near an edge, the likelihood is quadratic in a variance and far from it in its logarithm.

    So a move δ of such a logarithm stands for log(1 + λ δ) / λ. These are the λ.
    """
    powers = np.interp(np.linalg.norm(near.axes, axis=1), _NEAR_AN_EDGE, (0, 1))
    if (powers := powers * coordinates.is_log(like)).any():
        powers *= np.clip(coordinates.away_from_edges(jnp.asarray(near.point), like), -1, 1)
    return powers


def bent(moves: Float[np.ndarray, "... D"], powers: Point) -> Float[np.ndarray, "... D"]:
    """A move past an edge ends beside it."""
    with np.errstate(all="ignore"):
        logs = np.log(np.maximum(1 + powers * moves, np.finfo(np.float32).eps))
        return np.where(powers, logs / powers, moves)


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


def with_entries(model: StateSpaceModel, entries: Float[Any, " entries"]) -> StateSpaceModel:
    """The model with these in place of its parameters, in its own precision."""
    ends = np.cumsum([math.prod(np.shape(leaf.value)) for leaf in parameters_of(model)])
    pieces = iter(trees.library_of(entries).split(entries, ends))

    def value(leaf: Leaf) -> Any:
        return jnp.asarray(next(pieces).astype(leaf.value.dtype).reshape(leaf.value.shape))

    leaves = describe_leaves(model)
    return with_leaves(model, [value(leaf) if leaf.is_parameter else leaf.value for leaf in leaves])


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
