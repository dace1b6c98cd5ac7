"""Which of a model's parameters an estimator holds at their start."""

import dataclasses
import re
from collections.abc import Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from paris_jax._modelling.constraints import Mask, Probabilities
from paris_jax._modelling.parameters import Leaf, Module, describe_leaves, with_leaves
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_choice, warn

_ENTRY = re.compile(r"(.+)\[(-?\d+(?:,-?\d+)*)\]")


@dataclasses.dataclass(frozen=True)
class Frozen:
    """Whole fields, and parts of the others.

    Attributes:
        parts: The name of a leaf, with the flat indices of its held entries, or None for all.
    """

    fields: frozenset[str] = frozenset()
    parts: tuple[tuple[str, tuple[int, ...] | None], ...] = ()

    def held(self, leaf: Leaf) -> Mask:
        entries = dict(self.parts).get(leaf.name, ())
        whole = entries is None or leaf.field in self.fields or not leaf.is_parameter
        mask = np.full(np.shape(leaf.value), whole)
        mask.flat[list(entries or ())] = True
        return mask

    def frees(self, leaf: Leaf) -> bool:
        """Whether any entry of the leaf is estimated."""
        whole = leaf.field in self.fields or (leaf.name, None) in self.parts
        return leaf.is_parameter and not whole


def read_names(frozen: str | Iterable[str], argument: str = "frozen") -> tuple[str, ...]:
    if not isinstance(frozen, Iterable):
        raise TypeError(f"`{argument}` is {frozen!r}. Give a tuple of names, or () for none.")
    if isinstance(frozen, Mapping) and frozen:
        warn(
            f"`{argument}` is a dict, whose values are ignored: each name has its value from the "
            "model. Put the values in the model, and give a tuple of names."
        )
    return (frozen,) if isinstance(frozen, str) else tuple(frozen)


def check_frozen(model: eqx.Module, frozen: str | Iterable[str]) -> Frozen:
    leaves = describe_leaves(model)
    masks = {leaf.name: np.zeros(np.shape(leaf.value), bool) for leaf in leaves}
    for name in read_names(frozen):
        if getattr(model, str(name), ...) is not None:  # a field of None has nothing to hold
            for leaf_name, at in named_entries(name, leaves).items():
                masks[leaf_name][at] = True
    for leaf in leaves:
        if eqx.is_array_like(leaf.value) and jnp.iscomplexobj(leaf.value):
            warn(
                f"`{leaf.name}` is complex, and is held as it is. To estimate it, give its real "
                "and imaginary parts as fields. For a constant, use a static field or a global."
            )
    return _from_masks(leaves, masks)


def with_structural_zeros(frozen: Frozen, model: eqx.Module) -> Frozen:
    """Also hold the probabilities that start at zero, where their values can be seen."""
    leaves = describe_leaves(model)
    masks = {leaf.name: frozen.held(leaf) for leaf in leaves}
    for leaf in leaves:
        if isinstance(leaf.constraint, Probabilities) and not trees.is_traced(leaf.value):
            masks[leaf.name] |= np.asarray(leaf.value) == 0
    return _from_masks(leaves, masks)


def restore_frozen(new: Module, old: Module, frozen: Frozen) -> Module:
    """The free parameters of `new` in the frame of `old`."""
    values = []
    for leaf, value in zip(describe_leaves(old), jax.tree.leaves(new), strict=True):
        if frozen.frees(leaf) and jnp.shape(value) != leaf.value.shape:
            raise ValueError(
                f"`maximize` gave `{leaf.name}` the shape {jnp.shape(value)}. "
                f"Keep its shape, {leaf.value.shape}."
            )
        value = jnp.asarray(value, leaf.value.dtype) if frozen.frees(leaf) else leaf.value
        partly = frozen.frees(leaf) and (held := frozen.held(leaf)).any()
        values.append(jnp.where(held, leaf.value, value) if partly else value)
    return with_leaves(old, values)


def is_valid(model: eqx.Module, frozen: Frozen) -> Bool[Array, ""]:
    free = filter(frozen.frees, describe_leaves(model))
    return trees.everywhere(jnp.asarray, [leaf.constraint.contains(leaf.value) for leaf in free])


def named_entries(name: object, leaves: list[Leaf], argument: str = "frozen") -> dict[str, tuple]:
    """By the name of each leaf that it touches, an index into that leaf."""
    wanted = _plain(str(name))
    entry = _ENTRY.fullmatch(wanted)
    inside = [
        leaf for leaf in leaves if re.match(rf"{re.escape(wanted)}($|[.\[])", _plain(leaf.name))
    ]
    owners = [leaf for leaf in leaves if entry and _plain(leaf.name) == entry[1]]
    if entry and owners:
        at, shape = tuple(map(int, entry[2].split(","))), np.shape(owners[0].value)
        if len(at) > len(shape) or not all(-n <= k < n for k, n in zip(at, shape, strict=False)):
            raise ValueError(
                f"`{argument}` names {name!r}, but {owners[0].name} has shape {shape}. "
                "Give an index inside that shape, counting from 0."
            )
        return {owners[0].name: at}
    if not inside:
        names = [leaf.field for leaf in leaves] + [a.name for a in leaves if a.is_parameter]
        hint = " For single entries, add a whole-number index each, as in 'A[1, 0]'."
        check_choice(argument, name, list(dict.fromkeys(names)), hint if "[" in wanted else "")
    return {leaf.name: () for leaf in inside}


def _plain(name: str) -> str:
    return name.replace(" ", "").replace('"', "'")


def _from_masks(leaves: list[Leaf], masks: dict[str, Mask]) -> Frozen:
    """With the entries that the named ones determine. A field held in all its parts is whole."""
    held = {a.name: a.constraint.determined(masks[a.name]) for a in leaves if a.is_parameter}
    parameters = [leaf for leaf in leaves if leaf.is_parameter]
    loose = {leaf.field for leaf in parameters if not held[leaf.name].all()}
    parts = tuple(
        (leaf.name, None if mask.all() else tuple(np.flatnonzero(mask).tolist()))
        for leaf in parameters
        if leaf.field in loose and (mask := held[leaf.name]).any()
    )
    return Frozen(frozenset(a.field for a in leaves if masks[a.name].any()) - loose, parts)
