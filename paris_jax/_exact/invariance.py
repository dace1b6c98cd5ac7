"""Working out once what is the same at every step."""

from collections.abc import Callable
from typing import TypeVar

from jaxtyping import PyTree

from paris_jax._core.degrees import excess_degree

Part = TypeVar("Part")


def if_constant(part_at: Callable[[PyTree], Part], u: PyTree, fixed: bool) -> Part | None:
    """A part of a `fixed` model, or None if it may change from step to step."""
    if not fixed or (u is not None and excess_degree(part_at, u, 0)):
        return None
    return part_at(u)
