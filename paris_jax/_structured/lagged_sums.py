"""Smoothed sums beside a Rao-Blackwellised filter, with a lag (Olsson and others 2008).

Given its path, a particle is a Kalman filter, and adds up its own sum exactly. Its ancestors
coalesce, so old terms would only add noise. Time is therefore cut into blocks of `memory` steps,
and the particles' differences in a block are dropped when the next one ends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from paris_jax._analysis.polynomials import matches_polynomial, why_not_polynomial
from paris_jax._exact.gaussian_sums import add_quadratic, add_score
from paris_jax._exact.kalman import laws_of
from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.step import Step
from paris_jax._lowering.fusion import materialize
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.sums import AdditiveFunctional, Sums, mean_and_deviations
from paris_jax._structured.linear_part import moves_smoothly
from paris_jax._structured.mixture import Conditioned, Mixture, Move, observe

# A score with the draws held (Fisher's identity) is noisy where states move slowly, and one with
# their noise held never forgets. This share of the second forgets in some ten steps.
_FOLLOWS = 0.9


class LaggedSums(NamedTuple):
    """Each particle's deviation in the terms of this block and of the last, and how its sum
    depends on the linear part, as in `gaussian_sums.py`."""

    recent: PyTree
    older: PyTree
    linear: PyTree

    @classmethod
    def of(cls, zeros: PyTree, functional: AdditiveFunctional, belief: Mixture) -> "LaggedSums":
        """From a sum of no terms for each particle."""
        size = len(belief.linear)
        if functional.score is None:
            own, rows = zeros, size + size**2
        else:
            own, rows = zeros.total, trees.num_elements(belief.example()) + size**2
        return cls(zeros, zeros, jax.tree.map(lambda a: a[:, None].repeat(rows, 1), own))


def add_with_lag(
    step: Step, previous: Mixture, carried: LaggedSums, functional: AdditiveFunctional, memory: Any
) -> Sums:
    new, ancestors = step.filtered.particles, step.filtered.ancestors
    parents = previous.taken(ancestors)
    recent, older, linear = trees.take(carried, ancestors)
    if functional.score is None:
        _check_quadratic(functional, new)
    follows = _FOLLOWS if moves_smoothly(step.model, step.u) else 0.0

    def one(parent: Gaussian, carried: PyTree, child: PyTree, spread: Array) -> Sums:
        def given_path(model: StateSpaceModel, parent: Gaussian) -> Conditioned:
            transition, emission = laws_of(step._replace(model=model))
            moved = Move.of(parent, transition, new.linear).to(child, follows)
            seen = observe(moved.belief, emission, step.y)
            return Conditioned(seen.belief, moved.log_density + seen.log_density)

        if functional.score is not None:
            carried = jax.vmap(functional.score.as_sum)(carried)
            sums = add_score(given_path, parent, carried, functional.score)
            return sums._replace(deviations=sums.deviations.total)
        backward = Move.of(parent, laws_of(step)[0], new.linear).backward(child)
        return add_quadratic(parent, new.part(child, spread), backward, carried, functional.extend)

    own = materialize(parents.each(lambda *a: one(*a)[:3], linear, new.values, new.spreads))
    terms, linear, finite = own
    taus = jax.tree.map(jnp.add, functional.decayed(recent), terms), functional.decayed(older)
    sums = mean_and_deviations(taus, new, BackwardCounts.none())
    recent, older = sums.deviations
    ends_block = jnp.floor((step.position + 1) / memory) > jnp.floor(step.position / memory)
    kept = trees.select(ends_block, (trees.zeros_like(recent), recent), (recent, older))
    return sums._replace(
        increment=jax.tree.map(jnp.add, *sums.increment),
        deviations=LaggedSums(kept[0], kept[1], linear),
        finite=sums.finite & jnp.all(finite | ~new.possible()),
    )


def _check_quadratic(functional: AdditiveFunctional, belief: Mixture) -> None:
    x, size = belief.example(), len(belief.linear)

    def term(etas: Array) -> PyTree:
        part = belief.part(x, belief.spreads[0])
        return functional.term(part.state_at(etas[0]), part.state_at(etas[1]))

    etas = jnp.zeros((2, size), belief.spreads.dtype)
    if why_not_polynomial(term, etas, 2) and not matches_polynomial(term, etas, 2):
        raise ValueError(
            "`smoother`=pj.RaoBlackwellised() can sum only what is at most quadratic in the "
            "linear part of the state. The `functional`, `statistics` or `term` is not. Name a "
            "smaller part as `linear`, use pj.PaRIS(), or average it over pj.sample_paths."
        )
