"""Checking data against a model. Every entry point comes through here, once."""

import contextlib
import copy
from collections.abc import Sized
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from paris_jax._data.conversion import as_array, as_numbers, first_row
from paris_jax._data.frames import Labels, of_a_panel
from paris_jax._data.inputs import cast_inputs, cast_like_earlier
from paris_jax._data.panels import along_first_axis, by_unit, each_input
from paris_jax._data.series import ColumnNames, Series
from paris_jax._data.spacing import Timeline
from paris_jax._data.tables import (
    arranged,
    is_column,
    names_in,
    shared_index,
    with_named_rows,
    with_tables,
)
from paris_jax._data.times import times_of
from paris_jax._modelling.feedback import Lagged, check_past, first_lagged, own_input, with_past
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import observation_like
from paris_jax._modelling.trial import Functional, Trial
from paris_jax._numerics import trees

# A live step has no time to look for labels on these, or to check a number below this size.
_UNLABELLED, _SAFE = (float, np.ndarray, np.generic, jax.Array), 1e38


class Data(NamedTuple):
    """The (ys, inputs) of each series, as arrays with all the digits that they came with."""

    each: list[tuple[PyTree, PyTree]]
    columns: ColumnNames
    times: Any = None  # the pandas index of all their rows


class Reader:
    """Reads series from their start; or with a `state`, what follows the steps that it has seen.

    `functional` is any function of (x_prev, x, y, u) that will read the inputs too.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        functional: Functional = None,
        state: Any = None,
        columns: ColumnNames | None = None,
        is_tried: bool = False,
    ):
        self.is_tried = is_tried  # whether these data have passed the trial of integers before
        self.model, self.functional, self.dtype = model, functional, working_dtype(model)
        self.state, self.last_u = state, state and state.internals.last_u
        self.columns = state.internals.columns if state else columns or ColumnNames()
        last_y = state.internals.last_y if state and self.last_u is None else None
        self._takes_a_number = getattr(last_y, "shape", None) == ()
        self.position = 0  # of the next row, in messages
        self.index: Any = None  # of the rows that it read last
        self._trials: dict[Any, Trial] = {}

    @property
    def labels(self) -> Labels:
        return Labels(self.index, self.columns)

    def after(self, last_u: PyTree, count: int = 0) -> "Reader":
        """For what follows so many further steps, of which the last had this input."""
        later = copy.copy(self)
        later.last_u, later.position = last_u, self.position + count
        return later

    def several(self, ys: Any, inputs: Any) -> list[Series]:
        data = ys if isinstance(ys, Data) else self.data(ys, inputs)
        self.columns, self.index, found = data.columns, data.times, []
        for index, (ys, us) in enumerate(data.each):
            with _about(index, len(data.each)):
                found.append(self._checked(ys, us))
        return found

    def end_to_end(self, ys: Any, inputs: Any) -> Series:
        return Series.joined(self.several(ys, inputs))

    def one(self, ys: Any, inputs: Any, timeline: Timeline | None = None) -> Series:
        """A `timeline` has seen the pieces before this one, and may see more. `ys` may be None."""
        if (units := by_unit(ys, inputs)) is not None:
            if len(units[0]) != 1 or units[1] is None:
                raise ValueError(
                    f"`ys` is a panel of {len(units[0])} series, and this call takes one. Call it "
                    "for each. pj.fit, pj.filter, pj.log_likelihood and `run` take panels."
                )
            ys, inputs = units[0][0], units[1][0]
        ys, us, self.index = self._arrays(ys, inputs)
        whole = Timeline("ys" if ys is not None else "inputs")
        (timeline or whole).add(times_of(self.index), us)
        whole.end()
        self.last_given = ys, us  # with all their digits
        return self._checked(ys, us)

    def row(self, y: Any, u: Any, names: tuple[str, str] = ("y", "u")) -> Series:
        """One step, with no axis of time."""
        if u is None and self._takes_a_number and isinstance(y, float) and abs(y) < _SAFE:
            return Series(np.asarray(y, self.dtype), None, columns=self.columns)
        if not (u is None or isinstance(u, _UNLABELLED)):
            u = with_named_rows(u, last := own_input(self.last_u))
            u = arranged(names[1], "inputs", u, last, self.columns)
        us = jax.tree.map(lambda a: as_array(names[1], a)[None], u, is_leaf=is_column)
        like = self._like(us)
        if not isinstance(y, _UNLABELLED):
            y = arranged(names[0], "ys", with_named_rows(y, like), like, self.columns)
        if self.state is None:
            self.columns = names_in(y, u)
        y = jax.tree.map(lambda a: np.full(a.shape, np.nan), like) if y is None else y
        series = self._checked(_shaped(names[0], y, like, is_row=True), us, names)
        return Series(*series.at(0), flaws=series.flaws, columns=self.columns)

    def data(self, ys: Any, inputs: Any) -> Data:
        """One series if `ys` can be read as one, and otherwise several."""
        units: Any = by_unit(ys, inputs) or self._unlabelled_units(ys, inputs) or ([ys], [inputs])
        if not units[0]:
            raise ValueError("`ys` is an empty panel. Pass at least one series.")
        if units[1] is None or len(units[1]) != len(units[0]):
            raise ValueError(
                f"`ys` holds {len(units[0])} series. Give `inputs` as a list with one entry each."
            )
        each, indexes = [], []
        for index, pair in enumerate(zip(units[0], units[1], strict=True)):
            with _about(index, len(units[0])):
                ys, us, labels = self._arrays(*pair)
                Timeline().add(times_of(labels), us).end()
            each.append((ys, us))
            indexes.append(labels)
        if len({str(jax.tree.map(lambda a: a.shape[1:], us)) for _, us in each}) > 1:
            raise ValueError("The series' `inputs` differ in shape. Give each the same columns.")
        return Data(each, self.columns, of_a_panel(indexes, units[2] if len(units) > 2 else ()))

    def _unlabelled_units(self, ys: Any, inputs: Any) -> tuple[list, list | None] | None:
        """The items of a list, or the rows of an array, if the model takes each as a series."""
        is_list = isinstance(ys, list | tuple) and bool(ys) and _has_rows(ys[0])
        readings = []
        if rows := along_first_axis(ys):  # a tuple of inputs is then a pytree too
            each = along_first_axis(inputs) if isinstance(inputs, tuple) else None
            readings.append((rows, each or each_input(inputs, len(rows))))
        if is_list:
            readings.append((list(ys), each_input(inputs, len(ys))))
        several = next((a for a in readings if self._takes(a[0][0], (a[1] or [None])[0])), None)
        if not readings or not self._takes(ys, inputs):
            # For a list that is neither, the better message is about its first item.
            return several or (readings[-1] if is_list and is_column(ys) else None)
        if several and is_list and inputs is not None and len(ys[0]) > 1:
            raise ValueError(
                f"`ys` may be {len(ys)} series of {len(ys[0])} steps, or one series of {len(ys)} "
                "vectors, and the model takes both. Say which you mean: pass pj.Panel(ys) for "
                "several, or np.array(ys) for one."
            )
        return None

    def _takes(self, ys: Any, inputs: Any) -> bool:
        try:
            self._arrays(ys, inputs, keeps_names=False)
        except Exception:  # the user's code may raise anything at inputs of another shape
            return False
        return True

    def _arrays(self, ys: Any, inputs: Any, keeps_names: bool = True) -> tuple[PyTree, PyTree, Any]:
        ys, inputs = with_tables((ys, inputs))
        index = shared_index(ys, inputs)
        inputs = arranged("inputs", "inputs", inputs, own_input(self.last_u), self.columns)
        us = jax.tree.map(lambda leaf: as_array("inputs", leaf), inputs, is_leaf=is_column)
        ys = arranged("ys", "ys", ys, like := self._like(us), self.columns)
        if keeps_names and self.state is None:
            self.columns = self.columns or names_in(ys, inputs)
        if ys is not None:
            check_lengths(us, len(jax.tree.leaves(ys := _shaped("ys", ys, like))[0]))
        return ys, us, index

    def _like(self, us: PyTree) -> PyTree:
        return self.state.internals.last_y if self.state else self._trial(us).like

    def _trial(self, us: PyTree) -> Trial:
        """What the model emits, and does with its inputs, depends on their shapes and types."""
        kind = tuple((a.shape[1:], a.dtype) for a in jax.tree.leaves(us)), jax.tree.structure(us)
        if kind not in self._trials:
            first = jax.tree.map(lambda a: a[:1] if a.ndim else a, us)
            u = jax.tree.map(lambda a: a[0, ...], cast_inputs("inputs", first, self.dtype))
            check_past(self.model, like := observation_like(self.model, u))
            x = self.state and self.state.particles.example()
            self._trials[kind] = Trial.of(self.model, self.functional, x, like, u)
        return self._trials[kind]

    def _checked(self, ys: PyTree, us: PyTree, names: tuple[str, str] = ("ys", "inputs")) -> Series:
        def cast(leaf: Any) -> Any:
            array = as_numbers(names[0], leaf, self.dtype)
            if (index := first_row(np.isinf, array)) is not None:
                raise ValueError(
                    f"`{names[0]}` is infinite in {self.dtype} at index {index + self.position}. "
                    "Correct it, or replace it by NaN to mark it as missing."
                )
            return array

        ys, last = jax.tree.map(cast, ys), self.last_u
        if self.state is None:
            us, last = cast_inputs(names[1], us, self.dtype), first_lagged(self.model, None)
        elif us is None and last is None:
            return Series(ys, None, columns=self.columns)
        else:
            us = cast_like_earlier(names[1], us, own_input(last), self.dtype, self.position)
        trial = self._trial(us)
        trial = trial._replace(has_integer_work=False) if self.is_tried else trial
        if isinstance(last, Lagged) and ys is not None:
            _check_complete(names[0], self.model, ys, self.position)
            us = with_past(last.next_past() if self.state else last.past, ys, us)
        us, flaws = trial.tried(ys, us, names[1], self.position)
        return Series(ys, us, flaws=flaws, columns=self.columns)


def for_any_model(ys: Any, inputs: Any) -> tuple[PyTree, PyTree]:
    """One series as arrays in JAX's default precision, for a function of the user's own."""
    (ys, inputs), dtype = with_tables((ys, inputs)), jax.dtypes.canonicalize_dtype(float)
    us = jax.tree.map(lambda leaf: as_array("inputs", leaf), inputs, is_leaf=is_column)
    Timeline().add(times_of(shared_index(ys, inputs)), us).end()
    ys = jax.tree.map(
        lambda a: a if isinstance(a, jax.Array) else as_numbers("ys", a, dtype),
        ys,
        is_leaf=is_column,
    )
    return ys, cast_inputs("inputs", us, dtype)


def check_lengths(us: PyTree, length: int) -> None:
    for leaf in jax.tree.leaves(us):
        if leaf.ndim and len(leaf) != length:
            raise ValueError(
                f"`inputs` has {len(leaf)} rows, but there are {length} steps. Give one row a step."
            )


def _shaped(name: str, ys: Any, like: PyTree, is_row: bool = False) -> PyTree:
    """Arrays shaped like the model's observations, on an axis of time."""

    def read(one: Any, part: Any) -> Any:
        array = as_array(name, part)[None] if is_row else as_array(name, part)
        if array.ndim and len(array) == 0:
            raise ValueError(f"`{name}` is empty. Pass at least one observation.")
        if array.ndim and (
            array.shape[1:] == one.shape or {array.shape[1:], one.shape} == {(), (1,)}
        ):
            return array.reshape(len(array), *one.shape)
        found, cure = f"shape {array.shape[is_row:]}", _ROW if is_row else _AXES
        if not is_row and array.ndim == 2 and getattr(part, "names", None):
            found, cure = f"the columns {list(part.names)}", _COLUMNS
        raise ValueError(
            f"`{name}` has {found}, but the model emits observations of shape {one.shape}. {cure}"
        )

    layout: Any = jax.tree.structure(like)
    try:
        parts = layout.flatten_up_to(ys)
    except ValueError as error:
        raise ValueError(
            f"`{name}` does not have the structure that the model emits. "
            f"Arrange it as {trees.shapes(like)}, where each entry shows one observation's shape."
        ) from error
    arrays = list(map(read, jax.tree.leaves(like), parts))
    if len(lengths := set(map(len, arrays))) > 1:
        raise ValueError(
            f"The parts of `ys` have the lengths {sorted(lengths)}. Pad them with NaN."
        )
    return layout.unflatten(arrays)


_ROW = "Pass one observation, or None if it is missing."
_COLUMNS = "Select the observed ones. For a series in each, pass pj.Panel(ys)."
_AXES = (
    "Put time on the first axis. Give several series as a list, or to a call that takes no panel, "
    "through jax.vmap."
)


def _check_complete(name: str, model: Any, ys: PyTree, offset: int) -> None:
    for leaf in [] if model.reads_missing else jax.tree.leaves(ys):
        if (index := first_row(np.isnan, leaf)) is not None:
            raise ValueError(
                f"`{name}` is missing at index {index + offset}, and {type(model).__name__} reads "
                "past observations. Split the series there, or let its methods deal with NaN in "
                "`u.past` and set reads_missing = True on the class."
            )


@contextlib.contextmanager
def _about(index: int, count: int) -> Any:
    try:
        yield
    except (TypeError, ValueError) as error:
        if count > 1:
            error.add_note(f"This is about `ys`[{index}], as `ys` was read as a list of series.")
        raise


def _has_rows(item: Any) -> bool:
    return isinstance(item, Sized) and not isinstance(item, str) and getattr(item, "ndim", 1) > 0
