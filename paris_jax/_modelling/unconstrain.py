"""A model as a vector of real numbers, for a user's own optimiser or sampler."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from paris_jax._modelling.constraints import Covariance
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import check_frozen, with_structural_zeros
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import Leaf, describe_leaves, with_leaves
from paris_jax._modelling.probe import prepare_model
from paris_jax._numerics.debugging import with_usual_settings

Model = TypeVar("Model", bound=StateSpaceModel)


@with_usual_settings
def unconstrain(
    model: Model, frozen: Iterable[str] = ()
) -> tuple[Float[Array, " D"], Callable[[ArrayLike], Model]]:
    """The free parameters as one unconstrained vector, and the way back, as `ravel_pytree` gives.

    A positive field becomes its log, a bounded one its logit, probabilities their log odds against
    the last, and a covariance its log-Cholesky factor. A probability of 0 stays so; if the model is
    traced, name it in `frozen`.

    Args:
        model: The model, which also supplies what is frozen.
        frozen: What to leave out: fields, nested fields or entries, such as "A[1, 0]".

    Returns:
        `(vector, rebuild)`. `rebuild` takes any real vector to a valid model, under `jit`, `vmap`
        and `grad`. A value that would overflow, or round onto an end of its range, stays inside.

    Example:
        >>> vector, rebuild = pj.unconstrain(model, frozen="a")
        >>> score = jax.grad(lambda v: pj.log_likelihood(key, rebuild(v), ys))(vector)
        >>> score.shape
        (2,)
    """
    frame: Any = prepare_model(model)
    held = with_structural_zeros(check_frozen(frame, frozen), frame)
    (coordinates := Coordinates(held)).check_interior(frame)
    (start, unravel), old = ravel_pytree(coordinates.of(frame)), jax.tree.leaves(frame)
    largest = float(jnp.finfo(start.dtype).max) ** 0.9
    estimated = filter(held.frees, describe_leaves(frame))
    limits = [leaf.constraint.limits(held.held(leaf), largest) for leaf in estimated]

    @with_usual_settings
    def rebuild(vector: ArrayLike) -> Model:
        if (vector := jnp.asarray(vector, start.dtype)).shape != start.shape:
            raise ValueError(f"`vector` has shape {vector.shape}. Give it shape {start.shape}.")
        parts = zip(jax.tree.leaves(unravel(vector)), limits, strict=True)
        free = [jnp.clip(part, -limit, limit).astype(start.dtype) for part, limit in parts]
        pairs = zip(describe_leaves(coordinates.model_at(free, frame)), old, strict=True)
        return with_leaves(frame, [_inside(a, b) if held.frees(a) else b for a, b in pairs])

    return start, rebuild


def _inside(leaf: Leaf, start: Array) -> Any:
    """A covariance that is not positive definite is mixed with a little of its start."""
    if not isinstance(leaf.constraint, Covariance):
        return leaf.constraint.inside(leaf.value)
    way = jnp.nan_to_num(start - leaf.value, posinf=0, neginf=0)
    value = jnp.where(jnp.isfinite(leaf.value), leaf.value, start)
    mixes = jnp.stack([*(value + share * way for share in (0, 1e-6, 1e-3, 0.1, 0.5, 0.9)), start])
    return mixes[jnp.argmax(jax.vmap(leaf.constraint.contains)(jax.lax.stop_gradient(mixes)))]
