"""Which coordinates of a state are linear and Gaussian given the others.

They are drawn from Gaussian laws. They enter the means of Gaussian laws linearly, and nothing else.
A program's operations do not tell the entries of an array apart, so this is found by trying states
of many sizes. `is_linear_at` then holds the finding against the states of the run itself.
"""

import itertools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._analysis.derivatives import with_safe_roots
from paris_jax._analysis.polynomials import excess_degree
from paris_jax._analysis.spot_checks import ordinary, spot_check
from paris_jax._analysis.walking import depends_on
from paris_jax._modelling.densities import is_smooth_in_state
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import block_diagonal
from paris_jax.distributions._any_law import draw, gaussian_form, parts_of
from paris_jax.distributions._support import support_edges

# The moves of each coordinate that are tried, each from several states. Those have whole numbers
# below `_MOST_REGIMES`.
_MOVES, _STATES_A_MOVE, _MOST_REGIMES = (1.3, -1.7, 9.0, -11.0, 700.0, -900.0), 6, 6
# Two results are the same to within so many roundings of their terms.
_ROUNDINGS = 256


class SplitLaw(NamedTuple):
    """The Gaussian coordinates of a flattened draw; and each other part, with what picks it."""

    places: np.ndarray
    mean: Float[Array, " g"]
    covariance: Float[Array, "g g"]
    others: list[tuple[Any, Any]]

    @classmethod
    def of(cls, law: Any, dtype: Any) -> "SplitLaw":
        is_gaussian, others, first = [], [], 0
        means, blocks = [jnp.zeros(0, dtype)], [jnp.zeros((0, 0), dtype)]
        for part in parts_of(law):
            like = jax.eval_shape(lambda part=part: draw(part, jax.random.key(0)))
            form, layout = gaussian_form(part), cast(Any, jax.tree.structure(like))
            is_gaussian += [form is not None] * trees.num_elements(like)
            own = slice(first, first := first + layout.num_leaves)
            if form is None:
                others.append((part, lambda x, a=layout, k=own: a.unflatten(jax.tree.leaves(x)[k])))
            else:
                means.append(ravel_pytree(form.loc)[0].astype(dtype))
                blocks.append(form.covariance.astype(dtype))
        return cls(np.flatnonzero(is_gaussian), jnp.concat(means), block_diagonal(*blocks), others)


def linear_coordinates(
    model: StateSpaceModel, u: PyTree, named: tuple[str | int, ...] | None
) -> tuple[int, ...] | str:
    """Their places in the flattened state; or in words, why these or any will not do."""
    x = state_like(model, u)
    names, (reasons, products) = _names(x), _obstacles(model, x, u)
    if named is not None:
        places = _places_of(named, names)
        faults = [f"{names[k]} {reasons[k]}" for k in places if reasons[k]]
        if products is not None:
            pairs = itertools.combinations(places, 2)
            faults += [f"{names[j]} multiplies {names[k]}" for j, k in pairs if products[j, k]]
        return faults[0] if faults else places
    if products is None:
        return "none can be found here, as across devices, unless `linear` names it"
    kept = np.array([not reason for reason in reasons])
    while (conflicts := kept * (products @ kept.astype(int))).any():
        kept[np.argmax(conflicts)] = False
    faults = [f"{name} {reason}" for name, reason in zip(names, reasons, strict=True)]
    return tuple(np.flatnonzero(kept).tolist()) or "; ".join(faults[:3])


def emission_reads_linear_part(model: StateSpaceModel, u: PyTree) -> bool:
    """And whether some of the state is left to sample."""
    vector, unravel = ravel_pytree(jax.tree.map(ordinary, state_like(model, u)))
    if len(vector) == 1:
        return False
    if isinstance(places := linear_coordinates(model, u, None), str) or len(places) == len(vector):
        return False
    arrays, others = eqx.partition(model, trees.is_float)
    at = eqx.combine(jax.tree.map(ordinary, arrays), others)
    moved = vector + np.isin(np.arange(len(vector)), places) * ordinary(vector, 1)
    # Traced, as a law may refuse these arbitrary states where it can see them.
    mean_at = eqx.filter_jit(lambda at, x: SplitLaw.of(at.emission(unravel(x), u), x.dtype).mean)
    before, after = mean_at(at, vector), mean_at(at, moved)
    return bool(np.any(np.asarray(before) != np.asarray(after)))


def moves_smoothly(model: StateSpaceModel, u: PyTree) -> bool:
    """Whether a small change of a state makes no law jump, and enters the next mean linearly."""
    floats, rest = eqx.partition(x := state_like(model, u), trees.is_float)

    def mean(floats: PyTree) -> Array:
        return SplitLaw.of(model.transition(eqx.combine(floats, rest), u), float).mean

    edges = depends_on(lambda x: support_edges(model.transition(x, u)), x)
    return is_smooth_in_state(model, x, u) and not (edges or excess_degree(mean, floats, 1))


def is_linear_at(model: StateSpaceModel, u: PyTree, x: PyTree, drawn: PyTree) -> Bool[Array, ""]:
    """Along the line through two states that differ in the linear part alone."""
    (centre, unravel), there = ravel_pytree(x), ravel_pytree(drawn)[0]
    points = jnp.stack([centre, there, 2 * centre - there])
    means, rest = jax.vmap(lambda point: _laws_at(model, unravel(point), u, centre.dtype))(points)
    level = jnp.sum(jnp.abs(means), 0) + jnp.max(jnp.abs(points))
    bends = _differs(means[1] + means[2], 2 * means[0], level)
    return ~(bends.any() | _differs(rest, rest[0]).any())


