"""Choosing the finite part of a Rao-Blackwellised particle with a look at the observation.

Drawn from its law alone, a regime with probability p needs many times 1 / p particles. Instead each
particle weighs all the values of that part by the observation, and takes one of them.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from paris_jax._filtering.gaussian import Gaussian
from paris_jax._lowering.fusion import materialize
from paris_jax._numerics import trees
from paris_jax._structured.mixture import Conditioned
from paris_jax.distributions import Deterministic
from paris_jax.distributions._any_law import draw, log_masses, parts_of

# Each value costs a Kalman update. Of more combinations, only so many draws are weighed.
_MOST_LISTED, _NUM_DRAWN = 16, 4
# So large a share of the draws goes to the unlikely values, in case only later data show one.
_DEFENSIVE = 0.05


def observe_regimes(
    law: Any,
    ahead: Gaussian,
    observe: Callable[[Gaussian], Conditioned],
    key: PRNGKeyArray,
    uniform: Float[Array, ""],
) -> Conditioned:
    """`observe(ahead)`, for a particle whose finite part is drawn anew. `law` is that of its move.

    The log density includes the weight that corrects for that draw.
    """
    if not (tables := _finite_coordinates(law)):
        return observe(ahead)
    values, log_priors = _candidates(list(tables.values()), key)
    leaves, layout = jax.tree.flatten(ahead.loc)

    def with_values(values: Array) -> Conditioned:
        new = list(leaves)
        for (leaf, entry), value in zip(tables, values, strict=True):
            here = np.arange(new[leaf].size).reshape(new[leaf].shape) == entry
            new[leaf] = jnp.where(here, value.astype(new[leaf].dtype), new[leaf])
        return observe(Gaussian(jax.tree.unflatten(layout, new), ahead.basis, ahead.spread))

    each = jax.vmap(with_values)(values)
    joint = jnp.where(log_priors > -jnp.inf, log_priors + each.log_density, -jnp.inf)
    # The values are taken one by one, as a sum over so short an axis is slow for each particle.
    joint = materialize(list(joint))
    peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, joint))
    masses = [jnp.exp(a - peak) for a in joint]
    least = _DEFENSIVE / len(joint) * sum(masses)
    chances = [
        jnp.where(a > -jnp.inf, jnp.maximum(b, least), 0)
        for a, b in zip(joint, masses, strict=True)
    ]
    ends = list(itertools.accumulate(chances))
    chosen = _row(each.belief, 0), joint[0], chances[0]
    for k in range(1, len(joint)):
        option = _row(each.belief, k), joint[k], chances[k]
        chosen = trees.select(
            (ends[k - 1] <= uniform * ends[-1]) & (chances[k] > 0), option, chosen
        )
    weight = jnp.where(peak > -jnp.inf, chosen[1] - jnp.log(chosen[2] / ends[-1]), peak)
    return Conditioned(chosen[0], weight.astype(each.log_density.dtype))


def _row(rows: PyTree, k: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[k], rows)


def _finite_coordinates(law: Any) -> dict[tuple[int, int], Float[Array, " K"]]:
    """The log probabilities of each one's values, by its leaf of the state and its entry there."""
    tables: dict[tuple[int, int], Array] = {}
    leaf = 0
    for part in parts_of(law):
        table = None if isinstance(part, Deterministic) else log_masses(part, 0)
        if table is not None:
            tables |= {(leaf, k): row for k, row in enumerate(table.reshape(-1, table.shape[-1]))}
        like: PyTree = jax.eval_shape(lambda part=part: draw(part, jax.random.key(0)))
        leaf += len(jax.tree.leaves(like))
    return tables


def _candidates(tables: list[Array], key: PRNGKeyArray) -> tuple[Array, Float[Array, " K"]]:
    """Values for all the coordinates, in rows, and log weights that sum to 1 on average."""
    if math.prod(sizes := list(map(len, tables))) <= _MOST_LISTED:
        values = np.indices(sizes).reshape(len(sizes), -1)
        return jnp.asarray(values.T), jnp.asarray(
            sum(a[k] for a, k in zip(tables, values, strict=True))
        )
    columns, log_weights = [], jnp.asarray(-math.log(_NUM_DRAWN))
    for table, own_key in zip(tables, jax.random.split(key, len(tables)), strict=True):
        raised = jnp.log(lifted(table, _NUM_DRAWN * _DEFENSIVE / sum(sizes)))
        columns.append(jax.random.categorical(own_key, raised, shape=(_NUM_DRAWN,)))
        log_weights += (table - raised)[columns[-1]]
    return jnp.stack(columns, axis=1), log_weights


def lifted(log_chances: Float[Array, " K"], least: float) -> Float[Array, " K"]:
    chances = jnp.where(log_chances > -jnp.inf, jnp.maximum(jnp.exp(log_chances), least), 0)
    return chances / jnp.sum(chances)
