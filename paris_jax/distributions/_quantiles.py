"""A draw from a law as a smooth or monotone function of uniform numbers."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from paris_jax._numerics import linalg, trees
from paris_jax._numerics.elimination import checked, factorize
from paris_jax.distributions._any_law import draw, gaussian_form
from paris_jax.distributions._continuous import NORMAL_DF, Normal, StudentT
from paris_jax.distributions._finite import Bernoulli, Categorical
from paris_jax.distributions._joint import Joint
from paris_jax.distributions._positive import LogNormal, above_zero
from paris_jax.distributions._protocol import is_law
from paris_jax.distributions._walk import Walk
from paris_jax.distributions._without_density import Deterministic

# Each call gives further numbers in (0, 1), of that shape.
Uniforms = Callable[[tuple[int, ...]], Float[Array, "..."]]


class NoQuantiles(Exception):
    def __init__(self, law: Any):
        package = type(law).__module__.partition(".")[0]
        super().__init__(f"a {type(law).__name__} of {package}")


def normal_quantile(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def from_uniforms(law: Any, uniforms: Uniforms) -> PyTree:
    """A subclass of a built-in law may draw otherwise, so it counts as the user's own."""
    kind, like = type(law), jax.eval_shape(lambda: draw(law, jax.random.key(0)))
    if kind is Joint:
        return jax.tree.map(lambda part: from_uniforms(part, uniforms), law.parts, is_leaf=is_law)
    if kind is Deterministic:
        return law.value
    if kind in (Normal, LogNormal):
        x = law.loc + law.scale * normal_quantile(uniforms(like.shape))
        return x if kind is Normal else above_zero(jnp.exp(x))
    if kind is Walk:
        return law.moved_by(normal_quantile(uniforms(law.scale.shape)))
    if kind is StudentT:  # Bailey's (1994) polar form, as the quantile itself needs a search
        df = jnp.minimum(law.df, NORMAL_DF)
        radius = jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log(uniforms(like.shape))))
        return law.loc + law.scale * radius * jnp.cos(math.pi * uniforms(like.shape))
    if kind in (Categorical, Bernoulli):
        ends = jnp.cumsum(jnp.exp(law.log_masses(2)), axis=-1)
        passed = ends[..., :-1] < uniforms(like.shape)[..., None] * ends[..., -1:]
        return jnp.where(ends[..., -1] > 0, passed.sum(-1, like.dtype), trees.NO_INTEGER)
    if (form := gaussian_form(law)) is not None:
        root = checked(factorize(form.covariance), form.covariance).root
        noise = normal_quantile(uniforms((len(root),)))
        return form.loc + linalg.apply(root, noise).reshape(like.shape)
    return _by_its_own_inverse(law, like, uniforms)


def _by_its_own_inverse(law: Any, like: PyTree, uniforms: Uniforms) -> PyTree:
    """NumPyro calls it `icdf`, and TensorFlow Probability `quantile`."""
    if (inverse := getattr(law, "icdf", getattr(law, "quantile", None))) is None:
        raise NoQuantiles(law)
    try:
        x = inverse(jax.tree.map(lambda leaf: uniforms(leaf.shape), like))
    except (NotImplementedError, ImportError) as error:
        raise NoQuantiles(law) from error
    if trees.shapes(x) != trees.shapes(like):
        raise ValueError(
            f"The `icdf` of {type(law).__name__} returned the shape {trees.shapes(x)}. Return that "
            f"of a draw, {trees.shapes(like)}."
        )
    return trees.cast_like(x, like)
