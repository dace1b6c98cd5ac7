"""The Gaussian law that a Kalman filter takes in the place of an angle's or a diffusion's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._numerics import trees
from paris_jax.distributions._any_law import draw, parts_of
from paris_jax.distributions._diffusion import Diffusion
from paris_jax.distributions._joint import Joint
from paris_jax.distributions._protocol import ByMoments, is_law
from paris_jax.distributions._walk import Walk
from paris_jax.distributions._wrapped import Wrapped


def unwrapped(law: Any) -> Any:
    """With each `Wrapped` part replaced by the law inside it."""
    return _map_parts(lambda part: part.law if type(part) is Wrapped else part, law)


def nearly_gaussian(law: Any) -> Any:
    """That, and with each `Diffusion` and `Walk` replaced by its moments."""
    return _map_parts(
        lambda a: ByMoments(a.moments, a.sample) if type(a) in (Diffusion, Walk) else a,
        unwrapped(law),
    )


def _map_parts(change: Callable[[Any], Any], law: Any) -> Any:
    if type(law) is not Joint:
        return change(law)
    return Joint(jax.tree.map(lambda part: _map_parts(change, part), law.parts, is_leaf=is_law))


def periods_of(law: Any) -> Float[Array, " d"] | None:
    """For each coordinate of a flattened draw, or None if nothing rolls over."""
    parts = parts_of(law)
    if not any(isinstance(part, Wrapped) for part in parts):
        return None

    def of(part: Any) -> PyTree:
        like = trees.zeros_like(jax.eval_shape(lambda: draw(part, jax.random.key(0))))
        period = part.period if isinstance(part, Wrapped) else jnp.inf
        return jax.tree.map(lambda leaf: jnp.broadcast_to(period, leaf.shape), like)

    return jax.lax.stop_gradient(ravel_pytree(list(map(of, parts)))[0])
