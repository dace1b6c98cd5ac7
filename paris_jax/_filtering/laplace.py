"""The automatic proposal: a Laplace approximation to each particle's next state, given y
(Doucet, Godsill and Andrieu 2000). It is centred at the maximum of log g(x', y) - |z|² / 2.

A Gaussian law draws loc + root · z. The proposal is for the standard noise z, which has a density
even if the state has none. Its weights are exact, however poor the approximation.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._filtering.noise import Noise
from paris_jax._lowering.fusion import materialize
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import prior_of, why_not_linear
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.bits import random_bits
from paris_jax._numerics.elimination import checked, factorize
from paris_jax._numerics.linalg import apply, total
from paris_jax.distributions._any_law import gaussian_form, observed_log_prob

# Newton's method stops with so many nats left, or after so many trials. From a rate that is too
# high, it gains one factor of e in a trial.
_CLOSE_ENOUGH, _MAX_TRIALS = 0.01, 40
# The longest first step, in standard deviations, and what is left of a step that overshot.
_REACH, _BACKTRACKING = 3.0, 0.25
# Of every 16 draws: from the approximation; from one `_WIDER` times as wide, for a skewed law; and
# from the model's own law, which bounds the weights and finds other modes (Hesterberg 1995).
_SHARES, _WIDER = (13, 2, 1), 3.0
# The same where there may well be other modes: if the search of this share of the parents met so
# little curvature that the emission must bend upward.
_MULTIMODAL_SHARES, _MANY_PARENTS, _CONVEX = (6, 2, 8), 0.02, 0.5
# The share of the parents that are chosen without looking ahead, for the same reason.
_BLIND_SHARE = 0.1
# In so few dimensions, forward derivatives are faster than reverse ones, which sum over an axis.
_MOST_FORWARD = 4


class Approximation(NamedTuple):
    """z is about mode + axes · ε, where ε has independent entries with these precisions.

    `inverse` is that of `axes`, and `log_evidence` is about the log density of y.
    """

    mode: Float[Array, " d"]
    axes: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    precisions: Float[Array, " d"]
    log_evidence: Float[Array, ""]
    met_convex: Bool[Array, ""]


class Laplace(NamedTuple):
    """The approximations of a step: one for each parent, or at the first step, one for all."""

    model: StateSpaceModel
    u: PyTree
    found: Approximation
    is_exact: bool

    @classmethod
    def of(cls, model: StateSpaceModel, parents: PyTree, y: PyTree, u: PyTree) -> "Laplace":
        def one(parent: PyTree) -> Approximation:
            return _approximate(model, parent, y, u)

        is_exact = not why_not_linear("", lambda x: model.emission(x, u), state_like(model, u))
        return cls(model, u, one(None) if parents is None else jax.vmap(one)(parents), is_exact)

    def log_lookahead(self, log_weights: Float[Array, " N"]) -> Float[Array, " N"]:
        evidence = self.found.log_evidence
        if self.is_exact:
            return evidence
        relative = evidence - logsumexp(log_weights + evidence)
        return jnp.logaddexp(relative, math.log(_BLIND_SHARE / (1 - _BLIND_SHARE)))

    def move(
        self, source: Noise, parents: PyTree, ancestors: Int[Array, " N"]
    ) -> tuple[PyTree, Float[Array, " N"]]:
        """The children, and the log of the model's density over the proposal's."""
        noise, shift = source.normals(self.found.mode.shape[-1]), random_bits(source.seed, (), 3)
        # In turns, from a random one on: each draw is from the mixture, and the counts do not vary.
        turns = (jnp.arange(len(noise), dtype=jnp.uint32) + shift) % sum(_SHARES)
        multimodal = jnp.mean(self.found.met_convex) > _MANY_PARENTS
        shares = jnp.array([_SHARES, _MULTIMODAL_SHARES], noise.dtype)[multimodal.astype(int)]

        def one(parent: PyTree, found: Approximation, noise: Array, turn: Array) -> tuple:
            z, log_density = (
                _draw_exact(found, noise) if self.is_exact else _draw(found, noise, turn, shares)
            )
            return _children_of(self.model, parent, self.u)[1](z), -total(z**2) / 2 - log_density

        found = self.found if parents is None else trees.take(self.found, ancestors)
        axes = 0, None if parents is None else 0, 0, 0
        return materialize(jax.vmap(one, axes)(parents, found, noise, turns))


def _children_of(model: StateSpaceModel, parent: PyTree, u: PyTree) -> tuple[Array, Callable]:
    """The noise of zero, and the function from a noise to the child."""
    form: Any = trees.cast(gaussian_form(prior_of(model, u)(parent)), working_dtype(model))
    loc, unravel = ravel_pytree(form.loc)
    factor = checked(factorize(form.covariance), form.covariance).root
    return jnp.zeros(loc.shape, loc.dtype), lambda z: unravel(loc + apply(factor, z))


@eqx.filter_jit  # traced once for a filter and its replicas
def _approximate(model: StateSpaceModel, parent: PyTree, y: PyTree, u: PyTree) -> Approximation:
    origin, child_at = _children_of(model, parent, u)

    def log_density(z: Array) -> Array:
        fit = observed_log_prob(model.emission(child_at(z), u), y)
        return jnp.asarray(fit, z.dtype) - total(z**2) / 2

    return _find_mode(in_either_mode(log_density), origin)


def _find_mode(log_density: Callable[[Array], Array], origin: Float[Array, " d"]) -> Approximation:
    """By damped Newton steps. Where nothing finite is found, it is the model's own law."""
    identity = jnp.eye(len(origin), dtype=origin.dtype)
    derivative: Any = jax.jacfwd if len(origin) <= _MOST_FORWARD else jax.jacrev

    def with_gradient(z: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = derivative(lambda z: (log_density(z),) * 2, has_aux=True)(z)
        return gradient, (value, gradient)

    def trial(search: _Search) -> _Search:
        z = search.best.mode + search.step
        hessian, (value, gradient) = materialize(jax.jacfwd(with_gradient, has_aux=True)(z))
        lower, inverse, pivots = factorize(-hessian)
        precisions = jnp.maximum(pivots, 1)  # never wider than the model's own law
        whitened = apply(inverse, gradient)
        step = apply(inverse.T, whitened / precisions)
        step *= jnp.minimum(1, (_REACH + jnp.sqrt(total(z**2))) * jax.lax.rsqrt(total(step**2)))
        evidence = value - total(jnp.log(precisions)) / 2
        met_convex = search.best.met_convex | (total(jnp.maximum(_CONVEX - pivots, 0)) > 0)
        best = Approximation(z, inverse.T, lower.T, precisions, evidence, met_convex)
        moved = _Search(best, value, step, total(step * gradient) / 2, search.trials + 1)
        step, gain = _BACKTRACKING * search.step, _BACKTRACKING * search.gain
        stayed = search._replace(step=step, gain=gain, trials=moved.trials)
        improved = (value > search.log_density) & jnp.isfinite(evidence + moved.gain)
        return trees.select(improved, moved, stayed)

    def going(search: _Search) -> Array:
        return (search.trials == 0) | (search.gain > _CLOSE_ENOUGH) & (search.trials < _MAX_TRIALS)

    lowest = jnp.full((), -jnp.inf, origin.dtype)
    plain = Approximation(origin, identity, identity, origin + 1, lowest, jnp.array(False))
    start = _Search(plain, lowest, origin, jnp.zeros_like(lowest), jnp.int32(0))
    search = jax.lax.while_loop(going, trial, start)
    return search.best._replace(
        mode=search.best.mode + jnp.where(search.gain > _CLOSE_ENOUGH, 0, search.step),
        log_evidence=search.best.log_evidence + jnp.minimum(search.gain, _CLOSE_ENOUGH),
    )


class _Search(NamedTuple):
    """`gain` is what the next `step` from the best point should add to its `log_density`."""

    best: Approximation
    log_density: Float[Array, ""]
    step: Float[Array, " d"]
    gain: Float[Array, ""]
    trials: Int[Array, ""]


def _draw_exact(found: Approximation, noise: Array) -> tuple[Array, Array]:
    """z and its log density, less the constant that all Gaussian densities share."""
    z = found.mode + apply(found.axes, noise * jax.lax.rsqrt(found.precisions))
    return z, total(jnp.log(found.precisions) - noise**2) / 2


def _draw(found: Approximation, noise: Array, turn: Array, shares: Array) -> tuple[Array, Array]:
    """The same, from the mixture."""
    narrow, wide = found.precisions, jnp.maximum(found.precisions / _WIDER**2, 1)
    first, second = shares[0], shares[0] + shares[1]
    offset = noise * jax.lax.rsqrt(jnp.where(turn < first, narrow, wide))
    z = jnp.where(turn < second, found.mode + apply(found.axes, offset), noise)
    offset = jnp.where(turn < second, offset, apply(found.inverse, z - found.mode))
    parts = [total(jnp.log(p) - p * offset**2) / 2 for p in (narrow, wide)] + [-total(z**2) / 2]
    shared = list(map(jnp.add, parts, jnp.log(shares / sum(_SHARES))))
    return z, jnp.logaddexp(shared[0], jnp.logaddexp(shared[1], shared[2]))
