"""Tables of pandas, polars or Arrow, and the matching of their columns by name."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._core.arguments import warn

Names = tuple[str, ...]


@jax.tree_util.register_static
class ColumnNames(tuple[tuple[str, Names], ...]):
    """For each table of a run, its place, such as "inputs", and its names. They are no arrays."""


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Named columns, or the entries of one row. NumPy reads it as an array.

    Attributes:
        names: Empty if the columns are merely numbered.
        index: The labels of its rows: its column of dates, its pandas index, or None.
    """

    names: Names
    columns: Sequence[Any]
    index: Any = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        for name, column in zip(self.names, map(np.asarray, self.columns), strict=False):
            texts = (a for a in column.flat if isinstance(a, str))
            if column.dtype.kind in "OU" and (text := next(texts, None)) is not None:
                raise TypeError(f"its column {name!r} holds the text {str(text)!r}")
        return np.stack(self.columns, axis=-1)

    def select(self, names: Names) -> "Table":
        columns = dict(zip(map(_plain, self.names), self.columns, strict=True))
        if len(columns) < len(self.names):  # some differ in case alone
            return Table(names, [self.columns[self.names.index(a)] for a in names], self.index)
        return Table(names, [columns[_plain(name)] for name in names], self.index)


def is_column(node: Any) -> bool:
    """A list holds the rows of one array, and is not a pytree of several."""
    return isinstance(node, list)


def with_tables(data: PyTree) -> PyTree:
    """With a `Table` for each data frame."""
    return jax.tree.map(_as_table, data, is_leaf=is_column)


def with_named_rows(row: PyTree, like: PyTree = None) -> PyTree:
    """With a `Table` for each labelled row. A dict or a named tuple is one if `like` is 1-D."""
    if getattr(like, "ndim", None) == 1 and (fields := _fields_of(row)):
        return Table(tuple(map(str, fields)), list(fields.values()))

    def read(node: Any, is_vector: bool = getattr(like, "ndim", None) == 1) -> Any:
        if hasattr(node, "iloc") and node.ndim == 1 and node.index.dtype.kind == "O":
            return Table(tuple(map(str, node.index)), node.tolist())
        table = _as_table(node)
        if is_vector and isinstance(table, Table) and len(table.columns[0]) == 1:
            return Table(table.names, [column[0] for column in table.columns])
        return table

    return jax.tree.map(read, row, is_leaf=is_column)


def split_by_name(name: str, data: PyTree, like: PyTree) -> PyTree:
    """A table as the dict or the named tuple that `like` is."""
    if not (isinstance(data, Table) and (fields := _fields_of(like))):
        return data
    wanted = tuple(map(str, fields))
    if sorted(map(_plain, data.names)) != sorted(map(_plain, wanted)):
        raise ValueError(
            f"`{name}` has the columns {list(data.names)}, but the model's are {list(wanted)}. "
            "Select or rename them. Fill one that was never observed with NaN."
        )
    columns = data.select(wanted).columns
    return (
        type(like)(*columns) if isinstance(like, tuple) else dict(zip(like, columns, strict=True))
    )


def names_in(ys: PyTree, inputs: PyTree) -> ColumnNames:
    """A lone column of observations has nothing to be confused with, so its name is not kept."""
    return ColumnNames(
        (place + jax.tree_util.keystr(path), leaf.names)
        for place, data, least in (("ys", ys, 2), ("inputs", inputs, 1))
        for path, leaf in jax.tree.leaves_with_path(data, is_leaf=is_column)
        if isinstance(leaf, Table) and len(leaf.names) >= least
    )


def in_known_order(name: str, place: str, data: PyTree, known: ColumnNames) -> PyTree:
    """With the columns that the run began with. Those without names keep their positions."""

    def arrange(path: tuple, table: Any) -> Any:
        wanted = dict(known).get(place + jax.tree_util.keystr(path))
        if wanted and is_column(table) and table and (rows := _labelled_rows(table)):
            table = rows
        if not (wanted and isinstance(table, Table) and table.names):
            return table
        given, needed = list(map(_plain, table.names)), list(map(_plain, wanted))
        if set(needed) <= set(given):
            return table.select(wanted)
        message = (
            f"`{name}` has the columns {list(table.names)}, but the run began with {list(wanted)}. "
            "Rename them, or pass .to_numpy() to match them by position."
        )
        pairs = zip(given, needed, strict=False)
        if len(given) != len(needed) or any(a != b and a in needed for a, b in pairs):
            raise ValueError(message)
        warn(message)
        return table

    return jax.tree.map_with_path(arrange, data, is_leaf=is_column) if known else data


def _labelled_rows(items: list) -> Table | None:
    rows = [with_named_rows(item, like=np.zeros(1)) for item in items]
    names = getattr(rows[0], "names", ())
    if not (names and all(set(getattr(row, "names", ())) == set(names) for row in rows)):
        return None
    return Table(names, list(zip(*(row.select(names).columns for row in rows), strict=True)))


def _as_table(node: Any) -> Any:
    if isinstance(node, np.ndarray) and node.dtype.names:
        return Table(node.dtype.names, [node[name] for name in node.dtype.names])
    if not hasattr(node, "columns") or isinstance(node, Table):
        return node
    import narwhals  # it takes a while, and only tables need it

    if hasattr(node, "iloc") and not node.columns.is_unique:
        return node
    frame: Any = narwhals.from_native(node, eager_only=True, pass_through=True)
    if frame is node or not frame.columns:
        return node
    columns = {column.name: column for column in frame.iter_columns()}
    dates = [a for a, b in columns.items() if b.dtype in (narwhals.Date, narwhals.Datetime)]
    index = narwhals.maybe_get_index(frame)
    if len(dates) == 1 < len(columns):
        index = columns.pop(dates[0]).to_numpy()
    names = () if list(columns) == list(range(len(columns))) else tuple(map(str, columns))
    return Table(names, [column.to_numpy() for column in columns.values()], index)


def _fields_of(node: Any) -> Mapping | None:
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return dict(zip(node._fields, node, strict=True))
    return node if isinstance(node, Mapping) else None


def _plain(name: str) -> str:
    return name.strip().casefold()
