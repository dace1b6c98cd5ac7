"""Smoothed sums of additive functionals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from paris_jax._estimators.estimator import Estimator
from paris_jax._estimators.plan import Rows
from paris_jax._filtering.step import Step
from paris_jax._inference.fixed import FixedPlan, FixedResult
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import prepare_model
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import MAX_COUNT, Total
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.default import Default
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.predictions import AsMade
from paris_jax._sweeping.rule import Rule
from paris_jax._sweeping.state import State

Functional = Callable[[PyTree, PyTree, PyTree, PyTree], PyTree]


class FunctionalSum(Rule):
    """The sum over t ≥ 1 of `function(x_prev, x, y, u)`."""

    function: Functional

    def init(self, step: Step, x: PyTree) -> Total:
        return Total.starting_at(self.functional(None, step).zeros(x))

    def update(self, memory: Total, step: Step, increment: PyTree) -> tuple[Total, None]:
        return memory.add(increment), None

    def term(self, memory: Total, step: Step, x_prev: PyTree, x: PyTree) -> PyTree:
        term = self.function(x_prev, x, step.y, step.u)
        # An entry that needs a missing value adds nothing.
        complete = trees.all_finite(step.y)
        return jax.tree.map(lambda leaf: jnp.where(~complete & jnp.isnan(leaf), 0, leaf), term)


class Smoothed(FixedResult):
    """What `smooth` returns. `value` is the sum, shaped like what the functional returns.

    The log-likelihood and its error are those of `filter`. `state` is for `online_smoother`.

    Example:
        >>> isinstance(pj.smooth(key, model, ys, lambda x_prev, x, y, u: x), pj.Smoothed)
        True
    """

    value: PyTree
    state: State


class _SumPlan(FixedPlan):
    @property
    def functional(self) -> Functional:
        return self.engine.rule.function  # type: ignore[union-attr]

    def entry(self, state: State) -> None:
        return None

    def summarize(self, state: State, rows: Rows, made: AsMade | None) -> Smoothed:
        return Smoothed(state.value, state, _made=made and made.results(state.status))


@with_usual_settings
def online_smoother(
    model: StateSpaceModel, functional: Functional, smoother: Smoother | None = None
) -> Estimator[Smoothed]:
    """`smooth`, one observation at a time. The arguments are those of `smooth`.

    Example:
        >>> live = pj.online_smoother(model, lambda x_prev, x, y, u: x_prev * x)
        >>> state, info = live.step(live.init(key, 0.3), -1.2)
        >>> sum_so_far = state.value
    """
    if not callable(functional):
        raise TypeError(f"`functional` is {functional!r}. Pass a function of (x_prev, x, y, u).")
    model = prepare_model(model)
    smoother = Default(functional=functional) if smoother is None else smoother
    engine = Engine.build(model, smoother, FunctionalSum(functional))
    return Estimator(_SumPlan(engine, model, record_every=MAX_COUNT))


def smooth(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    functional: Functional,
    smoother: Smoother | None = None,
    *,
    inputs: Any = None,
) -> Smoothed:
    """A smoothed sum, in one pass forward and constant memory::

        E[sum over t ≥ 1 of functional(x[t - 1], x[t], y[t], u[t]) | ys]

    The other arguments are those of `filter`.

    Args:
        functional: It may return any pytree. Where `y` is missing it sees NaN, and the entries that
            come out NaN add nothing.
        smoother: `PaRIS`, `Exact` or any other. None is `Exact` if the model and the functional
            allow that, and otherwise has particles.

    Example:
        >>> steps_above_one = pj.smooth(key, model, ys, lambda x_prev, x, y, u: x > 1).value
    """
    return online_smoother(model, functional, smoother).run(key, ys, inputs=inputs)
