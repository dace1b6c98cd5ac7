"""A hidden Markov chain on finitely many states."""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from paris_jax import StateSpaceModel, Statistics, positive, probabilities, real
from paris_jax.distributions import Categorical, Normal

from ._updates import significant, updated

Regime = Int[Array, ""]


class FiniteChain(StateSpaceModel):
    """A hidden Markov chain on the integers 0, ..., K - 1, with a uniform start::

        x' ~ Categorical(transition_matrix[x])    y ~ N(means[x], variances[x])

    Args:
        transition_matrix: K rows of K probabilities.
        means: Of the observation, in each state.
        variances: Likewise.

    Example:
        >>> chain = pj.models.FiniteChain([[0.9, 0.1], [0.2, 0.8]], [-1, 1], [1, 1])
        >>> is_in = lambda x: jax.nn.one_hot(x, 2)
        >>> chances = pj.smooth_states(key, chain, ys, smoother=pj.Exact(), function=is_in).mean
    """

    transition_matrix: Float[Array, "K K"] = probabilities()
    means: Float[Array, " K"] = real()
    variances: Float[Array, " K"] = positive()

    def __check_init__(self) -> None:
        shape = self.means.shape
        if self.variances.shape != shape or self.transition_matrix.shape != shape + shape[-1:]:
            raise ValueError(
                f"`transition_matrix`, `means` and `variances` have the shapes "
                f"{self.transition_matrix.shape}, {shape} and {self.variances.shape}. "
                "Give them the shapes (K, K), (K,) and (K,)."
            )

    def initial(self, u: PyTree) -> Categorical:
        return Categorical(logits=jnp.zeros_like(self.means))

    def transition(self, x: Regime, u: PyTree) -> Categorical:
        return Categorical(self.transition_matrix[x])

    def emission(self, x: Regime, u: PyTree) -> Normal:
        return Normal(self.means[x], jnp.sqrt(self.variances[x]))

    def statistics(self, x_prev: Regime, x: Regime, y: Float[Array, ""], u: PyTree) -> Statistics:
        left, entered = (jax.nn.one_hot(s, len(self.means), dtype=y.dtype) for s in (x_prev, x))
        return Statistics(jnp.outer(left, entered), (entered, entered * y, entered * y**2))

    def maximize(self, statistics: Statistics, frozen: Collection[str] = ()) -> "FiniteChain":
        moves = statistics.transition
        visits, first, second = statistics.emission
        departures = moves.sum(axis=1, keepdims=True)
        # A regime that has not been seen keeps its values.
        means = (
            self.means if "means" in frozen else jnp.where(visits > 0, first / visits, self.means)
        )
        variances = significant((second - 2 * means * first) / visits + means**2, second / visits)
        return updated(
            self,
            frozen,
            transition_matrix=jnp.where(departures > 0, moves / departures, self.transition_matrix),
            means=means,
            variances=jnp.where(visits > 0, variances, self.variances),
        )

    def q_function(self, statistics: Statistics) -> Float[Array, ""]:
        """For frozen entries, of which `maximize` knows nothing."""
        moves = statistics.transition
        visits, first, second = statistics.emission
        squares = second - 2 * self.means * first + visits * self.means**2
        emission = -(visits * jnp.log(self.variances) + squares / self.variances) / 2
        log_moves = jnp.log(jnp.where(moves > 0, self.transition_matrix, 1))
        return jnp.sum(moves * log_moves) + jnp.sum(emission)
