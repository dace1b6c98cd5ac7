"""A model's parameters as lines of text."""

from collections.abc import Callable, Mapping

import jax
import numpy as np

from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves

Column = tuple[StateSpaceModel, Callable[[float], str]]


def show_value(value: float) -> str:
    return f"{value:.5g}"


def show_error(error: float) -> str:
    return "fixed" if error == 0 else "flat" if np.isinf(error) else f"{error:.3g}"


def table(columns: Mapping[str, Column], num_run_axes: int = 0) -> list[str]:
    """A line for each entry, named as `frozen` takes it. Of several runs it shows the median."""
    models, shows = zip(*columns.values(), strict=True)
    rows = [["", *columns]]
    for leaf, *values in zip(
        describe_leaves(models[0]), *map(jax.tree.leaves, models), strict=True
    ):
        if leaf.is_parameter:
            values = [
                np.median(value, axis=tuple(range(num_run_axes)))
                for value in map(np.asarray, values)
            ]
            for at in np.ndindex(values[0].shape):
                cells = [show(float(value[at])) for show, value in zip(shows, values, strict=True)]
                rows.append([f"{leaf.name}{list(at) or ''}", *cells])
    width = max(len(row[0]) for row in rows)
    return [
        " ".join([name.ljust(width), *(cell.rjust(12) for cell in cells)]) for name, *cells in rows
    ]
