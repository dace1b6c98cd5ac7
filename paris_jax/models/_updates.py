"""The last line of an M-step."""

from collections.abc import Collection
from typing import TypeVar

import equinox as eqx
from jaxtyping import Array

Module = TypeVar("Module", bound=eqx.Module)


def updated(model: Module, frozen: Collection[str], **values: Array) -> Module:
    """The model with new values in those of the named fields that are not frozen."""
    names = [name for name in values if name not in frozen]
    return eqx.tree_at(
        lambda m: [getattr(m, name) for name in names], model, [values[name] for name in names]
    )
