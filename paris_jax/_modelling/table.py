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
    cells = [
        [show(float(entry)) for entry in _medians(model, models[0], num_run_axes)]
        for model, show in zip(models, shows, strict=True)
    ]
    rows = [("", *columns), *zip(entry_names(models[0], num_run_axes), *cells, strict=True)]
    width = max(len(row[0]) for row in rows)
    return [
        " ".join([name.ljust(width), *(cell.rjust(12) for cell in cells)]) for name, *cells in rows
    ]


def entry_names(model: StateSpaceModel, num_run_axes: int = 0) -> list[str]:
    return [
        f"{leaf.name}{list(at) or ''}"
        for leaf in describe_leaves(model)
        if leaf.is_parameter
        for at in np.ndindex(np.shape(leaf.value)[num_run_axes:])
    ]


def _medians(model: StateSpaceModel, like: StateSpaceModel, num_run_axes: int) -> list[float]:
    return [
        entry
        for leaf, value in zip(describe_leaves(like), jax.tree.leaves(model), strict=True)
        if leaf.is_parameter
        for entry in np.ravel(np.median(np.asarray(value), axis=tuple(range(num_run_axes))))
    ]
