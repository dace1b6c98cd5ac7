"""A long table, whose pandas index holds a unit and a time, as a list of series."""

import re
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._core.arguments import warn
from paris_jax._tables.columns import is_column
from paris_jax._tables.indexes import has_name_of_time, shared_index, times_of

_WORDS_OF_UNITS = re.compile(
    r"id$|unit|subject|patient|person|entity|firm|site|series|group|country", re.IGNORECASE
)
_PARTS_OF_YEARS = re.compile(r"[QH]\d|Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec")
_CURE = "Name the levels, as with .rename_axis(['unit', 'time']) or ['year', 'month']."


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
    """Those that are no times. Where none is known to be one, the last that may be is."""
    levels = index.levels
    units = [k for k, level in enumerate(levels) if not _is_time(level)]
    unknown = [k for k in units if not _is_unit(levels[k])]
    if len(units) == len(levels):
        time = (unknown or units)[-1]
        if len(unknown) > 1 and levels[time].name is not None:
            warn(f"The level {levels[time].name!r} of `ys` is taken for the time. {_CURE}")
        return [k for k in units if k != time]
    if unknown and 0 not in units:
        warn(
            "The index of `ys` has numbers after its times, which may be parts of them or units. "
            f"It is read as one series. {_CURE}"
        )
        return []
    return units


def _is_time(level: Any) -> bool:
    if level.dtype.kind in "iuf" and level.name is not None:  # a firm may be number 1999
        return has_name_of_time(level)
    is_part = all(_PARTS_OF_YEARS.match(str(label)) for label in level) and len(level) > 1
    return has_name_of_time(level) or is_part or times_of(level) is not None


def _is_unit(level: Any) -> bool:
    return level.dtype.kind not in "iuf" or bool(_WORDS_OF_UNITS.search(str(level.name)))
