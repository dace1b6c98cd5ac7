"""A long table, whose pandas index holds a unit and a time, as a list of series."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._core.arguments import warn
from paris_jax._tables.columns import is_column
from paris_jax._tables.indexes import has_name_of_time, shared_index, times_of


def by_unit(ys: PyTree, inputs: PyTree) -> tuple[list, list] | None:
    """The `ys` and `inputs` of each unit, in the order of their first rows. None for other data."""
    parts = jax.tree.leaves((ys, inputs), is_leaf=is_column)
    indexes = [a.index for a in parts if hasattr(a, "iloc") and a.index.nlevels > 1]
    if not indexes or not (levels := _levels_of_units(index := indexes[0])):
        return None
    shared_index(ys, inputs)
    if any(len(part) != len(index) for part in parts):
        raise ValueError("`ys` and `inputs` differ in length. Give one row of `inputs` for each.")
    codes = np.transpose([index.codes[level] for level in levels])
    _, firsts, units = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    groups = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])

    def take(data: PyTree, rows: np.ndarray) -> PyTree:
        def of(part: Any) -> Any:
            if not hasattr(part, "iloc"):
                return np.asarray(part)[rows]
            return part.iloc[rows].set_axis(index[rows].droplevel(levels))

        return jax.tree.map(of, data, is_leaf=is_column)

    ordered = [groups[unit] for unit in np.argsort(firsts)]
    return [take(ys, rows) for rows in ordered], [take(inputs, rows) for rows in ordered]


def _levels_of_units(index: Any) -> list[int]:
    """Those that are no times. Where none is known to be one, the last level is."""
    levels = index.levels
    times = [k for k, a in enumerate(levels) if has_name_of_time(a) or times_of(a) is not None]
    units = [k for k in range(len(levels)) if k not in (times or [len(levels) - 1])]
    are_numbers = all(levels[k].name is None and levels[k].dtype.kind in "iu" for k in units)
    if 0 in times and units and are_numbers:
        warn(
            "The index of `ys` has numbers after its times, which may be months or units. It is "
            "read as one series. Name its levels, as with .rename_axis(['year', 'month']) or "
            "['date', 'unit']."
        )
        return []
    return units
