"""A stochastic differential equation, as a simulator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from paris_jax._core.arguments import check_count
from paris_jax._core.bits import as_normal, uniforms
from paris_jax._core.keys import seed_from
from paris_jax._core.linalg import apply
from paris_jax.distributions._protocol import A_TIME, as_floats, not_negative
from paris_jax.distributions._without_density import Simulator

Coefficient = Callable[[PyTree, Float[Array, ""]], PyTree]


class Diffusion(Simulator):
    """The state of dx = drift(x, t) dt + spread(x, t) dW after some time, by Euler and Maruyama.

    The equation is Itô's, and the error of its law falls like 1 / `steps`. It has a score.

    Args:
        x: The state at t = 0: an array, or a dict or tuple of them.
        drift: A function of `(x, t)`, whose value is shaped like `x`.
        spread: Such a function too, for independent noise in each coordinate. It may instead give
            one number for all, or a matrix with a row for each coordinate and a column for each
            Brownian motion. The rows of a dict follow its sorted keys.
        duration: The time to go. Take it from `inputs` if the times are irregular.
        steps: The number of equal steps.

    Example:
        >>> drift, spread = lambda x, t: -0.5 * x, lambda x, t: 0.3
        >>> x = pj.distributions.Diffusion(1.0, drift, spread, duration=2.0, steps=20).sample(key)
    """

    def __init__(
        self, x: PyTree, drift: Coefficient, spread: Coefficient, duration: ArrayLike, steps: int
    ):
        for name, given in {"drift": drift, "spread": spread}.items():
            if not callable(given):
                raise TypeError(f"`{name}` is not a function. Write it as lambda x, t: ...")
        if duration is None or jnp.size(duration) != 1:
            raise ValueError(f"`duration` is {duration}. Give one number.")
        dt = not_negative("duration", duration, A_TIME).reshape(()) / check_count("steps", steps)
        x = jax.tree.map(as_floats, x)
        start, unravel = ravel_pytree(x)

        def advance(key: PRNGKeyArray) -> PyTree:
            seed = seed_from(key)

            def step(vector: Array, number: Array) -> tuple[Array, None]:
                at = unravel(vector), number * dt
                scales = _scales(spread(*at), x)
                z = as_normal(uniforms(seed, scales.shape[-1:], start.dtype, number))
                noise = apply(scales, z) if scales.ndim == 2 else scales * z
                change = _flattened("drift", drift(*at), x) * dt + noise * jnp.sqrt(dt)
                return vector + change.astype(start.dtype), None

            return unravel(jax.lax.scan(step, start, jnp.arange(steps))[0])

        self.function = advance


def _scales(value: PyTree, x: PyTree) -> Float[Array, " d"] | Float[Array, "d m"]:
    rows, shape = len(ravel_pytree(x)[0]), getattr(value, "shape", ())
    is_matrix = shape[:-1] == (rows,) and shape != getattr(x, "shape", None)
    return as_floats(value) if is_matrix else _flattened("spread", value, x)


def _flattened(name: str, value: PyTree, x: PyTree) -> Float[Array, " d"]:
    def part(given: PyTree, like: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.broadcast_to(as_floats(given), leaf.shape), like)

    try:
        value = jnp.asarray(value) if isinstance(x, jax.Array) else value
        return ravel_pytree(jax.tree.map(part, value, x))[0]
    except (TypeError, ValueError):
        found, wanted = jax.tree.map(jnp.shape, (value, x))
        raise ValueError(
            f"`{name}` gave the shape {found}, but `x` has {wanted}. Return a value shaped like "
            "`x`" + ", or a matrix with a row for each coordinate" * (name == "spread") + "."
        ) from None
