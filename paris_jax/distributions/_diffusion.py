"""A stochastic differential equation, as a simulator. `_integration.py` has its solvers."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from paris_jax._numerics.arguments import check_count
from paris_jax._numerics.keys import seed_from
from paris_jax.distributions._integration import Equation
from paris_jax.distributions._protocol import A_TIME, GaussianForm, as_floats, not_negative
from paris_jax.distributions._without_density import Simulator

Coefficient = Callable[[PyTree, Float[Array, ""]], PyTree]


class Diffusion(Simulator):
    """The state of Itô's equation dx = drift(x, t) dt + spread(x, t) dW after some time.

    It has a score. `ExtendedKalman` and `UnscentedKalman` solve the equations of its mean and
    covariance instead of drawing from it, with steps of their own.

    Args:
        x: The state at t = 0: an array, or a dict or tuple of them.
        drift: A function of `(x, t)`, whose value is shaped like `x`.
        spread: Such a function too, for independent noise in each coordinate. It may instead give
            one number for all, or a matrix with a row for each coordinate and a column for each
            Brownian motion. The rows of a dict follow its sorted keys.
        duration: The time to go. Take it from `inputs` if the times are irregular.
        steps: None takes as many as the equation needs, and gives NaN if it is so stiff that
            131,072 will not do. A number takes so many equal steps of Euler and Maruyama,
            which is faster, and the status says if they are too few.

    Example:
        >>> drift, spread = lambda x, t: -0.5 * x, lambda x, t: 0.3
        >>> x = pj.distributions.Diffusion(1.0, drift, spread, duration=2.0).sample(key)
    """

    steps: int | None = eqx.field(static=True)
    # These are not part of the API. They are functions, so that a law holds no array.
    moments: Callable[[], GaussianForm]
    coefficients: Callable[[], tuple[Array, Array]]
    has_too_few_steps: Callable[[], Bool[Array, ""]]

    def __init__(
        self,
        x: PyTree,
        drift: Coefficient,
        spread: Coefficient,
        duration: ArrayLike,
        steps: int | None = None,
    ):
        for name, given in {"drift": drift, "spread": spread}.items():
            if not callable(given):
                raise TypeError(f"`{name}` is not a function. Write it as lambda x, t: ...")
        if duration is None or jnp.size(duration) != 1:
            raise ValueError(f"`duration` is {duration}. Give one number.")
        self.steps = count = None if steps is None else check_count("steps", steps)
        start, unravel = ravel_pytree(x := jax.tree.map(as_floats, x))
        equation = Equation(
            start,
            lambda at, t: _flattened("drift", drift(unravel(at), t), x).astype(start.dtype),
            lambda at, t: _scales(spread(unravel(at), t), x).astype(start.dtype),
            not_negative("duration", duration, A_TIME).reshape(()).astype(start.dtype),
        )

        def advance(key: PRNGKeyArray) -> PyTree:
            seed = seed_from(key)
            return unravel(equation.euler(seed, count) if count else equation.adaptive(seed))

        def moments() -> GaussianForm:
            mean, covariance = equation.moments()
            return GaussianForm(unravel(mean), covariance)

        self.function, self.moments = advance, moments
        at_first = start, jnp.zeros_like(equation.duration)
        self.coefficients = lambda: (equation.drift(*at_first), equation.spread(*at_first))
        self.has_too_few_steps = lambda: equation.euler_misses(count or 1)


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
