"""The tables and series of pandas, polars and Arrow, and the matching of their labels."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._data.series import ColumnNames, Names
from paris_jax._data.times import as_dates, has_name_of_time, times_of


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Named columns, or the entries of one row. NumPy reads it as an array.

    Attributes:
        names: Empty if the columns are merely numbered, and None if it is a lone series.
        index: The labels of its rows: its column of dates, its pandas index, or None.
    """

    names: Names | None
    columns: Sequence[Any]
    index: Any = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        for name, column in zip(self.names or (), map(np.asarray, self.columns), strict=False):
            texts = (a for a in column.flat if isinstance(a, str))
            if column.dtype.kind in "OU" and (text := next(texts, None)) is not None:
                raise TypeError(f"its column {name!r} holds the text {str(text)!r}")
        return self.columns[0] if self.names is None else np.stack(self.columns, axis=-1)

    def select(self, names: Names) -> "Table":
        own = list(self.names or ())
        plain = list(map(_plain, own))
        places = (own.index(a) if a in own else plain.index(_plain(a)) for a in names)
        return Table(names, [self.columns[k] for k in places], self.index)


def is_column(node: Any) -> bool:
    """A list holds the rows of one array, and is not a pytree of several."""
    return isinstance(node, list)


def with_tables(data: PyTree) -> PyTree:
    return jax.tree.map(as_table, data, is_leaf=is_column)


def as_table(node: Any, is_wide: bool = False) -> Any:
    """Any other node stays as it is. A wide table has a column for each unit, and maybe a time."""
    if isinstance(node, np.ndarray) and node.dtype.names:
        return Table(node.dtype.names, [node[name] for name in node.dtype.names])
    if is_column(node) and node and (rows := _labelled_rows(node)):
        return rows
    if hasattr(node, "iloc") and node.ndim == 1:
        return Table(None, [node.to_numpy()], node.index)
    if isinstance(node, Table) or not hasattr(type(node), "columns"):
        return node
    import narwhals  # these take a while, and only tables need them
    import pandas

    if hasattr(node, "iloc") and not node.columns.is_unique:
        node = node.set_axis(range(node.shape[1]), axis=1)
    frame = narwhals.from_native(node)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    columns, index = {a.name: a for a in frame.iter_columns()}, narwhals.maybe_get_index(frame)
    dated: dict[Any, Any] = {}
    for name, column in columns.items():
        if len(column) and not column.dtype.is_numeric():
            labels = pandas.Index(node[name] if hasattr(node, "iloc") else column.to_numpy())
            if (zone := getattr(column.dtype, "time_zone", None)) and index is None:
                labels = labels.tz_localize("UTC").tz_convert(zone)
            dated |= {} if as_dates(labels) is None else {name: labels}
    first = next(iter(columns)) if len(columns) > 1 else None
    is_saved_index = first in ("", "Unnamed: 0")  # as pandas writes one that has no name
    if first is not None and first not in dated:
        labels = pandas.Index(columns[first].to_numpy(), name=None if is_saved_index else first)
        if is_saved_index or (is_wide and has_name_of_time(labels)):
            index, _ = labels, columns.pop(first)
    if len(dated) == 1 < len(columns):
        name, labels = dated.popitem()
        index, _ = index if getattr(index, "nlevels", 1) > 1 else labels, columns.pop(name)
    names = () if list(columns) == list(range(len(columns))) else tuple(map(str, columns))
    return Table(names, [column.to_numpy() for column in columns.values()], index)


def with_named_rows(row: PyTree, like: PyTree = None) -> PyTree:
    """With a `Table` for each labelled row. A dict or a named tuple is one if `like` is 1-D."""
    if (is_vector := getattr(like, "ndim", None) == 1) and (fields := _fields_of(row)):
        return Table(tuple(map(str, fields)), list(fields.values()))

    def read(node: Any) -> Any:
        if hasattr(node, "iloc") and node.ndim == 1 and node.index.dtype.kind == "O":
            return Table(tuple(map(str, node.index)), node.tolist())
        table = node if is_column(node) else as_table(node)
        if is_vector and getattr(table, "names", None) and len(table.columns[0]) == 1:
            return Table(table.names, [column[0] for column in table.columns])
        return table

    return jax.tree.map(read, row, is_leaf=is_column)


