"""Results as pandas tables, with the labels that their data came with."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._data.series import ColumnNames, Names

Result = TypeVar("Result")


class Labels(NamedTuple):
    """A pandas index for the rows, or None; the data's columns; and the levels of any quantiles."""

    index: Any = None
    columns: ColumnNames = ColumnNames()
    levels: tuple[float, ...] = ()


class Labelled:
    """A result with `Labels` beside its pytree, so that results of different dates still stack.

    One that JAX has rebuilt therefore has none. Equinox would see them if they were not in a slot.
    """

    __slots__ = ("_labels",)

    def __getstate__(self) -> tuple[dict, Labels]:
        return vars(self), labels_of(self)

    def __setstate__(self, state: Any) -> None:
        fields, labels = state if isinstance(state, tuple) else (state, Labels())
        vars(self).update(fields)
        labelled(self, labels)


def labelled(result: Result, labels: Labels) -> Result:
    object.__setattr__(result, "_labels", labels)
    return result


def labels_of(result: Labelled) -> Labels:
    return getattr(result, "_labels", Labels())


def joined(indexes: Sequence[Any]) -> Any:
    """End to end, or None unless every piece has one."""
    if not indexes or any(index is None for index in indexes):
        return None
    return indexes[0].append(list(indexes[1:])) if len(indexes) > 1 else indexes[0]


def of_a_panel(indexes: Sequence[Any], units: Sequence[Any]) -> Any:
    """(unit, time), for series that lie end to end."""
    if len(indexes) == 1 or any(index is None for index in indexes):
        return joined(indexes)
    import pandas

    tables = [pandas.DataFrame(index=index) for index in indexes]
    return pandas.concat(tables, keys=units if len(units) else range(len(tables))).index


def frame_of(parts: Mapping[str, PyTree], index: Any, names: Names = ()) -> Any:
    """A column for each part. If one has several entries, a second level of columns names them."""
    import pandas

    columns = {}
    for part, tree in parts.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            place, rows = jax.tree_util.keystr(path, simple=True, separator="."), np.asarray(leaf)
            for at in np.ndindex(rows.shape[1:]):
                is_named = not place and rows.shape[1:] == (len(names),)
                entry = names[at[0]] if is_named else f"{place}{list(at) or ''}"
                columns[part, entry] = rows[:, *at]
    frame = pandas.DataFrame(columns, index)
    return frame if any(entry for _, entry in columns) else frame.droplevel(1, axis=1)


def states_frame(result: Any, quantiles: PyTree, index: Any = None) -> Any:
    """Of a result with a `mean` and a `variance`. `index` serves if its data had none."""
    check_one_run(result.status.steps)
    labels, parts = labels_of(result), {"mean": result.mean, "variance": result.variance}
    count = 0 if quantiles is None else jax.tree.leaves(quantiles)[0].shape[-1]
    for k, level in enumerate(labels.levels or range(count)):
        parts[f"quantile {level}"] = jax.tree.map(lambda a, k=k: a[..., k], quantiles)
    return frame_of(parts, index if labels.index is None else labels.index)


def check_one_run(scalar: Any) -> None:
    if np.ndim(scalar):
        raise ValueError(
            "This result holds several runs, and a table is of one. Select it first, as with "
            "jax.tree.map(lambda a: a[0], result)."
        )
