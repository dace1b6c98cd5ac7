"""Several independent series, and the labels that say which rows belong to each."""

import re
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._data.tables import Table, as_table, is_column, shared_index, with_tables
from paris_jax._data.times import YEARS, are_parts_of_years, has_name_of_time, lies_in, times_of

_WORDS_OF_UNITS = re.compile(
    r"id$|unit|subject|patient|person|name|entity|firm|site|series|group|country", re.IGNORECASE
)


class Panel(eqx.Module):
    """Several independent series, for where a list of them might be read as one of vectors.

    Args:
        series: A list or a dict of them, a table with a column for each, or the groups of a pandas
            or polars table. Give `inputs` in the same form, or as a list with an entry for each.

    Example:
        >>> result = pj.fit(key, model, pj.Panel([ys[:100], ys[100:]]), progress=False)
    """

    series: list
    units: tuple = eqx.field(static=True)  # their names, if they have any

    def __init__(self, series: Any):
        if _is_grouped(series):
            # Unless it is told otherwise, polars gives its groups in a random order.
            is_random = not getattr(series, "maintain_order", True)
            series = _without_keys(
                sorted(series, key=lambda a: a[0]) if is_random else list(series)
            )
        elif not is_column(series) and isinstance(table := as_table(series, is_wide=True), Table):
            columns = [Table(None, [column], table.index) for column in table.columns]
            series = dict(zip(table.names, columns, strict=True)) if table.names else columns
        self.units = tuple(series) if isinstance(series, Mapping) else ()
        self.series = list(series.values() if isinstance(series, Mapping) else series)


def by_unit(ys: PyTree, inputs: PyTree) -> tuple[list, list | None, Any] | None:
    """The `ys`, `inputs` and name of each series, if labels or a `Panel` say that there are any."""
    is_dated = is_column(ys) and ys and hasattr(getattr(ys[0], "index", None), "freq")
    if is_dated or _is_grouped(ys) or isinstance(ys, Panel):
        ys, inputs = (Panel(a) if _is_grouped(a) else a for a in (ys, inputs))
        ys = ys if isinstance(ys, Panel) else Panel(ys)
        if isinstance(inputs, Mapping) and ys.units and set(inputs) == set(ys.units):
            inputs = Panel(inputs)
        return ys.series, each_input(_matched(inputs, ys), len(ys.series)), ys.units
    parts = jax.tree.leaves((ys, inputs), is_leaf=is_column)
    if not any(hasattr(a, "iloc") and a.index.nlevels > 1 for a in parts):
        return None
    index = shared_index(*(data := with_tables((ys, inputs))))
    if not (levels := _levels_of_units(index)):
        return None
    if any(len(part) != len(index) for part in parts):
        raise ValueError("`ys` and `inputs` differ in length. Give one row of `inputs` for each.")

    def take(rows: np.ndarray, part: Any) -> Any:
        if not isinstance(part, Table):
            return np.asarray(part)[rows]
        return Table(part.names, [a[rows] for a in part.columns], index[rows].droplevel(levels))

    units, names = index.droplevel([k for k in range(index.nlevels) if k not in levels]).factorize()
    groups = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])
    each = [jax.tree.map(lambda a, k=k: take(k, a), data, is_leaf=is_column) for k in groups]
    return [pair[0] for pair in each], [pair[1] for pair in each], names


def each_input(inputs: Any, count: int) -> list | None:
    if inputs is None:
        return [None] * count
    return list(inputs) if isinstance(inputs, list | tuple) else along_first_axis(inputs)


def along_first_axis(tree: Any) -> list | None:
    leaves, layout = jax.tree.flatten(tree, is_leaf=is_column)
    arrays = all(isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim > 1 for leaf in leaves)
    if not arrays or len(set(map(len, leaves))) != 1:
        return None
    on_host = (a if isinstance(a, jax.core.Tracer) else np.asanyarray(a) for a in leaves)
    return [jax.tree.unflatten(layout, rows) for rows in zip(*on_host, strict=True)]


def _matched(inputs: Any, ys: Panel) -> Any:
    if not (isinstance(inputs, Panel) and inputs.units and ys.units):
        return getattr(inputs, "series", inputs)
    if set(inputs.units) != set(ys.units):
        raise ValueError(
            f"`ys` has the units {list(ys.units)}, but `inputs` has {list(inputs.units)}. Rename "
            "them, or give `inputs` as a list to match them by position."
        )
    return list(map(dict(zip(inputs.units, inputs.series, strict=True)).get, ys.units))


def _is_grouped(node: Any) -> bool:
    return type(node).__name__.endswith("GroupBy")


def _without_keys(groups: list[tuple[Any, Any]]) -> dict:
    """The columns by which a table was grouped are no data."""
    keys = [key if isinstance(key, tuple) else (key,) for key, _ in groups]
    tables = [as_table(group) for _, group in groups]

    def is_key(k: int) -> bool:
        pairs = zip(keys, tables, strict=True)
        return all(set(table.columns[k].tolist()) <= set(key) for key, table in pairs)

    if tables and tables[0].names:
        kept = tuple(name for k, name in enumerate(tables[0].names) if not is_key(k))
        tables = [table.select(kept) for table in tables]
    for k, table in enumerate(tables):
        index = table.index
        for level in reversed(range(getattr(index, "nlevels", 0))):
            if set(index.get_level_values(level)) <= set(keys[k]):
                index = index.droplevel(level) if index.nlevels > 1 else None
        tables[k] = Table(table.names, table.columns, index)
    return {key[0] if len(key) == 1 else key: a for key, a in zip(keys, tables, strict=True)}


def _levels_of_units(index: Any) -> list[int]:
    """Those that are no times. Where none has a name or says what it is, the last is the time."""
    levels = index.levels

    def is_time(k: int) -> bool:
        if _WORDS_OF_UNITS.search(str(levels[k].name)):
            return False
        if levels[k].dtype.kind in "iuf" and levels[k].name is not None:
            return has_name_of_time(levels[k])  # a firm may be number 1999
        follows_years = k > 0 and lies_in(levels[k - 1], YEARS) and are_parts_of_years(levels[k])
        return has_name_of_time(levels[k]) or follows_years or times_of(levels[k]) is not None

    units = [k for k in range(len(levels)) if not is_time(k)]
    numbers = [k for k in units if levels[k].dtype.kind in "iuf"]
    unknown = [k for k in numbers if not _WORDS_OF_UNITS.search(str(levels[k].name))]
    if len(units) == len(levels) and (len(unknown) < 2 or levels[unknown[-1]].name is None):
        return [k for k in units if k != (unknown or units)[-1]]
    if unknown and (len(units) == len(levels) or 0 not in units):
        raise ValueError(
            f"Level {unknown[-1]} of the index of `ys` may be a unit or a time. Name the levels, "
            "as with .rename_axis(['unit', 'time']) or ['year', 'month']."
        )
    return units
