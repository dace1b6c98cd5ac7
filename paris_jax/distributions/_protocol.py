"""What a distribution is."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from paris_jax._numerics import trees
from paris_jax._numerics.debugging import with_usual_settings

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Noise must span this many gaps between floats. Rounding then costs a step about 0.03 nats at most.
LEAST_SPACINGS = 8
A_TIME = "Give the time since the last observation, with the observations in order."


def as_floats(value: ArrayLike) -> Float[Array, "..."]:
    if isinstance(value, int | np.ndarray | np.generic) and np.asarray(value).dtype.kind in "iuO":
        value = value * 1.0  # before JAX cuts it to 32 bits
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


class Distribution(eqx.Module):
    """The law of a state or an observation. Subclass it for a law of your own.

    Every method sees one value, in the types that `sample` draws. An observation that is wholly
    missing adds nothing, whatever `log_prob` makes of it.

    Example:
        >>> class Logistic(pj.distributions.Distribution):
        ...     loc: jax.Array
        ...     def sample(self, key): return self.loc + jax.random.logistic(key)
        ...     def log_prob(self, x): return jax.scipy.stats.logistic.logpdf(x, self.loc)
    """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray) -> PyTree:
        """One draw."""

    @abc.abstractmethod
    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        """The log density of `x`, a scalar, and -inf outside the support.

        To accept an observation with some floats missing, leave out those that are NaN.
        """

    def max_log_prob(self) -> Float[Array, ""] | None:
        """An upper bound on `log_prob`, for accept-reject sampling, or None if none is known."""
        return None


class BuiltIn(Distribution):
    """A law whose `log_prob` takes floats whatever it draws, and leaves out those that are NaN."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("paris_jax."):
            for name in vars(cls).keys() & {"__init__", "sample", "log_prob", "max_log_prob"}:
                setattr(cls, name, with_usual_settings(vars(cls)[name]))

    @abc.abstractmethod
    def complete_log_prob(self, x: PyTree) -> Float[Array, ""]:
        """`log_prob` without the cost of looking for NaN, for states. Not part of the API."""

    @abc.abstractmethod
    def is_unresolved(self, x: PyTree) -> Bool[Array, ""]:
        """Whether the type of `x` is too coarse for this law's noise. Not part of the API."""

    @abc.abstractmethod
    def marginals(self, y: PyTree, key: PRNGKeyArray) -> PyTree:
        """A `Marginals` for each array of `y`. Not part of the API."""

    def gaussian_form(self) -> "GaussianForm | None":
        """Its moments, if the law is Gaussian. Not part of the API."""
        return None

    def log_masses(self, size: int) -> PyTree | None:
        """Of 0, 1, ... on a last axis, if the coordinates are independent and take finitely many
        values. A law with no range of its own lists `size` of them. Not part of the API."""
        return None


class Diffuse(NamedTuple):
    """A first law's covariance is rest + variance · directions, where the variance means "unknown".

    Attributes:
        directions: An orthogonal projection. It is zero if the law is stationary.
        noise: The size of the model's variances, in the units of the state.
        num_seen: How many of those directions ever show in the observations.
    """

    directions: Float[Array, "d d"]
    rest: Float[Array, "d d"]
    variance: Float[Array, ""]
    noise: Float[Array, ""]
    num_seen: Float[Array, ""]


class GaussianForm(NamedTuple):
    """`loc` is shaped like a draw, and `covariance` is that of its flattened leaves."""

    loc: PyTree
    covariance: Float[Array, "d d"]

    @classmethod
    def independent(cls, loc: Array, scale: Array) -> "GaussianForm":
        loc, scale = jnp.broadcast_arrays(loc, scale)
        return cls(loc, jnp.where(np.eye(loc.size, dtype=bool), scale.ravel() ** 2, 0))


class ByMoments(NamedTuple):
    """A law that is to be taken for the Gaussian one with its moments."""

    gaussian_form: Callable[[], GaussianForm]
    sample: Callable[[PRNGKeyArray], PyTree]


class Marginals(NamedTuple):
    """Of each coordinate: its moments, and the probabilities below, at and above a value.

    `grain` is the probability of one draw, if they are estimated from draws.
    """

    mean: Array
    variance: Array
    below: Array
    at: Array
    above: Array
    grain: float = 0.0


def symmetric_marginals(loc: Array, variance: Array, y: Array, tail: Array) -> Marginals:
    """`tail` is the probability beyond `y`, on its side of `loc`."""
    below, above = jnp.where(y < loc, tail, 1 - tail), jnp.where(y < loc, 1 - tail, tail)
    loc, variance, tail = jnp.broadcast_arrays(loc, variance, tail)
    return Marginals(loc, variance, below, jnp.zeros_like(tail), above)


def normal_marginals(loc: Array, scale: Array, y: Array) -> Marginals:
    return symmetric_marginals(loc, scale**2, y, special.ndtr(-jnp.abs((y - loc) / scale)))


def is_law(node: object) -> bool:
    return hasattr(node, "sample")


def check_shape(law: Distribution, x: ArrayLike, shape: tuple[int, ...]) -> None:
    if jnp.shape(x) != shape:
        raise ValueError(
            f"`x` has shape {jnp.shape(x)}, but this {type(law).__name__} draws values of shape "
            f"{shape}. Give its parameters the shape of `x`, or map `log_prob` with jax.vmap."
        )


def not_negative(name: str, value: ArrayLike, cure: str) -> Float[Array, "..."]:
    """The value as floats. One that is traced cannot raise, so it is NaN where it is negative."""
    if not trees.is_traced(value) and np.any(np.asarray(value) < 0):
        raise ValueError(f"`{name}` is {value}, but must be 0 or more. {cure}")
    return jnp.where((floats := as_floats(value)) >= 0, floats, jnp.nan)


def rounding_hides(scale: Array, level: Array, x: Array) -> Bool[Array, ""]:
    """Whether noise of this scale is lost around `level`, in the precision of `x`."""
    dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else level.dtype
    spacing = jnp.finfo(dtype).eps * jnp.abs(level)
    return jnp.any((scale > 0) & (scale < LEAST_SPACINGS * spacing))
