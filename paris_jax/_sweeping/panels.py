"""Reading several independent series."""

from collections.abc import Sized
from typing import Any

import jax
import numpy as np

from paris_jax._core import trees
from paris_jax._core.arguments import warn
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._sweeping.reading import Earlier, Panel, read_series
from paris_jax._sweeping.series import Series
from paris_jax._tables.columns import ColumnNames, is_column
from paris_jax._tables.units import by_unit


def read_several(
    model: StateSpaceModel, ys: Any, inputs: Any, columns: ColumnNames | None = None
) -> list[Series]:
    """One series if `ys` can be read as one, and otherwise a list of them.

    `columns` are those of an earlier fit.
    """
    if isinstance(ys, list) and ys and hasattr(getattr(ys[0], "index", None), "freq"):
        ys = Panel(ys)  # each item runs over dates
    if isinstance(ys, Panel):
        inputs = inputs.series if isinstance(inputs, Panel) else inputs
        return _read_each(model, ys.series, _each_input(inputs, len(ys.series)), columns)
    if (units := by_unit(ys, inputs)) is not None:
        return _read_each(model, *units, columns)
    try:
        series = read_series(model, ys, inputs, Earlier(columns=columns))
    except (TypeError, ValueError):
        if (several := _as_lists(model, ys, inputs)) is None:
            raise
    else:
        _warn_if_ambiguous(model, ys, inputs)
        return [series]
    return _read_each(model, *several, columns)


def _read_each(
    model: StateSpaceModel, each_ys: list, each_inputs: list | None, columns: ColumnNames | None
) -> list[Series]:
    if not each_ys:
        raise ValueError("`ys` is an empty panel. Pass at least one series.")
    if each_inputs is None or len(each_inputs) != len(each_ys):
        raise ValueError(
            f"`ys` holds {len(each_ys)} series. Give `inputs` as a list with one entry each."
        )
    data, earlier = [], Earlier(columns=columns)
    for index, (one, us) in enumerate(zip(each_ys, each_inputs, strict=True)):
        try:
            data.append(read_series(model, one, us, earlier))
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
    join = trees.library_of(data).concatenate
    ys, us = jax.tree.map(lambda *parts: join(parts), *(series[:2] for series in data))
    firsts = np.concatenate([np.arange(a.length) == 0 for a in data])
    return Series(ys, us, firsts=firsts, columns=data[-1].columns)


def _warn_if_ambiguous(model: StateSpaceModel, ys: Any, inputs: Any) -> None:
    """A model whose shapes follow its inputs takes each item of a list as a step or as a series."""
    if inputs is None or not isinstance(ys, list | tuple) or not _has_rows(ys[0]) or len(ys[0]) < 2:
        return
    try:
        read_series(model, ys[0], (_each_input(inputs, len(ys)) or [])[0])
    except Exception:  # the user's code may raise anything at inputs of another shape
        return
    warn(
        f"`ys` may be {len(ys)} series of {len(ys[0])} steps, or one series of {len(ys)} vectors, "
        "and the model takes both. It was read as one. Say which you mean: pass pj.Panel(ys) for "
        "several, or np.array(ys) for one."
    )


def _each_input(inputs: Any, count: int) -> list | None:
    if inputs is None:
        return [None] * count
    return list(inputs) if isinstance(inputs, list | tuple) else _along_first_axis(inputs)


def _as_lists(model: StateSpaceModel, ys: Any, inputs: Any) -> tuple[list, list | None] | None:
    """None unless `ys` is clearly several series. The rows of a DataFrame are times."""
    if (along_axis := _along_first_axis(ys)) and _is_series(model, along_axis[0], inputs):
        ys = along_axis
    elif not (isinstance(ys, list | tuple) and ys and all(map(_has_rows, ys))):
        return None
    elif isinstance(ys, tuple) and not _is_series(model, ys[0], _each_input(inputs, len(ys))):
        return None  # the parts of one observation
    is_pytree = isinstance(inputs, tuple) and ys is along_axis
    return list(ys), _along_first_axis(inputs) if is_pytree else _each_input(inputs, len(ys))


def _is_series(model: StateSpaceModel, first: Any, inputs: Any) -> bool:
    """An error in its values alone does not count, as it has a message of its own."""
    each = inputs if isinstance(inputs, list) else _along_first_axis(inputs)
    try:
        read_series(model, first, each[0] if each else None)
    except (TypeError, ValueError) as error:
        return not str(error).startswith(("`ys` has shape", "`ys` does not", "`ys` is complex"))
    return True


def _along_first_axis(tree: Any) -> list | None:
    leaves, layout = jax.tree.flatten(tree, is_leaf=is_column)
    arrays = all(isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim > 1 for leaf in leaves)
    if not arrays or len(set(map(len, leaves))) != 1:
        return None
    each = zip(*(a if trees.is_traced(a) else np.asanyarray(a) for a in leaves), strict=True)
    return [jax.tree.unflatten(layout, rows) for rows in each]


def _has_rows(item: Any) -> bool:
    return isinstance(item, Sized) and not isinstance(item, str) and getattr(item, "ndim", 1) > 0