def arranged(name: str, place: str, data: PyTree, like: PyTree, known: ColumnNames) -> PyTree:
    """As the dict or named tuple that `like` may be, with the columns that the run began with."""
    if isinstance(data, Table) and data.names is not None and (fields := _fields_of(like)):
        wanted = tuple(map(str, fields))
        if sorted(map(_plain, data.names)) != sorted(map(_plain, wanted)):
            raise ValueError(
                f"`{name}` has the columns {list(data.names)}, but the model's are {list(wanted)}. "
                "Select or rename them. Fill one that was never observed with NaN."
            )
        named = dict(zip(fields, data.select(wanted).columns, strict=True))
        return type(like)(**named) if isinstance(like, tuple) else named

    def arrange(path: tuple, table: Any) -> Any:
        wanted = dict(known).get(place + jax.tree_util.keystr(path))
        if not (wanted and isinstance(table, Table) and table.names):
            return table
        if not set(map(_plain, wanted)) <= set(map(_plain, table.names)):
            raise ValueError(
                f"`{name}` has the columns {list(table.names)}, but the run began with "
                f"{list(wanted)}. Rename them, or pass .to_numpy() to match them by position."
            )
        return table.select(wanted)

    return jax.tree.map_with_path(arrange, data, is_leaf=is_column) if known else data


def names_in(ys: PyTree, inputs: PyTree) -> ColumnNames:
    """A lone column of observations has nothing to be confused with, so its name is not kept."""
    return ColumnNames(
        (place + jax.tree_util.keystr(path), leaf.names)
        for place, data, least in (("ys", ys, 2), ("inputs", inputs, 1))
        for path, leaf in jax.tree.leaves_with_path(data, is_leaf=is_column)
        if isinstance(leaf, Table) and leaf.names and len(leaf.names) >= least
    )


def shared_index(ys: PyTree, inputs: PyTree) -> Any:
    """Or None. Rows are paired by position, so tables must agree on what each position is."""
    tables = jax.tree.leaves((ys, inputs), is_leaf=is_column)
    indexes = [a.index for a in tables if isinstance(a, Table) and a.index is not None]
    first, *others = sorted(indexes, key=_numbers_rows) or [None]
    for other in others:
        if not (_are_equal(first, other) or _numbers_rows(other) > _numbers_rows(first)):
            raise ValueError(
                "The tables in `ys` and `inputs` have different indexes. Align them, as with "
                "inputs.reindex(ys.index), or pass .to_numpy() to pair their rows by position."
            )
    is_named = getattr(first, "name", None) is not None and not has_name_of_time(first)
    if is_named and not first.is_unique and times_of(first) is None:
        raise ValueError(
            f"The index {first.name!r} of `ys` repeats its labels, as if they were units. For "
            f"several series, pass ys.groupby({first.name!r}); for one, pass .to_numpy()."
        )
    return first


def _numbers_rows(index: Any) -> bool:
    """Such labels contradict no dates."""
    return index.dtype.kind == "i" and times_of(index) is None


def _are_equal(first: Any, second: Any) -> bool:
    if first.equals(second):
        return True
    ours, theirs = times_of(first), times_of(second)
    are_dates = ours and theirs and ours.clock is not None and theirs.clock is not None
    return bool(ours and theirs and are_dates and np.array_equal(ours.values, theirs.values))


def _labelled_rows(items: list) -> Table | None:
    if isinstance(items[0], float | int | list) or not hasattr(items[0], "__len__"):
        return None
    first = with_named_rows(items[0], like=np.zeros(1))
    if not (getattr(first, "names", None) and all(np.ndim(a) == 0 for a in first.columns)):
        return None
    rows = [with_named_rows(item, like=np.zeros(1)) for item in items]
    if not all(set(getattr(row, "names", None) or ()) == set(first.names) for row in rows):
        return None
    return Table(
        first.names, list(zip(*(a.select(first.names).columns for a in rows), strict=True))
    )


def _fields_of(node: Any) -> Mapping | None:
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return dict(zip(node._fields, node, strict=True))
    return node if isinstance(node, Mapping) else None


def _plain(name: str) -> str:
    return name.strip().casefold()
