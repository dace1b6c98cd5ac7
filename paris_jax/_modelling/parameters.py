"""Finding, converting and checking the parameters among a model's leaves."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from paris_jax._modelling.constraints import Constraint
from paris_jax._modelling.fields import CONSTANT_KEY, METADATA_KEY, as_parameter
from paris_jax._numerics import trees
from paris_jax._numerics.meshes import eagerly

Module = TypeVar("Module", bound=eqx.Module)

_INTEGER_ANNOTATION = re.compile(r"\b(int|U?Int\d*|Integer)\b")


class Leaf(NamedTuple):
    name: str
    field: str
    value: Any
    constraint: Constraint
    is_parameter: bool


def describe_leaves(model: eqx.Module) -> list[Leaf]:
    """Every leaf, in the order of `jax.tree.leaves`, with what its field declares."""
    leaves = []
    for path, value in jax.tree.leaves_with_path(model):
        field = _innermost_field(model, path)
        name = jax.tree_util.keystr(path).removeprefix(".")
        constraint = field.metadata.get(METADATA_KEY, Constraint())
        leaves.append(Leaf(name, path[0].name, value, constraint, _is_parameter(value, field)))
    return leaves


def with_leaves(model: Module, values: Iterable[Any]) -> Module:
    return jax.tree.unflatten(jax.tree.structure(model), values)


def check_values(model: eqx.Module) -> None:
    for leaf in describe_leaves(model):
        if isinstance(leaf.value, np.ndarray) and leaf.value.dtype.kind in "OSUMm":
            raise TypeError(
                f"`{leaf.name}` is an array of {leaf.value.dtype}, which JAX cannot hold. Give "
                "numbers, or a tuple in a field declared with equinox.field(static=True)."
            )
        if leaf.is_parameter and not trees.is_traced(leaf.value):
            value = np.asarray(leaf.value) * 1.0
            if not leaf.constraint.admits(value):
                raise ValueError(
                    f"`{leaf.name}` of {type(model).__name__} is {value}. "
                    f"Give a value that is {leaf.constraint.describe()}."
                )


def with_float_parameters(model: Module) -> Module:
    """The model with every parameter an array of one floating type."""
    leaves = describe_leaves(model)
    values = [as_parameter(leaf.value) if leaf.is_parameter else leaf.value for leaf in leaves]
    # A bare Python number follows the precision of the arrays beside it.
    arrays = [leaf.value for leaf in leaves if trees.is_float(leaf.value)]
    dtype = jnp.promote_types(jnp.result_type(float, *arrays), jnp.float32)
    with eagerly():
        pairs = zip(leaves, values, strict=True)
        values = [jnp.asarray(value, dtype) if a.is_parameter else value for a, value in pairs]
    return with_leaves(model, values)


def working_dtype(model: eqx.Module) -> np.dtype:
    """The precision of every computation on this model."""
    return jnp.result_type(float, *filter(trees.is_float, jax.tree.leaves(model)))


def _innermost_field(model: eqx.Module, path: tuple[Any, ...]) -> dataclasses.Field:
    node: Any = model
    fields = []
    for entry in path:
        if isinstance(entry, jax.tree_util.GetAttrKey):
            fields.append(getattr(node, "__dataclass_fields__", {}).get(entry.name))
            node = getattr(node, entry.name, None)
        elif isinstance(entry, jax.tree_util.SequenceKey) and isinstance(node, list | tuple):
            node = node[entry.idx]
        elif isinstance(entry, jax.tree_util.DictKey) and isinstance(node, dict):
            node = node[entry.key]
    return [field for field in fields if field is not None][-1]


def _is_parameter(value: Any, field: dataclasses.Field) -> bool:
    """Floats are parameters. So are integers, unless their field is annotated as integer."""
    if isinstance(value, bool) or not (eqx.is_array(value) or isinstance(value, int | float)):
        return False
    dtype = getattr(value, "dtype", type(value))
    if jnp.issubdtype(dtype, jnp.signedinteger):
        return not _INTEGER_ANNOTATION.search(str(field.type))
    return jnp.issubdtype(dtype, jnp.floating) and CONSTANT_KEY not in field.metadata
