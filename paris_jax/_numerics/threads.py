"""Independent compiled calls on all cores. XLA itself runs a small program on one."""

import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from paris_jax._numerics.debugging import with_usual_settings


def num_cores() -> int:
    is_linux = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if is_linux else os.cpu_count() or 1


def on_all_cores(
    function: Callable[..., Any], *arguments: Iterable[Any]
) -> Generator[Any, None, None]:
    """As `map`."""
    # A caller's context does not reach other threads.
    double = jnp.result_type(float) == jnp.float64
    device, precision = jax.default_device.value, jax.default_matmul_precision.value

    @with_usual_settings
    def run(*given: Any) -> Any:
        with (
            jax.enable_x64(double),
            jax.default_device(device),
            jax.default_matmul_precision(precision),
        ):
            return function(*given)

    threads = ThreadPoolExecutor(num_cores())
    try:
        yield from threads.map(run, *arguments)
    finally:
        threads.shutdown(cancel_futures=True)
