"""The support that a foreign law declares, in NumPyro's manner. Its density may ignore it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from paris_jax.distributions._protocol import BuiltIn, is_law

# These declare less than their base law knows: a shifted exponential claims the whole line.
_WRAPPERS = ("TransformedDistribution", "Independent", "ExpandedDistribution")


def is_in_support(law: Any, x: PyTree) -> Bool[Array, ""] | bool:
    if (support := _declared(law)) is None:
        return True
    verdicts = jnp.asarray(support.check(x))
    if verdicts.shape == jnp.shape(x):
        inside = jnp.all(verdicts | jnp.isnan(x))
    else:  # one verdict for a vector, or one for each component of a mixture
        inside = jnp.any(verdicts) | jnp.any(jnp.isnan(x))
    if type(law).__name__ not in _WRAPPERS:
        return inside
    for transform in reversed(getattr(law, "transforms", ())):
        x = transform.inv(x)
    return inside & is_in_support(law.base_dist, x)


def support_edges(law: Any) -> list[Array]:
    if isinstance(law, BuiltIn):
        parts = jax.tree.leaves(getattr(law, "parts", None), is_leaf=is_law)
        return [edge for part in parts for edge in support_edges(part)]
    support = _declared(law)
    support = getattr(support, "base_constraint", support)
    bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    edges = [jnp.asarray(edge, float) for edge in bounds if edge is not None]
    if type(law).__name__ not in _WRAPPERS:
        return edges
    inner = [edge + jnp.zeros(law.base_dist.event_shape) for edge in support_edges(law.base_dist)]
    for transform in getattr(law, "transforms", ()):
        inner = list(map(transform, inner))
    return edges + inner


def _declared(law: Any) -> Any:
    try:
        support = getattr(law, "support", None)
    except NotImplementedError:
        return None
    is_known = hasattr(support, "check") and "Dependent" not in type(support).__name__
    return support if is_known else None
