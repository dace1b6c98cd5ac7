"""Parameters with a value for each series of a panel, which is then called a unit.

A search holds them as rows, one for each unit. Without `per_unit`, all series are one unit.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from paris_jax._fitting.outcome import Axes, Matrix, Point
from paris_jax._modelling.constraints import Covariance
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import Leaf, describe_leaves, with_leaves
from paris_jax._numerics.arguments import check_choice
from paris_jax._search.evaluation import Blocks, Rows


class Units(NamedTuple):
    """The `model` whose own fields have a leading axis, as `fit` returns it, and its coordinates.

    Attributes:
        places: Of each unit's coordinates, among those of that model.
        own: Which of them belong to the unit.
        firsts: The index of each unit's first step, among those of all series.
    """

    model: StateSpaceModel
    coordinates: Coordinates
    places: Int[np.ndarray, "units D"]
    own: Bool[np.ndarray, " D"]
    firsts: Int[np.ndarray, " units"]

    @classmethod
    def of(
        cls,
        unit: StateSpaceModel,
        coordinates: Coordinates,
        names: tuple[str, ...],
        start: StateSpaceModel,
        lengths: list[int],
    ) -> "Units":
        """`start` is the model of one `unit`, or already has the axis."""
        firsts = np.cumsum([0, *lengths[:-1]] if names else [0])
        count, leaves, frozen = len(firsts), describe_leaves(unit), coordinates.frozen
        sizes = {a.name: np.size(a.value) for a in leaves if _is_own(a, names)}

        def for_all(leaf: Leaf, given: Any) -> Any:
            if leaf.name not in sizes:
                return given
            if given.shape[: given.ndim - leaf.value.ndim] not in ((), (count,)):
                raise ValueError(
                    f"`{leaf.name}` has {len(given)} values, but `ys` has {count} series. Start "
                    "from a model with one value for each, or one for all."
                )
            return jnp.broadcast_to(given, (count, *leaf.value.shape))

        def held_in_all(name: str, held: tuple[int, ...] | None) -> tuple[int, ...] | None:
            offsets = range(0, count * sizes[name], sizes[name]) if name in sizes else [0]
            return held and tuple(offset + entry for offset in offsets for entry in held)

        parts = tuple((name, held_in_all(name, held)) for name, held in frozen.parts)
        free = zip(
            filter(frozen.frees, leaves),
            jax.tree.leaves(jax.eval_shape(lambda: coordinates.of(unit))),
            strict=True,
        )
        places, own, end = [], [], 0
        for leaf, like in free:
            size = like.size * (count if leaf.name in sizes else 1)
            places.append(np.resize(np.arange(end, end := end + size), (count, like.size)))
            own += [leaf.name in sizes] * like.size
        model = with_leaves(unit, map(for_all, leaves, jax.tree.leaves(start)))
        whole = dataclasses.replace(coordinates, frozen=Frozen(frozen.fields, parts))
        return cls(model, whole, np.hstack(places), np.array(own), firsts)

    def point(self, rows: Rows) -> Point:
        point = np.zeros(self.places.max() + 1)
        point[self.places] = rows
        return point

    def dense(self, axes: Blocks, kept: Bool[np.ndarray, "units D"]) -> Axes:
        """Those that are `kept`, as directions among the coordinates of the whole model."""
        whole = np.zeros((self.places.max() + 1,) * 2)
        whole[self.places[:, :, None], self.places[:, None]] = axes
        return whole[:, self.point(kept) > 0]

    def summed(self, blocks: Blocks) -> Matrix:
        whole = np.zeros((self.places.max() + 1,) * 2)
        np.add.at(whole, (self.places[:, :, None], self.places[:, None]), blocks)
        return whole

    def totals(self, steps: Float[np.ndarray, "T ..."]) -> Float[np.ndarray, "units ..."]:
        return np.add.reduceat(steps, self.firsts)


def one_unit(
    model: StateSpaceModel,
    names: tuple[str, ...],
    read: Callable[[StateSpaceModel], Any],
    with_axis: tuple[str, ...] | None,
) -> StateSpaceModel:
    """The model of the first unit, from one whose fields `with_axis` have values for all.

    If those are not known, they are the named ones, in a model that cannot read the data as it is.
    """
    leaves = describe_leaves(model)
    for name in names:
        check_choice(
            "per_unit", name, list(dict.fromkeys(a.field for a in leaves if a.is_parameter))
        )
    own = [leaf for leaf in leaves if _is_own(leaf, names)]
    for leaf in own:
        if isinstance(leaf.constraint, Covariance):
            raise ValueError(
                f"`per_unit` names the covariance `{leaf.name}`. Build it in the model from "
                "fields for its scales and correlations, and name those."
            )
    if with_axis is None and own and all(leaf.value.ndim for leaf in own):
        try:
            read(model)
        except (TypeError, ValueError):
            with_axis = names
    values = (a.value[0] if _is_own(a, with_axis or ()) else a.value for a in leaves)
    return with_leaves(model, values)


def _is_own(leaf: Leaf, names: tuple[str, ...]) -> bool:
    return leaf.is_parameter and leaf.field in names
