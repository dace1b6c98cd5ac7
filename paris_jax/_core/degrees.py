"""Whether a function is a polynomial of low degree, read from its operations.

Trying it at some points could miss a clip or a threshold that lies beyond them. This errs the other
way alone: it does not see that exp(log(x)) is linear. The entries of an array share one degree.
An operation that is not listed here is no polynomial.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import source_info_util
from jax.extend.core import Literal
from jaxtyping import PyTree

# fmt: off
_LINEAR = {
    "add", "add_any", "broadcast_in_dim", "concatenate", "conj", "copy", "copy_p", "cumsum", "fft",
    "complex", "imag", "name", "neg", "optimization_barrier", "pad", "real", "reduce_sum",
    "reduce_window_sum", "reshape", "rev", "sharding_constraint", "slice", "split", "squeeze",
    "stack", "sub", "tile", "transpose", "unstack", "device_put",
}
# fmt: on
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
# Linear once these operands are constant.
_LINEAR_BUT_FOR = {
    "div": slice(1, 2),
    "select_n": slice(0, 1),
    "gather": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "scatter-sub": slice(1, 2),
    "triangular_solve": slice(0, 1),
}
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_IN_WORDS = {"max": "a clip or maximum", "min": "a clip or minimum", "clip": "a clip"}
_IN_WORDS |= dict.fromkeys(_COMPARISONS, "a threshold") | dict.fromkeys(_PRODUCTS, "a product")
_IN_WORDS |= dict.fromkeys(("pow", "integer_pow", "square"), "a power")
_IN_A_LAW, _IN_A_LIBRARY = (
    re.compile("paris_jax.distributions"),
    re.compile(r"jax.(_|distributions)|equinox._"),
)


class Degree(NamedTuple):
    power: float
    cause: str = ""  # what first took it past the limit
    place: str = ""

    def in_words(self) -> str:
        return (self.cause or "the identity") + (self.place and f", at {self.place}")


class Reading(NamedTuple):
    """`power` gives that of an operation from those of its operands.

    An operation that holds a program is read from within, unless it `is_taken_whole`.
    """

    limit: int
    power: Callable[[Any, list[float]], float]
    is_taken_whole: Callable[[Any], bool] = lambda equation: False


def excess_degree(
    function: Callable[[PyTree], PyTree], like: PyTree, limit: int, may_be_nan: bool = False
) -> str | None:
    """The operation that takes the function past this degree, in words, or None if none does."""
    degree = degree_of(jax.make_jaxpr(function)(like).jaxpr, limit, may_be_nan)
    return degree.in_words() if degree.power > limit else None


def degree_of(jaxpr: Any, limit: int, may_be_nan: bool = False) -> Degree:
    """An argument that may be NaN counts as no polynomial, so that a test for NaN depends on it."""
    given = Degree(math.inf if may_be_nan else 1)
    return max(walk(jaxpr, [given] * len(jaxpr.invars), Reading(limit, _power)), default=Degree(0))


def walk(jaxpr: Any, inputs: Sequence[Degree], reading: Reading) -> list[Degree]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Degree:
        return Degree(0) if isinstance(atom, Literal) else known.get(atom, Degree(0))

    for equation in jaxpr.eqns:
        given = list(map(read, equation.invars))
        if any(degree.power for degree in given):
            known.update(zip(equation.outvars, _results(equation, given, reading), strict=True))
    return list(map(read, jaxpr.outvars))


def _results(equation: Any, given: list[Degree], reading: Reading) -> list[Degree]:
    name = equation.primitive.name
    if not reading.is_taken_whole(equation) and (inner := _within(equation, given, reading)):
        return [d._replace(place=d.place or _place(equation)) if d.cause else d for d in inner]
    power = reading.power(equation, [degree.power for degree in given])
    if power <= reading.limit:
        return [Degree(power)] * len(equation.outvars)
    own = Degree(power, _IN_WORDS.get(name, f"the operation `{name}`"), _place(equation))
    first = next((degree for degree in given if degree.cause), own)
    return [first._replace(power=power)] * len(equation.outvars)


def _within(equation: Any, given: list[Degree], reading: Reading) -> list[Degree] | None:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return walk(params.get("jaxpr", params.get("call_jaxpr")), given, reading)
    if name == "cond" and not given[0].power:
        branches = (walk(branch, given[1:], reading) for branch in params["branches"])
        return list(map(max, zip(*branches, strict=True)))
    if name == "scan" and "num_carry" in params:
        return _loop(params["jaxpr"], given, params["num_consts"], params["num_carry"], reading)
    if name == "scan" and "ft_in" in params:  # as newer versions of JAX hold them
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
        return _loop(params["jaxpr"], given, num_consts, num_carry, reading)
    if name == "while":
        body, first, count = params["body_jaxpr"], params["cond_nconsts"], len(equation.outvars)
        carried = _loop(body, given[first:], params["body_nconsts"], count, reading)
        (test,) = walk(params["cond_jaxpr"], given[:first] + carried, reading)
        return [test] * count if test.power else carried
    return None


def _place(equation: Any) -> str:
    """The user's line, which an operation inside one of JAX's own functions lacks."""
    place = source_info_util.summarize(equation.source_info)
    frames = equation.source_info.traceback.frames if _IN_A_LAW.search(place) else []
    own = (f"{a.file_name}:{a.line_num}" for a in frames if not _IN_A_LIBRARY.search(a.file_name))
    return next(own, place)


def _loop(body: Any, given: list[Degree], first: int, count: int, reading: Reading) -> list[Degree]:
    """The degrees of the carried values rise until they stay, or are past the limit."""
    while True:
        results, carried = walk(body, given, reading), given[first : first + count]
        pairs = zip(carried, results, strict=False)
        raised = [old if old.power > reading.limit else max(old, new) for old, new in pairs]
        if raised == carried:
            return carried + results[count:]
        given = given[:first] + raised + given[first + count :]


def _power(equation: Any, powers: list[float]) -> float:
    name, operands = equation.primitive.name, equation.invars
    if name == "is_finite" or (name == "ne" and operands[0] is operands[1]):
        return 0 if powers[0] < math.inf else math.inf  # a test for NaN, which no polynomial is
    if name in _LINEAR or (name in _LINEAR_BUT_FOR and not any(powers[_LINEAR_BUT_FOR[name]])):
        return max(powers)
    if name in _PRODUCTS:
        return sum(powers)
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.inexact):
        return powers[0]
    if name == "custom_linear_solve" and not any(powers[: sum(equation.params["const_lengths"])]):
        return max(powers)
    exponent = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and isinstance(operands[1], Literal):
        exponent = float(operands[1].val)
    return exponent * powers[0] if exponent in (1, 2) else math.inf
