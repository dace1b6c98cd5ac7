"""Smoothed sums of additive functionals."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from paris_jax._core import trees
from paris_jax._core.accumulators import Total
from paris_jax._core.keys import check_key
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import prepare_model
from paris_jax._smoothing.particle_smoothers import PaRIS
from paris_jax._smoothing.smoother import Extend, Smoother
from paris_jax._sweeping import driver
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.reading import read_series
from paris_jax._sweeping.rule import Rule, Step
from paris_jax._sweeping.status import Status, report

Functional = Callable[[PyTree, PyTree, PyTree, PyTree], PyTree]


class FunctionalSum(Rule):
    """The sum over t ≥ 1 of `functional(x_prev, x, y, u)`."""

    functional: Functional
    frozen: None = eqx.field(static=True, default=None, kw_only=True)

    def blank(self, step: Step, x: PyTree) -> tuple[Total, PyTree]:
        zeros = trees.zeros_like(jax.eval_shape(lambda: self._term(step, x, x)))
        return Total.starting_at(zeros), zeros

    def extension(self, memory: Total, step: Step) -> Extend:
        return lambda carried, x_prev, x: jax.tree.map(
            jnp.add, carried, self._term(step, x_prev, x)
        )

    def absorb(self, memory: Total, step: Step, increment: PyTree) -> tuple[Total, None]:
        return memory.add(increment), None

    def _term(self, step: Step, x_prev: PyTree, x: PyTree) -> PyTree:
        term = trees.cast(self.functional(x_prev, x, step.y, step.u), working_dtype(step.model))
        # An entry that needs a missing value adds nothing.
        complete = trees.all_finite(step.y)
        return jax.tree.map(lambda leaf: jnp.where(~complete & jnp.isnan(leaf), 0, leaf), term)


class Smoothed(eqx.Module):
    """`value` is the smoothed sum, shaped like what the functional returns.

    The log-likelihood and its error are those of `filter`.
    """

    value: PyTree
    log_likelihood: Float[Array, ""]
    log_likelihood_error: Float[Array, ""]
    status: Status


def smooth(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    functional: Functional,
    smoother: Smoother = PaRIS(),
    *,
    inputs: Any = None,
) -> Smoothed:
    """The expectation, given all of `ys`, of the sum over t ≥ 1 of `functional(x_prev, x, y, u)`.

    The functional may return any pytree. Where `y` is missing it sees NaN, and the entries that
    come out NaN add nothing.
    """
    check_key(key)
    if not callable(functional):
        raise TypeError(f"`functional` is {functional!r}. Pass a function of (x_prev, x, y, u).")
    model = prepare_model(model)
    engine = Engine.build(model, smoother, FunctionalSum(functional))
    state, _ = driver.sweep(engine, key, model, read_series(model, ys, inputs))
    report(state.status)
    inner: Any = state.internals
    return Smoothed(inner.memory.value, state.log_likelihood, inner.audit.tally.error, state.status)
