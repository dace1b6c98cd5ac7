"""What a smoother is: a way to carry the hidden state, and sums along its past, forward.

The defaults serve any filter on weighted states. Callers never ask which smoother they hold, so
a filter of another kind overrides these methods, and brings a `Belief` of its own.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from paris_jax._filtering.particles import Belief, Particles, PointMasses
from paris_jax._filtering.resampling import draw_by_weight
from paris_jax._filtering.reweighting import log_sum, reweight
from paris_jax._filtering.step import Filtered, Step
from paris_jax._lowering.columns import Columns
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.keys import Seed
from paris_jax._smoothing.backward_law import (
    BackwardLaw,
    backward_masses,
    exact_draws,
    law_of,
    log_backward_kernel,
)
from paris_jax._smoothing.forward_smoothing import mean_over_all
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.sums import AdditiveFunctional, Sums, mean_and_deviations


class History(NamedTuple):
    """A whole pass of the filter, on a leading time axis, and a seed for each step back."""

    model: StateSpaceModel
    us: PyTree
    beliefs: Any
    links: PyTree
    seeds: Seed
    num_valid: Any  # None, or the number of rows before the padding

    def last(self, rows: PyTree) -> PyTree:
        length = len(self.seeds) if self.num_valid is None else self.num_valid
        return jax.tree.map(lambda leaf: leaf[length - 1], rows)

    def backward(self, step_back: Callable, last: PyTree, first: int) -> tuple[PyTree, PyTree]:
        """`lax.scan` of `step_back(carry, t)`, from the last step to the `first`."""
        times, step = jnp.arange(first, len(self.seeds), dtype=jnp.int32), jax.jit(step_back)

        def skip(carry: PyTree, t: Array) -> tuple[PyTree, PyTree]:
            return carry, trees.zeros_like(jax.eval_shape(step, carry, t)[1])

        def if_valid(carry: PyTree, t: Array) -> tuple[PyTree, PyTree]:
            return jax.lax.cond(t < self.num_valid, step, skip, carry, t)

        turn: Any = step_back if self.num_valid is None else if_valid
        return jax.lax.scan(turn, last, times, reverse=True)


class Smoother(eqx.Module):
    """The base of `PaRIS`, `Exact` and the others. For one of your own, define `predict`.

    Set `deterministic = True` on the class if it draws no random numbers. JAX then differentiates
    its log-likelihood, and `fit` takes that as exact. The other methods are not part of the API.

    Example:
        >>> class Sequential(pj.Smoother):
        ...     def predict(self, step):  # importance sampling, with no resampling
        ...         keys = jax.random.split(step.key, 100)
        ...         if step.previous is None:
        ...             xs = jax.vmap(step.model.initial(step.u).sample)(keys)
        ...             return pj.Particles(xs, jnp.full(100, -jnp.log(100)))
        ...         move = lambda key, x: step.model.transition(x, step.u).sample(key)
        ...         xs = jax.vmap(move)(keys, step.previous.values)
        ...         return pj.Particles(xs, step.previous.log_weights)
        >>> result = pj.filter(key, model, ys[:3], smoother=Sequential())
    """

    deterministic: ClassVar[bool] = False
    gives_fishers: ClassVar[bool] = False  # information, beside the score

    def predict(self, step: Step) -> Particles:
        """Weighted states for the law of this step's state, given the earlier observations.

        Their number is the same at every step. The weights are probabilities: any amount by which
        their sum misses 1 enters the likelihood.
        """
        raise TypeError(
            f"`smoother` is a {type(self).__name__}, which lacks predict(step). Add it."
        )

    # Before a sweep.

    def describe(self) -> str:
        """For `Fit.method`."""
        return type(self).__name__

    def check_suits(self, model: StateSpaceModel) -> None:
        """Raise if the model lacks something that this smoother needs."""

    def substitute_for(self, model: StateSpaceModel, u: PyTree, scored: bool) -> "Smoother":
        """The smoother that adds up sums in its place, or the score if `scored`."""
        return self

    def prepared(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> "Smoother":
        """With what all steps share worked out. `fixed` says that the parameters will not move."""
        return self

    def going_on_from(
        self, model: StateSpaceModel, u: PyTree, belief: Belief, replicas: Belief | None
    ) -> "Smoother":
        """The smoother for the steps after a state that holds these filters."""
        return self

    def replica(self) -> Any:
        """A filter to run beside this one, to measure the Monte Carlo error; or None."""
        return None if self.deterministic else self

    def zero_sums(self, functional: AdditiveFunctional, belief: Belief) -> PyTree:
        """The deviations before the first step."""
        zeros = functional.zeros(belief.example())
        return jax.tree.map(lambda z: jnp.broadcast_to(z, (belief.num_rows, *z.shape)), zeros)

    def packed(self, deviations: PyTree) -> PyTree:
        """The form in which a loop holds them fastest. `columns.unpacked` undoes it."""
        return deviations

    # Forward.

    def filter(self, step: Step) -> Filtered:
        values, log_weights = _checked(self.predict(step), step)
        kind = PointMasses if self.deterministic else Particles
        return reweight(kind(values, log_weights), step)

    def add_up(self, step: Step, carried: PyTree, functional: AdditiveFunctional) -> Sums:
        """Take a sum through the step, given its deviations before it."""
        particles = step.filtered.particles
        if step.previous is None:
            taus = jax.vmap(functional.term)(None, particles.values)
            taus = carried.like(taus) if isinstance(carried, Columns) else taus
            return mean_and_deviations(taus, particles, BackwardCounts.none())
        taus, counts = self.average(step.seeds.backward, law_of(step), carried, functional)
        return mean_and_deviations(taus, particles, counts)

    def average(
        self, seed: Seed, law: BackwardLaw, carried: PyTree, functional: AdditiveFunctional
    ) -> tuple[PyTree, BackwardCounts]:
        """For each new state, the mean of the extended sum over its predecessors."""
        taus = mean_over_all(law, carried, functional, lambda x, _: backward_masses(law, x))
        return taus, BackwardCounts.none()

    # Backward.

    def predecessors(self, seed: Seed, law: BackwardLaw) -> tuple[Int[Array, " M"], BackwardCounts]:
        """One draw for each target."""
        return exact_draws(seed, law, jnp.arange(len(law.ancestors))), BackwardCounts.none()

    def paths(self, history: History, count: int) -> tuple[PyTree, BackwardCounts]:
        """Backward simulation (Godsill, Doucet and West 2004), shaped (T, count, ...)."""
        model, us, clouds, ancestors, seeds, _ = history

        def step_back(chosen: Array, t: Array) -> tuple[Array, Any]:
            previous, current = (trees.take(clouds, time) for time in (t - 1, t))
            xs, parents = trees.take((current.values, ancestors[t]), chosen)
            law = BackwardLaw(model, trees.take(us, t), previous, xs, parents)
            earlier, counts = self.predecessors(seeds[t], law)
            return earlier, (xs, counts)

        last = draw_by_weight(seeds[0], history.last(clouds).weights, count)
        first, (later, counts) = history.backward(step_back, last, 1)
        paths = jax.tree.map(
            lambda xs, rest: jnp.concat([xs[:1, first], rest]), clouds.values, later
        )
        return paths, counts

    def marginals(self, history: History) -> tuple[Belief, BackwardCounts]:
        """The law of each state given all observations: by FFBSm's pass backward."""
        model, us, clouds, ancestors = history[:4]

        def step_back(later: Array, t: Array) -> tuple[Array, Array]:
            previous, targets = trees.take(clouds, t - 1), trees.take(clouds.values, t)
            law = BackwardLaw(model, trees.take(us, t), previous, targets, ancestors[t])
            earlier = log_sum((self.log_backward(law) + later).T)
            return earlier - log_sum(earlier), later

        first, rest = history.backward(step_back, history.last(clouds.log_weights), 1)
        return type(clouds)(clouds.values, jnp.vstack([first, rest])), BackwardCounts.none()

    def log_backward(self, law: BackwardLaw) -> Array:
        """In each column, the law of that target's predecessor."""
        log_moves = law.log_densities(jnp.arange(law.previous.num_rows)[:, None])
        return log_backward_kernel(law.previous.log_weights, log_moves)


def check_smoother(smoother: object, model: StateSpaceModel) -> None:
    if not isinstance(smoother, Smoother):
        raise TypeError(f"`smoother` is {smoother!r}. Pass one such as pj.PaRIS(N) or pj.Exact().")
    smoother.check_suits(model)


def _checked(predicted: Any, step: Step) -> tuple[PyTree, Array]:
    """What a user's `predict` returned, in the types of the model's states."""
    x = state_like(step.model, step.u)
    if isinstance(predicted, Particles) and jnp.ndim(predicted.log_weights) == 1:
        size = (predicted if step.previous is None else step.previous).num_rows
        shapes = jax.tree.map(lambda leaf: (size, *leaf.shape), x), (size,)
        if trees.shapes((predicted.values, predicted.log_weights)) == shapes:
            log_weights = jnp.asarray(predicted.log_weights, working_dtype(step.model))
            return trees.cast_like(predicted.values, x), log_weights
    raise TypeError(
        f"The `predict` of `smoother` returned {trees.layout(predicted)}. Return pj.Particles of "
        f"N states of shape {trees.shapes(x)} on a leading axis, and N log weights, with one N."
    )
