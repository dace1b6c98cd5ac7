"""The one reader of a program's operations: what does each value know of the arguments?

A `Reading` gives every value a level, such as its degree as a polynomial. Zero means that nothing
leads to it from the arguments. The entries of an array share one level.
"""

from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from typing import Any, NamedTuple

import equinox
import jax
from jax.extend import source_info_util
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import PyTree

# JAX then gives an operation inside one of our laws the line of the model that made the law.
for _library in (
    *equinox.__path__,
    *(str(resources.files("paris_jax") / a) for a in ("_", "distributions")),
):
    source_info_util.register_exclusion(_library)

CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
CALLS = {"jit", "closed_call", "remat2", "checkpoint", *CUSTOM_RULES}


class Fact(NamedTuple):
    level: float
    cause: Any = None  # the equation that first took it past the limit
    place: str = ""  # the user's line for that


class Reading(NamedTuple):
    """`level` gives that of an operation's results from those of its operands.

    Attributes:
        is_taken_whole: An operation that holds a program is otherwise read from within.
        join: The level of a value that may come from either of two.
    """

    limit: float
    level: Callable[[Any, list[Any]], float]
    is_taken_whole: Callable[[Any], bool] = lambda equation: False
    join: Callable[[Any, Any], float] = max

    def either(self, first: Fact, second: Fact) -> Fact:
        level = self.join(first.level, second.level)
        return (first if first.cause else second)._replace(level=level)


DEPENDENCE = Reading(1, lambda equation, levels: 1)


def read(reading: Reading, function: Callable[..., PyTree], *likes: PyTree) -> Fact:
    """Of all its results together. The k-th argument has the level 2ᵏ."""
    levels = [Fact(2**k) for k, like in enumerate(likes) for _ in jax.tree.leaves(like)]
    return overall(jax.make_jaxpr(function)(*likes), levels, reading)


def depends_on(function: Callable[[PyTree], PyTree], like: PyTree) -> bool:
    return read(DEPENDENCE, function, like).level > 0


def overall(program: Any, inputs: Sequence[Fact], reading: Reading) -> Fact:
    found = Fact(0)
    for fact in _results(program, inputs, reading):
        found = reading.either(found, fact)
    return found


def walk(program: Any, inputs: Sequence[Fact], reading: Reading) -> Callable[[Any], Fact]:
    """From each variable of a jaxpr, closed or not, to what is known of it."""
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def fact_of(atom: Any) -> Fact:
        return Fact(0) if isinstance(atom, Literal) else known.get(atom, Fact(0))

    for equation in jaxpr.eqns:
        given = list(map(fact_of, equation.invars))
        if any(fact.level for fact in given):
            known.update(zip(equation.outvars, _through(equation, given, reading), strict=True))
    return fact_of


def operations(program: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from operations(inner)


def holds(program: Any, *names: str) -> bool:
    return any(equation.primitive.name in names for equation in operations(program))


def name_of(equation: Any) -> str:
    """That of the function which it calls, or else of its primitive."""
    if equation.primitive.name not in CALLS:
        return equation.primitive.name
    return next(jaxprs_in_params(equation.params)).debug_info.func_name


def is_solver(equation: Any) -> bool:
    """A call that loops until it is precise enough, and draws no random numbers.

    It compares numbers to choose its steps, but stands for a smooth function.
    """
    if equation.primitive.name not in CALLS:
        return False
    body: Any = next(jaxprs_in_params(equation.params))
    if equation.primitive.name in CUSTOM_RULES:
        return holds(body, "while")
    is_random = any(jax.dtypes.issubdtype(a.aval.dtype, jax.dtypes.prng_key) for a in body.invars)
    return not is_random and any(
        a.primitive.name == "while" or (a.primitive.name in CUSTOM_RULES and is_solver(a))
        for a in body.eqns
    )


def _results(program: Any, inputs: Sequence[Fact], reading: Reading) -> list[Fact]:
    return list(map(walk(program, inputs, reading), getattr(program, "jaxpr", program).outvars))


def _through(equation: Any, given: list[Fact], reading: Reading) -> list[Fact]:
    def placed(fact: Fact) -> Fact:
        """An operation inside one of JAX's own functions has no line of the user's."""
        is_lacking = fact.cause and not fact.place
        return fact._replace(place=_place(equation)) if is_lacking else fact

    if not reading.is_taken_whole(equation) and (inner := _within(equation, given, reading)):
        return list(map(placed, inner))
    level = reading.level(equation, [fact.level for fact in given])
    first = next((fact for fact in given if fact.cause), Fact(level, equation))
    found = placed(first._replace(level=level)) if level > reading.limit else Fact(level)
    return [found] * len(equation.outvars)


def _place(equation: Any) -> str:
    return source_info_util.summarize(equation.source_info)


def _within(equation: Any, given: list[Fact], reading: Reading) -> list[Fact] | None:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _results(next(jaxprs_in_params(params)), given, reading)
    if name == "cond":
        found = [given[0]] * len(equation.outvars)
        for branch in params["branches"]:
            found = list(map(reading.either, found, _results(branch, given[1:], reading)))
        return found
    if name == "scan" and "num_carry" in params:
        return _loop(params["jaxpr"], given, params["num_consts"], params["num_carry"], reading)
    if name == "scan" and "ft_in" in params:  # as newer versions of JAX hold them
        num_consts, num_carry, _ = map(len, params["ft_in"].unpack())
        return _loop(params["jaxpr"], given, num_consts, num_carry, reading)
    if name == "while":
        body, first, count = params["body_jaxpr"], params["cond_nconsts"], len(equation.outvars)
        carried = _loop(body, given[first:], params["body_nconsts"], count, reading)
        (test,) = _results(params["cond_jaxpr"], given[:first] + carried, reading)
        return [reading.either(test, fact) for fact in carried]
    return None


def _loop(body: Any, given: list[Fact], first: int, count: int, reading: Reading) -> list[Fact]:
    """The levels of the carried values rise until they stay, or are past the limit."""
    while True:
        results, carried = _results(body, given, reading), given[first : first + count]
        pairs = zip(carried, results, strict=False)
        raised = [a if a.level > reading.limit else reading.either(a, b) for a, b in pairs]
        if [a.level for a in raised] == [a.level for a in carried]:
            return carried + results[count:]
        given = given[:first] + raised + given[first + count :]
