"""The settings of JAX under which the package runs.

The switches for debugging are meant for the user's code, and not for ours. And a GPU would round
float32 products to about three digits, which spoils a filter and our checks of linearity.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_NAMES = "jax_disable_jit", "jax_numpy_rank_promotion", "jax_numpy_dtype_promotion"
_USUAL = False, "allow", "standard"
_users_own: contextvars.ContextVar[tuple | None] = contextvars.ContextVar("switches", default=None)


def with_usual_settings(function: Function) -> Function:
    """It runs compiled, with ordinary promotion, and at full precision unless the caller has chosen
    another. That holds in this thread alone, and until it returns."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        if jax.default_matmul_precision.value is None:
            with jax.default_matmul_precision("highest"):
                return wrapped(*arguments, **options)
        now = tuple(getattr(jax.config, name) for name in _NAMES)
        if now == _USUAL:
            return function(*arguments, **options)
        token = _users_own.set(now)
        try:
            with _switched(*_USUAL):
                return function(*arguments, **options)
        finally:
            _users_own.reset(token)

    return cast(Function, wrapped)


def if_debugging(function: Callable[[], Any]) -> None:
    """Call it under the user's own switches, if any were set aside."""
    if (switches := _users_own.get()) is not None:
        with _switched(*switches):
            function()


@contextlib.contextmanager
def _switched(disable_jit: bool, ranks: str, dtypes: str) -> Iterator[None]:
    with (
        jax.disable_jit(disable_jit),
        jax.numpy_rank_promotion(ranks),
        jax.numpy_dtype_promotion(dtypes),
    ):
        yield
