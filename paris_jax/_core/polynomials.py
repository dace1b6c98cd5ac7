"""Whether a function may be replaced by its Taylor polynomial, and whether by a constant."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from paris_jax._core import trees
from paris_jax._core.custom_rules import TRUE_DERIVATIVES, with_true_derivatives
from paris_jax._core.degrees import degree_of, excess_degree
from paris_jax._core.spot_checks import SCALES, agree, spot_check


def why_not_polynomial(
    function: Callable[[PyTree], PyTree], like: PyTree, limit: int
) -> str | None:
    """Of degree 1 or 2, in words, or None. Its operations must say so, and then its values."""
    closed = jax.make_jaxpr(function)(like)
    if (degree := degree_of(closed.jaxpr, limit)).power > limit:
        return degree.in_words()
    if degree.power == 0:
        return None
    return (
        None if matches_polynomial(closed, limit) else "values that its derivatives do not predict"
    )


def matches_polynomial(closed: ClosedJaxpr, limit: int, keep_constants: bool = False) -> bool:
    """At the values that are tried, if any can be."""
    matches = spot_check(_MATCHES[limit], TRUE_DERIVATIVES.of(closed), keep_constants)
    return matches is None or bool(matches)


def if_constant(part_at: Callable[[PyTree], PyTree], u: PyTree, fixed: bool) -> PyTree | None:
    """A part of a `fixed` model, or None if anything leads to it from the input."""
    is_constant = fixed and (u is None or not excess_degree(part_at, u, 0, may_be_nan=True))
    return with_true_derivatives(part_at)(u) if is_constant else None


def _matches_taylor(limit: int) -> Callable[..., Array]:
    def check(function: Callable[..., list[Array]], arguments: list[Array]) -> Array:
        def along(t: Array) -> list[Array]:
            results = function(*trees.map_floats(lambda a: t.astype(a.dtype) * a, arguments))
            return list(filter(trees.is_float, results))

        def with_slope(t: Array) -> tuple[list[Array], list[Array]]:
            return jax.jvp(along, (t,), (jnp.ones_like(t),))

        def predicted(t: Array) -> list[Array]:
            """A quadratic's slope halfway is its mean slope."""
            starts, slopes = along(0 * t), with_slope((limit - 1) * t / 2)[1]
            return [a + t.astype(a.dtype) * b for a, b in zip(starts, slopes, strict=True)]

        return agree(jax.vmap(predicted)(SCALES), jax.vmap(along)(SCALES))

    return check


_MATCHES = {limit: _matches_taylor(limit) for limit in (1, 2)}
