"""Trying a model on every row of its inputs, from one state, before a sweep uses them.

JAX reports no index out of range, no overflow and no rounding. Each is made to show in the laws of
a step, so that it counts only where it reaches them. An input may be missing wherever it does not.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._analysis import integers
from paris_jax._analysis.derivatives import held_constant
from paris_jax._analysis.walking import Reading, is_solver, read
from paris_jax._lowering.device import compiled_quickly
from paris_jax._lowering.rewriting import ALL_NESTED, Rewrite, rewritten
from paris_jax._modelling.constraints import Constraint
from paris_jax._modelling.densities import arrays_of
from paris_jax._modelling.feedback import Lagged, first_lagged, own_input
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves, with_leaves, working_dtype
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.padding import coarse_length, first_rows, padded
from paris_jax.distributions._any_law import draw, has_log_prob, masked_log_prob

Functional = Callable[[PyTree, PyTree, PyTree, PyTree], PyTree] | None

# A row's flaw is its place here, counted from 1.
CAUSES = {
    "bad_index": "The model takes an index that is out of range, and JAX would use another entry "
    "in its place. Count from 0, as in effects[month - 1], and give `presample` a row for "
    "each lag.",
    "overflow": "The model's arithmetic on integer inputs overflows. Pass them as floats.",
    "missing_input": "An input is missing, and the model needs it. Fill it in; or if only the "
    "emission reads it, mark that observation as missing too.",
    "rounded_input": "The inputs are too large for their precision, so rounding changes the "
    "model's laws. Subtract the first value, as from time stamps, or enable float64.",
}
# The flaw of a row in which an input that was not needed has been filled in.
FILLED = -1
# Below the first size, a float keeps four decimals. Below the second, a whole number is a label or
# a count, which may be tested for equality.
_LARGE, _LARGE_WHOLE = 2.0**10, 2.0**20
# The rows on which rounding is tried. Noise must span so many of the moves that it causes.
_NUM_ROUNDED, _LEAST_SPACINGS = 64, 32


class Trial(NamedTuple):
    """`x` is the state from which the rows go on, or None if they begin a series."""

    model: StateSpaceModel
    functional: Functional
    x: PyTree
    like: PyTree  # one observation
    has_integer_work: bool = True
    tests_for_nan: bool = False

    @classmethod
    def of(
        cls, model: StateSpaceModel, functional: Functional, x: PyTree, like: PyTree, u: PyTree
    ) -> "Trial":
        is_read, *found = eqx.filter_eval_shape(_survey, model, functional, like, u)
        if u is not None and x is None and not is_read:
            raise ValueError(
                f"`inputs` are given, but no method of {type(model).__name__} reads `u`, so they "
                "would have no effect. Use a model that reads them, or leave `inputs` out."
            )
        return cls(model, functional, x, like, *found)

    def tried(self, ys: PyTree, us: PyTree, name: str, offset: int) -> tuple[PyTree, Any]:
        """The inputs with unneeded gaps filled, and each row's flaw or None. It may raise."""
        inputs = jax.tree.leaves(own_input(us))
        traced = trees.is_traced(inputs)
        has_gaps = any(trees.is_float(a) and (traced or np.isnan(a).any()) for a in inputs)
        are_large = any(traced or np.any(np.abs(a) > _LARGE) for a in inputs)
        are_large &= working_dtype(self.model) == jnp.float32
        if not (has_gaps or are_large or self.has_integer_work):
            return us, None
        length = len(jax.tree.leaves(us)[0]) if us is not None and jax.tree.leaves(us) else 2
        size = length if length <= 2 else coarse_length(length) or length
        rows = padded((ys, us), size) if jax.tree.leaves(us) else (None, us)
        trial, rows = held_constant((self._replace(like=None), rows))
        flaws = first_rows(_flaws(trial, rows[0], rows[1], size, has_gaps, are_large), length)
        if not trees.is_traced(flaws) and np.any((flaws := np.asarray(flaws)) > 0):
            index = np.argmax(flaws > 0)
            place = f"`{name}` at index {index + offset}: " * bool(inputs)
            raise ValueError(place + list(CAUSES.values())[flaws[index] - 1])
        if not jax.tree.leaves(us):  # one row stands for all
            flaws = flaws.max() * np.ones(
                1 if ys is None else len(jax.tree.leaves(ys)[0]), np.int32
            )
        if not (has_gaps or trees.is_traced(flaws)):
            return us, None
        return _with_inputs(us, functools.partial(_filled, flaws == FILLED, 1)), flaws

    def outcome(self, y: PyTree, u: PyTree, first: bool, seed: Any = 0) -> Float[Array, " K"]:
        """All that a step makes of this row. Without `y`, it is one draw of each law."""
        model, keys = self.model, jax.random.split(jax.random.key(seed))
        law = model.initial(u) if first else model.transition(self.x, u)
        found, emission = [draw(law, keys[0])], model.emission(self.x, u)
        if y is None or not has_log_prob(emission):
            found.append(draw(emission, keys[1]))
        else:
            found += [arrays_of(law), masked_log_prob(emission, y)]
        if y is not None and self.functional and not first:
            terms = trees.cast(self.functional(self.x, self.x, y, u), working_dtype(model))
            # A term that needs a missing observation adds nothing, whatever the input.
            found.append(trees.select(trees.all_finite(y), terms, jax.tree.map(_no_nan, terms)))
        return ravel_pytree(trees.cast(found, working_dtype(model)))[0]


