"""The forward algorithm: the filter whose particles are all the states that there are.

It stays in log space. A state may fall a hundred nats behind and still win, if none can enter it.
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.keys import Seed, fast_key
from paris_jax._exact.invariance import if_constant
from paris_jax._filtering.particle_filter import Filtered
from paris_jax._filtering.particles import Belief, Particles
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import state_like
from paris_jax._smoothing.backward_law import BackwardLaw
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.smoother import History
from paris_jax._smoothing.sums import Extend
from paris_jax._smoothing.weighted import WeightedRecursion, mean_over_all
from paris_jax.distributions._any_law import is_unresolved, log_masses, observed_log_prob

# A step costs the square of this. Past it, particles are cheaper.
MAX_STATES = 2048
# A law whose probabilities are further from a sum of 1 has values that were not counted.
_LOST_MASS = 1e-3
# With more states, the terms of a step are recomputed for its gradient instead of being kept.
_MOST_KEPT = 16


class Enumerated(Particles):
    """`values` are all the states, and `weights` their probabilities."""

    is_exact: ClassVar[bool] = True

    def ess(self) -> Float[Array, ""]:
        return jnp.full((), jnp.inf, self.log_weights.dtype)


def why_not_finite(model: StateSpaceModel, u: PyTree) -> str | None:
    x = state_like(model, u)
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


class Enumeration(WeightedRecursion):
    """Coordinate k of the flattened state runs from 0 to `ranges[k]` - 1, the last one fastest."""

    ranges: tuple[int, ...] = eqx.field(static=True)
    constant_moves: Float[Array, "K K"] | None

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

    def start(self, seed: Seed, model: StateSpaceModel, y: PyTree, u: PyTree) -> Filtered:
        prior = self._log_masses(model.initial(u)).astype(working_dtype(model))
        return _weigh(model, self.states(state_like(model, u)), prior, y, u)

    def advance(
        self, seeds: tuple[Seed, Seed], model: StateSpaceModel, previous: Any, y: PyTree, u: PyTree
    ) -> Filtered:
        # As constants, the states cost the model's methods no search.
        states = self.states(previous.example())

        def predict(log_weights: Array, model: trees.Packed, u: PyTree) -> Array:
            return _log_sum(_log_pairs(log_weights, self.log_moves(model.unpack(), states, u)))

        if previous.num_rows > _MOST_KEPT:
            predict = jax.checkpoint(predict)
        return _weigh(model, states, predict(previous.log_weights, trees.Packed(model), u), y, u)

    def possible(self, particles: Particles) -> Bool[Array, " K"]:
        return particles.log_weights > -jnp.inf

    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, extend: Extend
    ) -> tuple[PyTree, BackwardCounts]:
        masses = jnp.exp(self._log_backward(law.model, law.previous, law.u))
        return mean_over_all(law, carried, extend, lambda x, k: masses[:, k]), BackwardCounts.none()

    def predecessors(self, seed: Seed, law: BackwardLaw) -> tuple[Int[Array, " M"], BackwardCounts]:
        # A state's "ancestor" is its own index.
        logits = self._log_backward(law.model, law.previous, law.u).T[law.ancestors]
        draws = jax.random.categorical(fast_key(seed), logits)
        return draws.astype(jnp.int32), BackwardCounts.none()

    def marginals(self, seeds: Seed, history: History) -> tuple[Belief, BackwardCounts]:
        model, us, beliefs, _ = history

        def step_back(later: Array, t: Array) -> tuple[Array, Array]:
            backward = self._log_backward(model, trees.take(beliefs, t - 1), trees.take(us, t))
            earlier = _log_sum((backward + later).T)
            return earlier - _log_sum(earlier), later

        times = jnp.arange(1, len(seeds), dtype=jnp.int32)
        first, rest = jax.lax.scan(step_back, beliefs.log_weights[-1], times, reverse=True)
        return Enumerated(beliefs.values, jnp.vstack([first, rest])), BackwardCounts.none()

    def _log_backward(self, model: StateSpaceModel, previous: Particles, u: PyTree) -> Array:
        """In each column, the law of that state's predecessor."""
        pairs = _log_pairs(previous.log_weights, self.log_moves(model, previous.values, u))
        totals = _log_sum(pairs)
        return jnp.where(jnp.isfinite(totals), pairs - totals, -jnp.inf)

    def _log_masses(self, law: Any) -> Float[Array, " K"]:
        leaves = jax.tree.leaves(log_masses(law, max(self.ranges)))
        tables = [table.reshape(-1, table.shape[-1]) for table in leaves]
        joint = jnp.zeros((), tables[0].dtype)
        for row, size in zip((row for table in tables for row in table), self.ranges, strict=True):
            joint = joint[..., None] + jnp.pad(row, (0, size), constant_values=-jnp.inf)[:size]
        return joint.ravel()


def _weigh(model: StateSpaceModel, states: PyTree, prior: Array, y: PyTree, u: PyTree) -> Filtered:
    size, missing = len(prior), trees.everywhere(jnp.isnan, y)
    whole = jnp.abs(_log_sum(prior)) < _LOST_MASS
    prior = jnp.where(whole, prior, -math.log(size))
    # A law of the user's may make NaN of a missing value, and so of the gradient.
    shown = jax.tree.map(lambda leaf: jnp.where(missing, 1, leaf), y)
    gains = jax.vmap(lambda x: observed_log_prob(model.emission(x, u), shown))(states)
    broken = (prior > -jnp.inf) & ~(gains < jnp.inf)
    gained = jnp.where(gains < jnp.inf, prior + gains.astype(prior.dtype), -jnp.inf)
    total = _log_sum(gained)
    observed = ~missing & jnp.isfinite(total)
    total = jnp.where(observed, total, 0)
    belief = Enumerated(states, jnp.where(observed, gained - total, prior - _log_sum(prior)))
    likeliest = trees.take(states, jnp.argmax(belief.log_weights))
    return Filtered(
        belief,
        Enumerated(states, prior),
        link=jnp.arange(size, dtype=jnp.int32),
        ancestors=jnp.arange(size, dtype=jnp.int32),
        log_likelihood=total,
        missing=missing,
        impossible=~missing & ~observed,
        collapsed=jnp.array(False),
        not_finite=~whole | (~missing & jnp.any(broken)),
        unresolved=observed & is_unresolved(model.emission(likeliest, u), y),
        bad_indices=jnp.array(False),
    )


def _log_pairs(log_weights: Float[Array, " K"], log_moves: Array) -> Float[Array, "K K"]:
    """The moves out of a state that cannot occur may be NaN."""
    return jnp.where(log_weights[:, None] > -jnp.inf, log_weights[:, None] + log_moves, -jnp.inf)


def _log_sum(terms: Float[Array, "K ..."]) -> Float[Array, "..."]:
    """Over the first axis. Where all terms are -inf, its derivatives are zero rather than NaN."""
    peak = jax.lax.stop_gradient(jnp.max(terms, axis=0))
    empty = peak == -jnp.inf
    total = jnp.sum(jnp.exp(terms - jnp.where(empty, 0, peak)), axis=0)
    return peak + jnp.log(jnp.where(empty, 1, total))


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