def _split_laws(model: StateSpaceModel, x: PyTree, u: PyTree, dtype: Any) -> list[SplitLaw]:
    return [SplitLaw.of(law, dtype) for law in (model.transition(x, u), model.emission(x, u))]


def _laws_at(model: StateSpaceModel, x: PyTree, u: PyTree, dtype: Any) -> tuple[Array, Array]:
    """The means of the Gaussian parts, and all else that can be seen of the laws."""
    laws = _split_laws(model, x, u, dtype)
    others = [part for law in laws for part, _ in law.others]
    rest = [law.covariance for law in laws], eqx.filter(others, trees.is_float)
    draws = [draw(part, jax.random.key(0)) for part in others]
    return jnp.concat([law.mean for law in laws]), ravel_pytree(trees.cast((rest, draws), dtype))[0]


def _differs(found: Array, expected: Array, level: Any = 0) -> Array:
    rounding = _ROUNDINGS * jnp.finfo(found.dtype).eps * (jnp.abs(expected) + level)
    return jnp.isfinite(expected) & ~(jnp.abs(found - expected) <= rounding)


def _obstacles(model: StateSpaceModel, x: PyTree, u: PyTree) -> tuple[list[str], Any]:
    """Why each coordinate cannot be linear, or ""; and which pairs cannot be so together."""
    vector, unravel = ravel_pytree(x)
    arrays, others = eqx.partition(model, trees.is_float)
    is_float = np.concatenate([[trees.is_float(a)] * a.size for a in jax.tree.leaves(x)])
    gaussian: list[np.ndarray] = []

    def trial(arrays: PyTree, u: PyTree, point: Array, move: Array, sign: Array) -> tuple:
        at, u = eqx.combine(arrays, others), jax.tree.map(lambda a: (sign * a).astype(a.dtype), u)
        laws = at.initial(u), at.transition(unravel(point), u)
        gaussian[:] = [SplitLaw.of(law, vector.dtype).places for law in laws]

        def means_at(point: Array) -> Array:
            return jnp.concat([a.mean for a in _split_laws(at, unravel(point), u, vector.dtype)])

        def with_slopes(point: Array) -> tuple[Array, tuple[Array, Array]]:
            """The draws stay out of the derivative, as those of counts have none."""
            slopes = jax.jacfwd(with_safe_roots(means_at))(point)
            return slopes, _laws_at(at, unravel(point), u, vector.dtype)

        moves = jnp.vstack([0 * point, move * jnp.diag(is_float).astype(point.dtype)])
        slopes, (means, rest) = jax.vmap(with_slopes)(point + moves)
        level = jnp.abs(means[0]) + jnp.abs(slopes[0]) @ (jnp.abs(point) + jnp.abs(move))
        bends = _differs(means[1:], means[0] + move * slopes[0].T, level).any(1)
        return _differs(rest[1:], rest[0]).any(1), bends, _differs(slopes[1:], slopes[0]).any(1)

    rng, count = np.random.default_rng(0), len(_MOVES) * _STATES_A_MOVE
    floats = rng.uniform(-2, 2, (count, len(vector)))
    floats[::5] = np.abs(floats[::5])  # for models that take a root or a log
    whole = (np.arange(count)[:, None] + rng.integers(0, 2, floats.shape)) % _MOST_REGIMES
    # States, moves, and factors of the input.
    trials = (
        np.where(is_float, floats, whole),
        np.repeat(_MOVES, _STATES_A_MOVE),
        np.resize([1, 0, 1, -1], count),
    )

    def tried(arrays: PyTree, u: PyTree) -> PyTree:
        each = jax.lax.map(lambda a: trial(arrays, u, *a), trees.cast(trials, vector.dtype))
        return [flags.any(0) for flags in each]

    found = spot_check(tried, arrays, u)
    shapes, bends, products = found or (*np.zeros((2, len(vector)), bool), None)
    if products is not None:
        bends, products = bends | np.diag(products), products | products.T
    is_gaussian = np.all([np.isin(np.arange(len(vector)), places) for places in gaussian], 0)
    reasons = {
        "is not drawn from a Gaussian law": ~is_gaussian,
        "sets a variance, or a law that is not Gaussian": shapes,
        "enters a mean other than linearly": bends,
    }
    return np.select(list(reasons.values()), list(reasons), "").tolist(), products


def _names(x: PyTree) -> list[str]:
    """Such as `level`, `h[0]`, or `x[2]` in a plain array."""
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "x")
        + (str(list(index)) * bool(index))
        for path, leaf in jax.tree.leaves_with_path(x)
        for index in np.ndindex(leaf.shape)
    ]


def _places_of(named: tuple[str | int, ...], names: list[str]) -> tuple[int, ...]:
    places: set[int] = set()
    for wanted in named:
        starts = f"{wanted}[", f"{wanted}."
        found = [
            k for k, name in enumerate(names) if wanted in (k, name) or name.startswith(starts)
        ]
        if not found:
            raise ValueError(
                f"`linear` holds {wanted!r}. Name some of {', '.join(names)}, or give their places."
            )
        places.update(found)
    return tuple(sorted(places))
