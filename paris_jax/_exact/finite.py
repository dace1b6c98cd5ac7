"""The forward algorithm (Baum and others 1970): a filter on all the states that there are.

p(x' | earlier ys) = Σ p(x | earlier ys) q(x, x')
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._analysis.polynomials import if_constant
from paris_jax._filtering.causes import causes
from paris_jax._filtering.particles import PointMasses
from paris_jax._filtering.reweighting import log_sum, reweight
from paris_jax._filtering.step import Filtered, Step
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.keys import Seed, fast_key
from paris_jax._smoothing.backward_law import BackwardLaw, log_backward_kernel, log_pairs
from paris_jax._smoothing.forward_smoothing import mean_over_all
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.smoother import Smoother
from paris_jax._smoothing.sums import AdditiveFunctional
from paris_jax.distributions._any_law import log_masses

# A step costs the square of this. Past it, particles are cheaper.
MAX_STATES = 2048
# A law whose probabilities are further from a sum of 1 has values that were not counted.
_LOST_MASS = 1e-3
# With more states, the terms of a step are recomputed for its gradient instead of being kept.
_MOST_KEPT = 16


def why_not_finite(model: StateSpaceModel, u: PyTree) -> str | None:
    x = state_like(model, u)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        return "its state is complex, and not a pair of real numbers"
    if any(map(trees.is_float, jax.tree.leaves(x))):
        return "its state holds both integers and floats"
    for method, tables in _table_shapes(model, u).items():
        if tables is None:
            return (
                f"`{method}` returns a law whose values cannot be listed, as those of a "
                "Categorical, a Bernoulli or a Binomial with a fixed count can"
            )
    if 0 in _ranges(model, u):
        return "an entry of its state is Deterministic from the start, so its range is not known"
    if (count := math.prod(_ranges(model, u))) > MAX_STATES:
        return f"it has {count:,} states, past the limit of {MAX_STATES:,}"
    return None


class Enumeration(Smoother):
    """Coordinate k of the flattened state runs from 0 to `ranges[k]` - 1, the last one fastest."""

    ranges: tuple[int, ...] = eqx.field(static=True)
    constant_moves: Float[Array, "K K"] | None
    deterministic: ClassVar[bool] = True

    @classmethod
    def build(cls, model: StateSpaceModel, u: PyTree, fixed: bool) -> "Enumeration":
        bare = cls(_ranges(model, u), None)
        states = bare.states(state_like(model, u))
        return cls(bare.ranges, if_constant(lambda u: bare.log_moves(model, states, u), u, fixed))

    def states(self, like: PyTree) -> PyTree:
        columns = iter(np.indices(self.ranges).reshape(len(self.ranges), -1))

        def gather(leaf: Array) -> Array:
            values = np.stack([next(columns) for _ in range(leaf.size)], axis=1)
            return jnp.asarray(values.reshape(-1, *leaf.shape), leaf.dtype)

        return jax.tree.map(gather, like)

    def log_moves(self, model: StateSpaceModel, states: PyTree, u: PyTree) -> Float[Array, "K K"]:
        """From the state of the row to that of the column."""
        if self.constant_moves is not None:
            return self.constant_moves
        moves = jax.vmap(lambda x: self._log_masses(model.transition(x, u)))(states)
        return moves.astype(working_dtype(model))

    def filter(self, step: Step) -> Filtered:
        predicted = self.predict(step)
        whole = jnp.abs(log_sum(predicted.log_weights)) < _LOST_MASS
        prior = jnp.where(whole, predicted.log_weights, -math.log(predicted.num_rows))
        filtered = reweight(PointMasses(predicted.values, prior), step)
        return filtered._replace(
            not_finite=filtered.not_finite | ~whole,
            causes=filtered.causes | causes(bad_weights=~whole),
        )

    def predict(self, step: Step) -> PointMasses:
        model, u, previous = step.model, step.u, step.previous
        # As constants, the states cost the model's methods no search.
        states = self.states(state_like(model, u))
        if previous is None:
            prior = self._log_masses(model.initial(u))
            return PointMasses(states, prior.astype(working_dtype(model)))

        def moved(log_weights: Array, model: trees.Packed, u: PyTree) -> Array:
            return log_sum(log_pairs(log_weights, self.log_moves(model.unpack(), states, u)))

        if previous.num_rows > _MOST_KEPT:
            moved = jax.checkpoint(moved)
        return PointMasses(states, moved(previous.log_weights, trees.Packed(model), u))

    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, functional: AdditiveFunctional
    ) -> tuple[PyTree, BackwardCounts]:
        masses = jnp.exp(self.log_backward(law))
        taus = mean_over_all(law, carried, functional, lambda x, k: masses[:, k])
        return taus, BackwardCounts.none()

    def predecessors(self, seed: Seed, law: BackwardLaw) -> tuple[Int[Array, " M"], BackwardCounts]:
        # A state's "ancestor" is its own index.
        draws = jax.random.categorical(fast_key(seed), self.log_backward(law).T[law.ancestors])
        return draws.astype(jnp.int32), BackwardCounts.none()

    def log_backward(self, law: BackwardLaw) -> Array:
        """With a column for every state, whatever the targets."""
        log_moves = self.log_moves(law.model, law.previous.values, law.u)
        return log_backward_kernel(law.previous.log_weights, log_moves)

    def _log_masses(self, law: Any) -> Float[Array, " K"]:
        leaves = jax.tree.leaves(log_masses(law, max(self.ranges)))
        tables = [table.reshape(-1, table.shape[-1]) for table in leaves]
        joint = jnp.zeros((), tables[0].dtype)
        for row, size in zip((row for table in tables for row in table), self.ranges, strict=True):
            joint = joint[..., None] + jnp.pad(row, (0, size), constant_values=-jnp.inf)[:size]
        return joint.ravel()


def _table_shapes(model: StateSpaceModel, u: PyTree) -> dict[str, PyTree]:
    def tables(x: PyTree, u: PyTree) -> dict[str, PyTree]:
        return {
            "initial": log_masses(model.initial(u), 0),
            "transition": log_masses(model.transition(x, u), 0),
        }

    return jax.eval_shape(tables, state_like(model, u), u)


def _ranges(model: StateSpaceModel, u: PyTree) -> tuple[int, ...]:
    """A `Deterministic` entry has the range that the other of the two methods gives it."""
    pairs = zip(*map(jax.tree.leaves, _table_shapes(model, u).values()), strict=True)
    return tuple(
        max(first.shape[-1], later.shape[-1])
        for first, later in pairs
        for _ in range(math.prod(first.shape[:-1]))
    )
