"""Which device a program is for, and how much of this folder is applied to it."""

import os

import jax
import jaxlib

# XLA aborts the process on a kernel that it cannot compile. So kernels are made only under versions
# on which `tests/lowering` has passed, with PARIS_JAX_LOWERING=kernels and the default flags.
_TRIED = "0.10.2", "0.11.2", "0.12.2"
_LEVELS = "off", "no-kernels", "kernels"

_level = os.environ.get("PARIS_JAX_LOWERING") or _LEVELS[1 + (jaxlib.__version__ in _TRIED)]
if _level not in _LEVELS:
    raise ValueError(f"PARIS_JAX_LOWERING is {_level!r}. Set it to one of {_LEVELS}, or unset it.")

IS_ON, MAKES_KERNELS = _level != "off", _level == "kernels"


def is_for_a_cpu() -> bool:
    """Unlike `jax.default_backend`, it heeds `jax.default_device`."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"
