"""Reading several independent series."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from paris_jax._core import trees
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._sweeping.reading import read_series
from paris_jax._sweeping.series import Series


def read_several(model: StateSpaceModel, ys: Any, inputs: Any) -> list[Series]:
    """One series if `ys` can be read as one, and otherwise a list of them."""
    try:
        return [read_series(model, ys, inputs)]
    except (TypeError, ValueError):
        if (several := _as_lists(model, ys, inputs)) is None:
            raise
    each_ys, each_inputs = several
    if each_inputs is None or len(each_inputs) != len(each_ys):
        raise ValueError(
            f"`ys` holds {len(each_ys)} series. Give `inputs` as a list with one entry each."
        )
    data: list[Series] = []
    likes: dict = {}
    for index, (one, us) in enumerate(zip(each_ys, each_inputs, strict=True)):
        try:
            data.append(read_series(model, one, us, likes))
        except (TypeError, ValueError) as error:
            error.add_note(f"This is about `ys`[{index}], as `ys` was read as a list of series.")
            raise
    if len({str(jax.tree.map(lambda a: a.shape[1:], series.us)) for series in data}) > 1:
        raise ValueError("The series' `inputs` differ in shape. Give each the same columns.")
    return data


def read_end_to_end(model: StateSpaceModel, ys: Any, inputs: Any) -> Series:
    """One series, or all those of a panel in one, with a mark where each begins."""
    if len(data := read_several(model, ys, inputs)) == 1:
        return data[0]
    join = jnp.concatenate if trees.is_traced(data) else np.concatenate
    ys, us = jax.tree.map(lambda *parts: join(parts), *(series[:2] for series in data))
    return Series(ys, us, firsts=np.concatenate([np.arange(a.length) == 0 for a in data]))


def _as_lists(model: StateSpaceModel, ys: Any, inputs: Any) -> tuple[list, list | None] | None:
    """None unless `ys` is clearly several series. The rows of a DataFrame are times."""
    if (along_axis := _along_first_axis(ys)) and _is_series(model, along_axis[0], inputs):
        ys = along_axis
    elif not (isinstance(ys, list | tuple) and ys and all(map(_has_rows, ys))):
        return None
    if inputs is None:
        return list(ys), [None] * len(ys)
    if isinstance(inputs, list) or (isinstance(inputs, tuple) and ys is not along_axis):
        return list(ys), list(inputs)
    return list(ys), _along_first_axis(inputs)


def _is_series(model: StateSpaceModel, first: Any, inputs: Any) -> bool:
    """An error in its values alone does not count, as it has a message of its own."""
    each = inputs if isinstance(inputs, list) else _along_first_axis(inputs)
    try:
        read_series(model, first, each[0] if each else None)
    except (TypeError, ValueError) as error:
        return not str(error).startswith(("`ys` has shape", "`ys` does not", "`ys` is complex"))
    return True


def _along_first_axis(tree: Any) -> list | None:
    leaves, layout = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, list))
    arrays = all(isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim > 1 for leaf in leaves)
    if not arrays or len(set(map(len, leaves))) != 1:
        return None
    each = zip(*(a if trees.is_traced(a) else np.asanyarray(a) for a in leaves), strict=True)
    return [jax.tree.unflatten(layout, rows) for rows in each]


def _has_rows(item: Any) -> bool:
    return isinstance(item, list | tuple | dict) or getattr(item, "ndim", 0) > 0
