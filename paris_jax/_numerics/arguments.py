"""Checks of plain arguments. Every message names the argument and the cure."""

import difflib
import inspect
import operator
import os
import warnings
from collections.abc import Collection
from statistics import NormalDist
from typing import Any

import equinox
import jax
import numpy as np

from paris_jax._numerics.accumulators import MAX_COUNT

MAX_STORED_NUMBERS = 2**30


def check_count(name: str, value: Any, minimum: int = 1, maximum: int = MAX_COUNT) -> int:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` sets the size of the computation, so it cannot be traced. Pass a Python "
            f"int, and give jax.jit static_argnames={name!r}."
        )
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"`{name}` must be an integer, but is {value!r}. Pass an int.")
    count = operator.index(value)
    if not minimum <= count <= maximum:
        raise ValueError(f"`{name}` is {count:,}. Choose a value from {minimum} to {maximum:,}.")
    return count


def check_choice(name: str, value: Any, choices: Collection[str], hint: str = "") -> None:
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close and not hint else hint
    raise ValueError(f"`{name}` has no option {value!r}. Choose from {list(choices)}.{hint}")


def check_storage(what: str, num_numbers: int, cure: str) -> None:
    if num_numbers > MAX_STORED_NUMBERS:
        raise ValueError(
            f"{what} would hold {num_numbers:,} numbers, past the limit of "
            f"{MAX_STORED_NUMBERS:,}. {cure}"
        )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's own code that led here."""
    package = os.path.dirname(os.path.dirname(__file__))
    libraries = tuple(path + os.sep for path in (package, *equinox.__path__, *jax.__path__))
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(libraries):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def normal_reach(level: float) -> float:
    """How many standard deviations an interval with this probability spans on each side."""
    if not 0 < level < 1:
        raise ValueError(f"`level` is {level}. Give a probability between 0 and 1, such as 0.9.")
    return NormalDist().inv_cdf((1 + level) / 2)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` is {value!r}. Pass True or False.")
    return bool(value)