def _no_nan(terms: Array) -> Array:
    return jnp.where(jnp.isnan(terms), 0, terms)


@eqx.filter_jit  # for its cache of traces
def _survey(model: StateSpaceModel, functional: Functional, like: PyTree, u: PyTree) -> tuple:
    """Whether the inputs are read; used as indices or in sums of integers; and tested for NaN."""
    floats, rest = eqx.partition(model, eqx.is_array)
    y, u = trees.zeros_like(like), first_lagged(model, u)
    found: set[str] = set()

    def outcomes(inputs: PyTree, x: PyTree, others: PyTree) -> PyTree:
        trial = Trial(eqx.combine(others[0], rest), functional, x, None)
        row = others[1]._replace(input=inputs) if isinstance(u, Lagged) else inputs
        return [trial.outcome(y, row, first) for first in (True, False)]

    def level(equation: Any, levels: list[int]) -> int:
        """Its first bit says that a value depends on the inputs, and its second on the state."""
        name, joined = equation.primitive.name, functools.reduce(operator.or_, levels)
        indices = functools.reduce(operator.or_, levels[integers.INDICES.get(name, slice(0))], 0)
        if name in integers.INDICES and indices & 3 != 2:
            found.add("integers")
        if integers.may_overflow(equation) and joined & 3 == 1:
            found.add("integers")
        if joined & 1 and (
            name == "is_finite" or (name == "ne" and len(set(map(id, equation.invars))) == 1)
        ):
            found.add("nan")
        return joined

    others = floats, u._replace(input=None) if isinstance(u, Lagged) else None
    reading = Reading(7, level, is_solver, operator.or_)
    reach = read(reading, outcomes, own_input(u), state_like(model, u), others).level
    return bool(int(reach) & 1), "integers" in found, "nan" in found


@compiled_quickly
def _flaws(
    trial: Trial, ys: PyTree, us: PyTree, size: int, has_gaps: bool, are_large: bool
) -> Int[Array, " size"]:
    model, begins = _without_zeros(trial.model), trial.x is None
    if not isinstance(us, Lagged):  # a simulation has no past observations yet
        past = first_lagged(model, None)
        past = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), past)
        us = us if past is None else past._replace(input=us)
    filled = _with_inputs(us, functools.partial(_filled, True, 1))
    if begins:
        x = draw(model.initial(jax.tree.map(lambda a: a[0], filled)), jax.random.key(1))
        trial = trial._replace(
            x=trees.map_floats(_no_nan, trees.cast_floats(x, working_dtype(model)))
        )
    trial = trial._replace(model=model)

    def outcomes(us: PyTree, *rewrites: Rewrite) -> list[Array]:
        """Of any row that begins the series, and of the later ones."""

        def each(first: bool, rows: PyTree, count: int) -> Array:
            def one(y: PyTree, u: PyTree) -> Array:
                return rewritten(lambda: trial.outcome(y, u, first), *rewrites)

            return jax.vmap(one, axis_size=count)(*rows)

        head = [each(True, jax.tree.map(lambda a: a[:1], (ys, us)), 1)] if begins else []
        later = jax.tree.map(lambda a: a[begins:], (ys, us))
        return head + ([each(False, later, size - begins)] if size > begins else [])

    def rows_where(test: Callable[..., Array], *each: list[Array]) -> Bool[Array, " size"]:
        return jnp.concat([jnp.any(test(*parts), axis=1) for parts in zip(*each, strict=True)])

    def shows(rewrite: Callable[[bool], Rewrite], unsigned: PyTree = filled) -> Array:
        pair = outcomes(unsigned, rewrite(True)), outcomes(filled, rewrite(False))
        return rows_where(_differ, *pair)

    def gaps() -> tuple[Array, Array]:
        """A comparison makes nothing of NaN, so values beyond all the others are tried too."""

        def with_value(sign: Array) -> list[Array]:
            def fill(a: Array) -> Array:
                return _filled(
                    True, sign * jnp.nan_to_num(2 * jnp.nanmax(jnp.abs(a)) + 1, nan=_LARGE), a
                )

            return outcomes(_with_inputs(us, fill))

        each = jax.lax.map(with_value, jnp.array([np.nan, 1, -1]))
        as_given, high, low = ([a[k] for a in each] for k in range(3))
        matters = rows_where(_differ, as_given, high) | rows_where(_differ, as_given, low)
        spoilt = rows_where(lambda a, b: jnp.isnan(a) & ~jnp.isnan(b), as_given, high)
        return is_gap & (spoilt if trial.tests_for_nan else matters), is_gap & ~matters

    none, inputs = jnp.zeros(size, bool), jax.tree.leaves(own_input(us))
    bad_index = overflow = missing = unneeded = rounded = none
    if trial.has_integer_work:
        bad_index = shows(integers.showing_bad_indices)
    if trial.has_integer_work and inputs:
        signed = _with_inputs(filled, lambda a: a.astype(jnp.int32) if a.dtype == jnp.uint32 else a)
        overflow = shows(integers.showing_overflow, signed)
    if has_gaps:
        is_gap = functools.reduce(
            operator.or_, (jnp.isnan(a).reshape(size, -1).any(1) for a in inputs)
        )
        missing, unneeded = jax.lax.cond(is_gap.any(), gaps, lambda: (none, none))
    if are_large:
        is_large = ~trees.everywhere(lambda a: ~(jnp.abs(a.astype(float)) > _LARGE), inputs)
        rounded |= jax.lax.cond(is_large, lambda: _rounding_shows(trial, filled), lambda: False)
    found = [bad_index, overflow, missing, rounded, unneeded]
    return jnp.select(found, [1, 2, 3, 4, FILLED], 0).astype(jnp.int32)


