"""Gaussian laws whose mean is linear in the state, and whose noise does not depend on it."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import with_safe_roots
from paris_jax._analysis.polynomials import why_not_polynomial
from paris_jax._analysis.walking import depends_on
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import product
from paris_jax.distributions._any_law import gaussian_form
from paris_jax.distributions._nearly_gaussian import nearly_gaussian

LawOf = Callable[[PyTree], Any]


class Linear(NamedTuple):
    """N(offset + slope · x, noise), with the leaves of the state and of the draw flattened."""

    offset: Float[Array, " m"]
    slope: Float[Array, "m d"]
    noise: Float[Array, "m m"]

    @classmethod
    def of(cls, law_of: LawOf, x: PyTree, tangent_there: bool = False) -> "Linear":
        """Unless the tangent is taken there, `x` gives only shapes and the precision."""
        at, unravel = ravel_pytree(x if tangent_there else trees.zeros_like(x))

        def moments(vector: Array) -> tuple[Array, tuple[Array, Array]]:
            form: Any = gaussian_form(law_of(unravel(vector)))
            mean = ravel_pytree(form.loc)[0]
            return mean, (mean, form.covariance)

        slope, (offset, noise) = jax.jacfwd(with_safe_roots(moments), has_aux=True)(at)
        offset = offset - product(slope, at) if tangent_there else offset
        return cls(*(jnp.asarray(part, at.dtype) for part in (offset, slope, noise)))


def prior_of(model: StateSpaceModel, u: PyTree) -> LawOf:
    """From a state, or from None at the first step, to the law of the next."""
    return lambda x: model.initial(u) if x is None else model.transition(x, u)


def as_gaussian(law_of: LawOf) -> LawOf:
    """The law that a Kalman filter takes in its place."""
    return lambda x: nearly_gaussian(law_of(x))


def why_not_gaussian(method: str, law_of: LawOf, x: PyTree) -> str | None:
    reasons = []

    def look(x: PyTree) -> None:
        if gaussian_form(law := law_of(x)) is None:
            reasons.append(
                f"`{method}` returns a {type(law).__name__} that is not known to be Gaussian"
            )

    jax.eval_shape(look, x)
    return reasons[0] if reasons else None


def why_not_linear(method: str, law_of: LawOf, x: PyTree) -> str | None:
    """In words, or None if the law is linear Gaussian for every state, parameter and input."""
    if reason := why_not_gaussian(method, law_of, x):
        return reason

    def form(x: PyTree) -> Any:
        return gaussian_form(law_of(x))

    if cause := why_not_polynomial(lambda x: form(x).loc, x, 1):
        return f"the mean of `{method}` is not linear in the state, because of {cause}"
    return why_noise_varies(method, law_of, x)


def why_noise_varies(method: str, law_of: LawOf, x: PyTree) -> str | None:
    """Or is not Gaussian."""
    if reason := why_not_gaussian(method, law_of, x):
        return reason
    if depends_on(lambda x: cast(Any, gaussian_form(law_of(x))).covariance, x):
        return f"the noise of `{method}` depends on the state"
    return None
