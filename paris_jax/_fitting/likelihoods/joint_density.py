"""The joint log density of the data and all the states, which lie in one vector.

Several series lie end to end. Only neighbouring steps meet in a term, so the Hessian is a band. It
is held as LAPACK holds a lower band: entry (j + k, j) of the matrix is at [k, j].
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._fitting.problem import FitProblem
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.padding import fine_length, padded
from paris_jax.distributions._any_law import gaussian_form, masked_log_prob, state_log_prob

# Steps so far apart share no neighbour, and so can share a product with the Hessian.
_PERIOD = 3


class JointDensity(NamedTuple):
    """`firsts` are the steps at which a series begins, and `laters` the others.

    The steps from `num_valid` on are padding, whose states are independent and standard normal.
    """

    frame: StateSpaceModel
    coordinates: Coordinates
    ys: PyTree
    us: PyTree
    firsts: Int[Array, " series"]
    laters: Int[Array, " moves"]
    num_valid: Int[Array, ""]

    @classmethod
    def of(cls, problem: FitProblem) -> "JointDensity":
        rows = jax.tree.map(lambda *parts: np.concatenate(parts), *(a[:2] for a in problem.data))
        is_first = np.concatenate([np.arange(series.length) == 0 for series in problem.data])
        size = fine_length(len(is_first)) or len(is_first)
        rows, is_first = padded(rows, size), padded(is_first, size, False)
        steps = np.flatnonzero(is_first), np.flatnonzero(~is_first), np.int32(problem.num_steps)
        return cls(problem.frame, problem.coordinates, *jax.device_put((*rows, *steps)))

    @property
    def num_steps(self) -> int:
        return len(self.firsts) + len(self.laters)

    def inputs_at(self, steps: Any) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[steps], self.us)

    @in_either_mode
    def terms(
        self, point: Array, path: Float[Array, " n"], with_moves: bool = True
    ) -> Float[Array, " T"]:
        model = self.coordinates.model_at_vector(point, self.frame)
        unravel = ravel_pytree(state_like(model, self.inputs_at(0)))[1]
        given, is_valid = (
            path.reshape(self.num_steps, -1),
            jnp.arange(self.num_steps) < self.num_valid,
        )
        rows = trees.select(is_valid, given, jax.lax.stop_gradient(given[self.num_valid - 1]))

        def fit(x: Array, y: PyTree, u: PyTree) -> Array:
            return masked_log_prob(model.emission(unravel(x), u), y)

        def first(x: Array, u: PyTree) -> Array:
            return state_log_prob(model.initial(u), unravel(x))

        def later(before: Array, x: Array, u: PyTree) -> Array:
            return state_log_prob(model.transition(unravel(before), u), unravel(x))

        firsts, laters, fits = self.firsts, self.laters, jax.vmap(fit)(rows, self.ys, self.us)
        if not with_moves:
            return jnp.where(is_valid, fits, 0)
        starts = jax.vmap(first)(rows[firsts], self.inputs_at(firsts))
        moves = jax.vmap(later)(rows[laters - 1], rows[laters], self.inputs_at(laters))
        terms = fits.at[firsts].add(starts).at[laters].add(moves)
        return jnp.where(is_valid, terms, jax.scipy.stats.norm.logpdf(given).sum(1))


class SecondOrder(NamedTuple):
    """To second order in the path. `precision` is minus the Hessian."""

    value: Any
    gradient: Float[Any, " n"]
    precision: Float[Any, "width n"]


@eqx.filter_jit
def constant_path(joint: JointDensity, point: Any) -> Float[Array, " n"]:
    """The mean of the first state, at every step."""
    model = joint.coordinates.model_at_vector(point, joint.frame)
    form: Any = gaussian_form(model.initial(joint.inputs_at(0)))
    return jnp.tile(ravel_pytree(trees.cast(form.loc, point.dtype))[0], joint.num_steps)


@eqx.filter_jit
def expand(joint: JointDensity, point: Any, path: Any) -> SecondOrder:
    size, columns = len(path) // joint.num_steps, jnp.arange(len(path))
    with_gradient = jax.value_and_grad(lambda path: joint.terms(point, path).sum())
    colours = columns % (_PERIOD * size)
    seeds = (colours == jnp.arange(_PERIOD * size)[:, None]).astype(path.dtype)
    along = jax.vmap(lambda seed: jax.jvp(with_gradient, (path,), (seed,)), out_axes=(None, 0))
    (value, gradient), (_, products) = along(seeds)
    rows = columns + jnp.arange(2 * size)[:, None]
    near = (rows // size <= columns // size + 1) & (rows < len(path))
    return SecondOrder(value, gradient, jnp.where(near, -products[colours, rows], 0))


@eqx.filter_jit
def pull_back(
    joint: JointDensity, point: Any, path: Any, weights: SecondOrder
) -> tuple[Array, Array]:
    """The gradients, in the point and in the path, of the expansion's sum with these weights."""
    return jax.vjp(lambda point, path: expand(joint, point, path), point, path)[1](weights)


@eqx.filter_jit
def terms_of(
    joint: JointDensity, point: Any, paths: Float[Any, "draws n"], with_moves: bool = True
) -> Float[Array, "draws T"]:
    return jax.lax.map(lambda path: joint.terms(point, path, with_moves), paths)


@jax.jit
def inverse_band(factor: Float[Any, "width n"]) -> Float[Array, "width n"]:
    """The same band of the inverse, from a Cholesky factor (Takahashi, Fagan and Chen 1973)."""

    def step(below: Array, column: Array) -> tuple[Array, Array]:
        ratios = column[1:] / column[0]
        side = -jnp.sum(below * ratios, axis=1)
        found = jnp.append(column[0] ** -2 - jnp.sum(ratios * side), side)
        return jnp.vstack([found, jnp.column_stack([side, below])])[:-1, :-1], found

    zeros = jnp.zeros((len(factor) - 1,) * 2, factor.dtype)
    return jax.lax.scan(step, zeros, factor.T, reverse=True)[1].T