def _rounding_shows(trial: Trial, us: PyTree) -> Bool[Array, ""]:
    """Whether the next float moves a draw by much of its noise, beyond its own rounding."""
    size = len(jax.tree.leaves(us)[0])
    us = jax.tree.map(lambda a: a[np.unique(np.linspace(0, size - 1, _NUM_ROUNDED, dtype=int))], us)

    def draws(seed: Array, u: PyTree, nudged: PyTree) -> tuple[Array, Array]:
        after = rewritten(lambda: trial.outcome(None, nudged, False, seed), _NUDGED_INTEGERS)
        return trial.outcome(None, u, False, seed), after

    each = jax.vmap(jax.vmap(draws, (None, 0, 0)), (0, None, None))
    plain, nudged = each(jnp.arange(8), us, _with_inputs(us, _next_float))
    moves = jnp.abs(nudged - plain)
    moves = jnp.where(moves > 8 * jnp.finfo(plain.dtype).eps * jnp.abs(plain), moves, 0)
    spread = jnp.nanmean(plain.std(0), 0)
    return jnp.any((spread > 0) & (_LEAST_SPACINGS * moves.mean((0, 1)) > spread))


def _next_float(values: Array) -> Array:
    if not trees.is_float(values):
        return values
    is_rounded = jnp.abs(values) > jnp.where(values % 1 == 0, _LARGE_WHOLE, _LARGE)
    return jnp.where(is_rounded, jnp.nextafter(values, jnp.inf), values)


def _nudged_integer(equation: Any) -> Callable[[Array], Array] | None:
    dtype = equation.params.get("new_dtype", int)
    if not jnp.issubdtype(dtype, jnp.floating) or equation.invars[0].aval.dtype.kind != "i":
        return None
    return lambda whole: _next_float(whole.astype(dtype))


_NUDGED_INTEGERS = Rewrite(_nudged_integer, ALL_NESTED)


def _without_zeros(model: StateSpaceModel) -> StateSpaceModel:
    """A coefficient that starts at zero would hide what it multiplies."""
    values = (
        jnp.where(a.value == 0, 0.5, a.value)
        if a.is_parameter and type(a.constraint) is Constraint
        else a.value
        for a in describe_leaves(model)
    )
    return with_leaves(model, values)


def _differ(first: Array, second: Array) -> Array:
    """Two copies of one computation may be rounded differently."""
    return ~jnp.isclose(first, second, rtol=1e-4, atol=1e-30, equal_nan=True)


def _filled(rows: Any, value: Any, inputs: Any) -> Any:
    if not trees.is_float(inputs):
        return inputs
    library = trees.library_of(rows, value, inputs)
    where = library.reshape(rows, np.shape(rows) + (1,) * (inputs.ndim - np.ndim(rows)))
    return library.where(where & library.isnan(inputs), value, inputs).astype(inputs.dtype)


def _with_inputs(us: PyTree, change: Callable[[Any], Any]) -> PyTree:
    inputs = jax.tree.map(change, own_input(us))
    return us._replace(input=inputs) if isinstance(us, Lagged) else inputs
