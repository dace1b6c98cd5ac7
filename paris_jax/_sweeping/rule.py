"""What an update rule is, and the parts that wrap one. A smoother and a rule make an estimator."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from paris_jax._filtering.step import Flag, Step
from paris_jax._modelling.frozen import Frozen, is_valid, restore_frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._numerics import trees
from paris_jax._smoothing.sums import AdditiveFunctional


class Update(NamedTuple):
    """A new estimate. One that is not finite, or not in its fields' ranges, is counted and dropped.

    Args:
        model: The estimate.
        due: Whether to adopt it. It may be traced, as for a burn-in.
        rejected: True drops it, and counts it in `status.rejected_updates`.

    Example:
        >>> def update(self, memory, step, increment):
        ...     return memory, pj.Update(step.model, due=step.position > 100)
    """

    model: StateSpaceModel
    due: Flag = True
    rejected: Flag = False


class Rule(eqx.Module):
    """What an online estimator adds up, and what it does with the sum. See `online_estimator`.

    From the second observation on, the smoother extends a sum along each path of states, and the
    rule gets the change of its expectation S given the observations so far::

        τ' = decay · τ + term(x_prev, x)    increment = S' - decay · S

    The rule's `memory` is any pytree of arrays with fixed shapes and types.

    Example:
        >>> class RunningMean(pj.Rule):  # online EM for obs_var alone, with γ = 1 / t
        ...     def init(self, step, x): return jnp.zeros(())
        ...     def term(self, total, step, x_prev, x): return (step.y - x) ** 2
        ...     def update(self, total, step, increment):
        ...         new = pj.models.LinearGaussian(0.8, 1.0, (total + increment) / step.position)
        ...         return total + increment, pj.Update(new, due=step.position > 20)
        >>> result = pj.online_estimator(model, RunningMean()).run(key, ys)
    """

    @abc.abstractmethod
    def init(self, step: Step, x: PyTree) -> PyTree:
        """The first memory. `step.model` is the start. The data and the state `x` give shapes."""

    @abc.abstractmethod
    def term(self, memory: Any, step: Step, x_prev: PyTree, x: PyTree) -> PyTree:
        """What a move from the state `x_prev` to `x` adds: any pytree of arrays."""

    @abc.abstractmethod
    def update(self, memory: Any, step: Step, increment: PyTree) -> tuple[PyTree, Update | None]:
        """The next memory, and an `Update` or None. `increment` is shaped like a term."""

    def decay(self, memory: Any, step: Step) -> PyTree:
        """The factor on the earlier terms: one number, or one for each branch of a term."""
        return 1

    def finish(self, memory: Any, model: StateSpaceModel) -> tuple[PyTree, Update | None]:
        """The same as `update` returns, at the end of each pass over the series."""
        return memory, None

    # The rest is not part of the API.

    @property
    def adds_score(self) -> bool:
        return False

    def functional(self, memory: Any, step: Step) -> Any:
        """The `AdditiveFunctional` of this step, or None if there is nothing to add."""

        def term(x_prev: PyTree, x: PyTree) -> PyTree:
            return trees.cast(self.term(memory, step, x_prev, x), working_dtype(step.model))

        return None if step.previous is None else AdditiveFunctional(term, self.decay(memory, step))


class Wrapper(Rule):
    """A rule that adds something to the rule `inner`. Its memory holds that rule's as `.inner`."""

    inner: Any

    def term(self, memory: Any, step: Step, x_prev: PyTree, x: PyTree) -> PyTree:
        return self.inner.term(memory.inner, step, x_prev, x)

    def functional(self, memory: Any, step: Step) -> Any:
        return self.inner.functional(memory.inner, step)

    def update(self, memory: Any, step: Step, increment: PyTree) -> tuple[PyTree, Update | None]:
        inner, update = self.inner.update(memory.inner, step, increment)
        return self.after(memory._replace(inner=inner), update, step.model)

    def finish(self, memory: Any, model: StateSpaceModel) -> tuple[PyTree, Update | None]:
        inner, update = self.inner.finish(memory.inner, model)
        return self.after(memory._replace(inner=inner), update, model)

    def after(
        self, memory: Any, update: Update | None, model: StateSpaceModel
    ) -> tuple[PyTree, Update | None]:
        """What it makes of the inner rule's update of `model`."""
        return memory, update

    @property
    def adds_score(self) -> bool:
        return self.inner.adds_score


class Inner(NamedTuple):
    inner: PyTree


class Constrained(Wrapper):
    """Holds what is `frozen`, rejects invalid estimates, and checks the form of what it gets."""

    frozen: Frozen = eqx.field(static=True)

    def init(self, step: Step, x: PyTree) -> Inner:
        # Python's numbers become arrays of a fixed type, as a loop needs.
        return Inner(jax.tree.map(_strongly_typed, self.inner.init(step, x)))

    def update(self, memory: Inner, step: Step, increment: PyTree) -> tuple[Inner, Update | None]:
        return self._checked(memory, self.inner.update(memory.inner, step, increment), step.model)

    def finish(self, memory: Inner, model: StateSpaceModel) -> tuple[Inner, Update | None]:
        return self._checked(memory, self.inner.finish(memory.inner, model), model)

    def _checked(self, old: Inner, result: Any, model: Any) -> tuple[Inner, Update | None]:
        is_pair = type(result) is tuple and len(result) == 2
        if not (is_pair and isinstance(result[1], Update | None)):
            raise TypeError("`rule` must return (memory, pj.Update(model)), or (memory, None).")
        memory, update = result
        if trees.layout(memory) != trees.layout(old.inner):
            raise TypeError(
                f"`rule` changed its memory from {trees.layout(old.inner)} to "
                f"{trees.layout(memory)}. Give it the same shapes in `init` and in `update`."
            )
        memory = Inner(jax.tree.map(_same_type, memory, old.inner))
        if update is None:
            return memory, None
        if len({jax.tree.structure(update.model), jax.tree.structure(model)}) > 1:
            raise TypeError("The Update of `rule` holds no model like `step.model`. Give it one.")
        candidate = restore_frozen(update.model, model, self.frozen)
        rejected = update.rejected | (update.due & ~is_valid(candidate, self.frozen))
        return memory, Update(candidate, update.due & ~rejected, rejected)


def _strongly_typed(leaf: Any) -> Array:
    return jnp.asarray(leaf, jnp.asarray(leaf).dtype)


def _same_type(new: Any, old: Array) -> Array:
    if trees.is_float(new) and not trees.is_float(old):
        raise TypeError("`rule` put floats where its memory held integers. Use floats in `init`.")
    return jnp.asarray(new, old.dtype)
