"""Smoothed sums beside a Kalman filter. Each entry of a sum carries a vector and a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import in_forward_mode
from paris_jax._analysis.polynomials import why_not_polynomial
from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.kalman_update import Backward
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._numerics.elimination import factorize
from paris_jax._numerics.linalg import product
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.sums import AdditiveFunctional, Parametrization, Scores, Sums

Extend = Callable[[PyTree, PyTree, PyTree], PyTree]

# A variance that falls by this factor in one step was diffuse. The sum's earlier terms were then as
# large, and cancel now. They may leave this share of a term in rounding.
_DIFFUSE, _ROUNDING_SHARE = 1e4, 0.01


def add_score(
    step: Callable[[StateSpaceModel, Gaussian], Any],
    previous: Gaussian,
    carried: Scores,
    score: Parametrization,
    innovations: Float[Array, "2 m"] | None = None,
) -> Sums:
    """The tangent filter: a parameter carries the derivatives of the mean and of the spread.

    Unlike Fisher's identity, it needs no density. `step` gives a `belief` and a `log_density`.
    If it also gives these `innovations`, the sums hold Fisher's information.
    """
    point, as_point = ravel_pytree(score.point)
    moments, as_moments = ravel_pytree((previous.loc, previous.spread))

    def filtered(point: Array, moments: Array) -> tuple:
        loc, spread = as_moments(moments)
        new = step(score.model_at(as_point(point)), Gaussian(loc, previous.basis, spread))
        moments = ravel_pytree((new.belief.loc, new.belief.spread))[0]
        return new.log_density, moments, None if innovations is None else new.innovations

    def along(*tangents: Array) -> tuple[Array, ...]:
        return jax.jvp(in_forward_mode(filtered), (point, moments), tangents)[1]

    directions = jnp.eye(len(point), dtype=point.dtype), _as_table(carried.total).T
    gradient, tangents, slopes = jax.vmap(along)(*directions)
    deviations = carried._replace(total=jax.vmap(as_point)(tangents.T))
    sums = Sums.of(score.as_sum(as_point(gradient)), deviations, BackwardCounts.none())
    if innovations is None:
        return sums
    return sums._replace(roots=fishers_roots(innovations, jnp.moveaxis(slopes, 0, -1)))


def fishers_roots(
    innovations: Float[Array, "... 2 m"], slopes: Float[Array, "... 2 m D"]
) -> Float[Array, "rows D"]:
    """Rows whose outer product is Σ ∇e ∇eᵀ / S + ∇S ∇Sᵀ / (2 S²), for errors e of variance S."""
    variances = jnp.where(innovations[..., 1, :] > 0, innovations[..., 1, :], jnp.inf)
    weights = jnp.stack([variances**-0.5, 0.5**0.5 / variances], -2)
    return (slopes * weights[..., None]).reshape(-1, slopes.shape[-1])


def add_quadratic(
    previous: Gaussian, belief: Gaussian, backward: Backward, carried: PyTree, extend: Extend
) -> Sums:
    """Given the state, a sum of quadratics is quadratic. An entry carries its gradient and Hessian.

    They are in z, which is η over its standard deviations, so that they stay of the entry's size.
    """
    zeros, as_sum = ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), carried))
    size, table = len(belief.spread), _as_table(carried)
    gradient, curvature = table[:size], table[size:].reshape(size, size, -1)
    old_units = _inverse_scales(previous.spread)
    new_scales = jnp.sqrt(jnp.maximum(jnp.diag(belief.spread), 0))

    def mean_of(curvature: Array, spread: Array, units: Array) -> Array:
        """That of a quadratic form in z."""
        return jnp.sum(curvature * (units[:, None] * spread * units)[..., None], (0, 1)) / 2

    def extended(sums: Array, eta: Array, noise: Array | float = 0.0) -> Array:
        before = previous.state_at(backward.shift + product(backward.gain, eta) + noise)
        return ravel_pytree(extend(as_sum(sums), before, belief.state_at(eta)))[0]

    @in_forward_mode
    def given_state(z: Array) -> Array:
        """Up to a constant."""
        return extended(old_sum(new_scales * z), new_scales * z)

    def old_sum(eta: Array) -> Array:
        z = old_units * (backward.shift + product(backward.gain, eta))
        return trees.weighted_sum(z, gradient + trees.weighted_sum(z, curvature) / 2)

    origin = jnp.zeros_like(new_scales)
    new_gradient = jax.jacfwd(given_state)(origin)
    new_curvature = jax.jacfwd(jax.jacfwd(given_state))(origin)
    deviations = jnp.hstack([new_gradient, new_curvature.reshape(len(zeros), -1)]).T

    spread = backward.noise + product(backward.gain, belief.spread, backward.gain.T)
    revision = old_sum(origin) + mean_of(curvature, spread - previous.spread, old_units)
    etas, noises = _cubature(belief.spread, backward.noise)
    means = jnp.mean(jax.vmap(extended, in_axes=(None, 0, 0))(revision, etas, noises), axis=0)

    terms = jnp.max(jnp.abs(jax.vmap(extended, in_axes=(None, 0, 0))(zeros, etas, noises)), axis=0)
    lost = (terms > 0) & (jnp.finfo(terms.dtype).eps * jnp.abs(means) > _ROUNDING_SHARE * terms)
    variances = previous.variance(), belief.variance()
    settled = trees.everywhere(lambda before, after: before <= _DIFFUSE * after, *variances)
    sums = Sums.of(as_sum(means), jax.vmap(as_sum)(deviations), BackwardCounts.none())
    return sums._replace(unresolved=jnp.any(lost) & ~settled)


def check_quadratic(functional: AdditiveFunctional, x: PyTree) -> None:
    def term(states: tuple[PyTree, PyTree]) -> Any:
        sums = functional.term(*states)
        return sums.total if isinstance(sums, Scores) else sums

    if cause := why_not_polynomial(term, (x, x), 2):
        raise ValueError(
            "`smoother`=pj.Exact() can sum only what is at most quadratic in the states of a "
            "linear Gaussian model. The `functional`, `statistics` or `term` is not, because of "
            f"{cause}. Use pj.PaRIS(), or average it over pj.sample_paths."
        )


def _cubature(first: Array, second: Array) -> tuple[Array, Array]:
    """Pairs of points whose mean of a quadratic is that over two independent centred Gaussians."""
    axes = jnp.eye(2 * len(first), dtype=first.dtype) * (2 * len(first)) ** 0.5
    left, right = jnp.hsplit(jnp.vstack([axes, -axes]), 2)
    return product(left, factorize(first).root.T), product(right, factorize(second).root.T)


def _inverse_scales(spread: Float[Array, "d d"]) -> Float[Array, " d"]:
    return jnp.where(jnp.diag(spread) > 0, jax.lax.rsqrt(jnp.diag(spread)), 0)


def _as_table(rows: PyTree) -> Float[Array, "rows entries"]:
    return jax.vmap(lambda row: ravel_pytree(row)[0])(rows)
