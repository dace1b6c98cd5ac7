"""The interface between a model and the algorithms."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from paris_jax._modelling.parameters import check_values
from paris_jax.distributions._any_law import peak_log_prob


class StateSpaceModel(eqx.Module):
    """A hidden Markov process and its observations. The fields are the parameters.

    Every method sees one particle, `x`. `u` is the input of the step being entered, or None.

    A subclass defines `initial`, `transition` and `emission`, and may add:

    - `statistics(x_prev, x, y, u)`: sufficient statistics, with one of the next two. Without them,
      EM derives its own.
    - `maximize(statistics, frozen)`: the model that maximises Q, given averaged statistics and
      the names of the fields to hold.
    - `q_function(statistics)`: Q itself, which is then maximised numerically.
    - `proposal(x, y, u)` and `initial_proposal(y, u)`: distributions for the guided filter.
    - `log_lookahead(x, y, u)`: roughly log p(y | previous state x), for the auxiliary filter.

    One that reads past observations subclasses `FeedbackModel`.

    Example:
        >>> class Walk(pj.StateSpaceModel):
        ...     scale: float = pj.positive()
        ...     def initial(self, u): return Normal(0, 1)
        ...     def transition(self, x, u): return Normal(x, self.scale)
        ...     def emission(self, x, u): return Normal(x, 1)
        >>> xs, ys = pj.simulate(key, Walk(0.3), 50)
    """

    def __check_init__(self) -> None:
        check_values(self)

    @abc.abstractmethod
    def initial(self, u: PyTree) -> Any:
        """The distribution of the first state."""

    @abc.abstractmethod
    def transition(self, x: PyTree, u: PyTree) -> Any:
        """The distribution of the state after `x`."""

    @abc.abstractmethod
    def emission(self, x: PyTree, u: PyTree) -> Any:
        """The distribution of the observation of `x`."""

    def log_transition_bound(self, x: PyTree, u: PyTree) -> Float[Array, ""] | None:
        """An upper bound on `transition(x, u).log_prob`, or None if none is known."""
        return peak_log_prob(self.transition(x, u))


class Statistics(NamedTuple):
    """Sufficient statistics, split by the density that they come from.

    Args:
        transition: A pytree, which is averaged over all steps.
        emission: A pytree, which is averaged over the observed steps only.

    Example:
        >>> def statistics(self, x_prev, x, y, u):
        ...     return pj.Statistics(transition=(x - x_prev) ** 2, emission=(y - x) ** 2)
    """

    transition: PyTree
    emission: PyTree
