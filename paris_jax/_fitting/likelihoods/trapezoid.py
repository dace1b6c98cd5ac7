"""The likelihood of a model with one continuous state, by the trapezoid rule on even nodes.

    forward     α[t] = g[t] · (α[t - 1] Q),    Q[i, j] = spacing · q(x[i], x[j])
    backward    β[t] = Q (g[t + 1] · β[t + 1])

The smoothed law is ∝ α β, and gives the score by Fisher's identity. For smooth densities the error
falls like exp(-1 / spacing²), so some tens of nodes do (Kitagawa 1987).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._analysis.polynomials import if_constant
from paris_jax._data.series import Series
from paris_jax._fitting.panel import map_series
from paris_jax._lowering.device import compiled
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import state_like
from paris_jax.distributions._any_law import masked_log_prob, state_log_prob

# Every node is given this mass at every step, so that a poor grid still shows where to look.
_FLOOR = 1e-200
# Pairs of nodes, over all the series, that are held at once.
_BLOCK_PAIRS = 2**17


class Integral(NamedTuple):
    """The likelihood on some nodes, and what shows whether they were good enough.

    Attributes:
        visits: The expected number of steps at each node, given all observations.
        jumps: That of the steps which only `_FLOOR` made possible.
        curvatures: For each step, that of the log densities at its likeliest node, in units of
            the spacing.
    """

    log_likelihood: Any
    score: Float[Any, " D"]
    visits: Float[Any, " M"]
    jumps: Any
    curvatures: Float[Any, " steps"]


@compiled
def integrate(
    point: Any, nodes: Any, frame: StateSpaceModel, coordinates: Coordinates, stacks: list[Series]
) -> Integral:
    def chain_at(point: Array) -> _Chain:
        return _Chain(coordinates.model_at_vector(point, frame), nodes)

    u = jax.tree.map(lambda leaf: leaf[0, 0], stacks[0].us)
    moves, pull = jax.vjp(lambda point: chain_at(point).moves(u), point)
    one = functools.partial(_forward_backward, chain_at, point, moves)
    parts = [map_series(one, stack, _BLOCK_PAIRS // len(nodes) ** 2) for stack in stacks]
    log_likelihood, score, visits, jumps = (sum(a[k].sum(0) for a, _ in parts) for k in range(4))
    # One product over all steps is far cheaper than one in each.
    score += pull(sum(jnp.einsum("sti,stj->ij", *factors) for _, factors in parts))[0]
    curvatures = jnp.concatenate([a.curvatures.ravel() for a, _ in parts])
    return Integral(log_likelihood, score, visits, jumps, curvatures)


def _forward_backward(
    chain_at: Callable[[Array], "_Chain"], point: Array, moves: Array, series: Any
) -> tuple[Integral, tuple[Array, Array]]:
    """The score leaves out Q, the gradient in which is the product of the two factors."""
    chain, (ys, us, length) = chain_at(point), series[:3]
    valid = jnp.arange(series.length) < length
    (log_prior, log_fits), pull = jax.vjp(lambda at: chain_at(at).log_densities(ys, us), point)
    peaks = jnp.max(log_fits, axis=1)
    fits, prior = jnp.exp(log_fits - peaks[:, None]), jnp.exp(log_prior) + _FLOOR

    def carried(masses: Array, moves: Array) -> Array:
        """masses · Q / Σ masses. The sum is one more column of the product, which is faster."""
        moved = masses @ jnp.pad(moves, [(0, 0), (0, 1)], constant_values=1)
        return moved[:-1] / moved[-1] + _FLOOR

    def forward(masses: Array, fit: Array) -> tuple[Array, Array]:
        return (carried(masses, moves) * fit,) * 2

    first = prior * fits[0]
    masses = jnp.vstack([first, jax.lax.scan(forward, first, fits[1:])[1]])
    totals = jnp.sum(masses, axis=1)
    filtered = masses / totals[:, None]

    def backward(beta: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        fit, is_valid = row
        return (jnp.where(is_valid, carried(fit * beta, moves.T), 1),) * 2

    ones = jnp.ones_like(first)
    betas = jax.lax.scan(backward, ones, (fits[1:], valid[1:]), reverse=True)[1]
    betas = jnp.vstack([betas, ones])
    shares = valid / jnp.sum(filtered * betas, axis=1)
    laws, weighted_betas = filtered * betas * shares[:, None], (fits * betas)[1:]
    integral = Integral(
        jnp.sum(peaks + jnp.log(totals), where=valid),
        pull((laws[0], laws))[0],
        laws.sum(0),
        _FLOOR * (jnp.sum(shares[:-1], where=valid[1:]) + jnp.sum(laws[0] / prior)),
        jnp.where(valid, chain.curvatures(series, laws), 0),
    )
    scales = shares[:-1] * valid[1:]
    weighted_betas /= weighted_betas.sum(1, keepdims=True)
    return integral, (filtered[:-1] * scales[:, None], weighted_betas)


def moves_are_constant(model: StateSpaceModel, u: PyTree) -> bool:
    return if_constant(_Chain(model, jnp.arange(2.0)).moves, u, fixed=True) is not None


class _Chain(NamedTuple):
    model: StateSpaceModel
    nodes: Float[Array, " M"]

    @in_either_mode
    def log_densities(self, ys: PyTree, us: PyTree) -> tuple[Array, Float[Array, "T M"]]:
        """The log masses of the first state, and the log densities of the observations."""
        u = jax.tree.map(lambda leaf: leaf[0], us)
        prior = jax.vmap(lambda x: self._log_move(None, x, u))(self.nodes) + jnp.log(self._spacing)
        fits = jax.vmap(jax.vmap(self._fit, (0, None, None)), (None, 0, 0))(self.nodes, ys, us)
        return prior, fits

    @in_either_mode
    def moves(self, u: PyTree) -> Float[Array, "M M"]:
        row = jax.vmap(self._log_move, (None, 0, None))
        return self._spacing * jnp.exp(jax.vmap(row, (0, None, None))(self.nodes, self.nodes, u))

    def curvatures(self, series: Any, laws: Float[Array, "T M"]) -> Float[Array, " T"]:
        path = self.nodes[jnp.argmax(laws, axis=1)]

        def curvature(function: Any, x: Array) -> Array:
            below, at, above = jax.vmap(function)(x + self._spacing * jnp.array([-1, 0, 1]))
            return jnp.abs(below + above - 2 * at)

        def of_move(before: Array, x: Array, u: PyTree) -> Array:
            into = curvature(lambda x: self._log_move(before, x, u), x)
            return jnp.maximum(into, curvature(lambda before: self._log_move(before, x, u), before))

        first = curvature(lambda x: self._log_move(None, x, series.at(0)[1]), path[0])
        moves = jax.vmap(of_move)(path[:-1], path[1:], series.at(slice(1, None))[1])
        of_fit = jax.vmap(lambda x, y, u: curvature(lambda x: self._fit(x, y, u), x))
        return jnp.append(first, moves) + of_fit(path, series.ys, series.us)

    @property
    def _spacing(self) -> Float[Array, ""]:
        return self.nodes[1] - self.nodes[0]

    def _state(self, x: Array, u: PyTree) -> PyTree:
        return ravel_pytree(state_like(self.model, u))[1](x[None])

    def _log_move(self, before: Array | None, x: Array, u: PyTree) -> Float[Array, ""]:
        model = self.model
        law = model.initial(u) if before is None else model.transition(self._state(before, u), u)
        return state_log_prob(law, self._state(x, u))

    def _fit(self, x: Array, y: PyTree, u: PyTree) -> Float[Array, ""]:
        return masked_log_prob(self.model.emission(self._state(x, u), u), y)
