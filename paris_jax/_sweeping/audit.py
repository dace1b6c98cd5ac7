"""Checks of the model that would take too long at every step, and so are made once for a sweep.

Each is made at states near the last filter's, and at some of the inputs that the sweep has seen.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from paris_jax._analysis.derivatives import held_constant
from paris_jax._data.series import Series
from paris_jax._filtering.causes import causes
from paris_jax._filtering.gaussian import Gaussian
from paris_jax._lowering.fusion import when
from paris_jax._modelling.custom_rules import has_custom_rules, rules_miss
from paris_jax._modelling.feedback import own_input
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import state_like
from paris_jax._modelling.small_moves import loses_moves
from paris_jax._modelling.trial import CAUSES
from paris_jax._numerics import trees
from paris_jax._structured.nonlinear_kalman import ExtendedKalman
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status, record
from paris_jax.distributions import Deterministic, Diffusion
from paris_jax.distributions._any_law import draw, has_log_prob, parts_of

# Rows that are spread evenly over the sweep, beside those of the lowest and highest inputs.
_NUM_ROWS, _MOST_COLUMNS = 16, 8
# Live steps are audited at each power of two, and then after every so many.
_PERIOD = 1024


def with_flaws(state: State, flaws: Any, first: Any) -> State:
    """With what the trial of the inputs could not raise. `first` is the index of their first."""
    if flaws is None:
        return state

    def noted(status: Status) -> Status:
        found = causes(**{name: jnp.any(flaws == k) for k, name in enumerate(CAUSES, 1)})
        index = first + jnp.argmax(flaws > 0).astype(jnp.int32)
        return record(status, index, found, bad_inputs=jnp.sum(flaws > 0))

    return replace(state, status=when(jnp.max(flaws) > 0, noted, state.status))


def audited(
    engine: Engine, state: State, series: Series, first: Any, scored: bool = False
) -> State:
    """After the series, whose first row had the index `first`. `scored` is for `jax.grad`."""
    audit = _audit(engine, held_constant(state), held_constant(series), first, scored)
    return with_flaws(
        state if audit is None else replace(state, status=audit(state.status)), series.flaws, first
    )


def audited_now_and_then(engine: Engine, state: State, step: Series) -> State:
    position = state.position
    audit = _audit(
        engine,
        state,
        jax.tree.map(lambda a: a[None], step._replace(flaws=None)),
        position - 1,
        False,
    )
    due = (position & (position - 1) == 0) | (position % _PERIOD == 0)
    state = state if audit is None else replace(state, status=when(due, audit, state.status))
    return with_flaws(state, step.flaws, position - 1)


def _audit(
    engine: Engine, state: State, series: Series, first: Any, scored: bool
) -> Callable[[Status], Status] | None:
    """None if no check applies to this model."""
    model, belief, u = state.model, state.particles, series.at(0)[1]
    laws: list[Any] = []
    jax.eval_shape(
        lambda x: laws.extend(parts_of(model.transition(x, u))), x := state_like(model, u)
    )
    floats = [leaf for leaf in jax.tree.leaves(x) if trees.is_float(leaf)]
    is_kalman, scored = (
        isinstance(belief, Gaussian),
        scored or bool(engine.rule and engine.rule.adds_score),
    )
    # Where the one number of a particle has noise, each step holds that against the rounding.
    has_noise = all(has_log_prob(a) and not isinstance(a, Deterministic) for a in laws)
    is_watched = not is_kalman and has_noise and trees.num_elements(floats) == 1
    checks_moves = bool(floats) and floats[0].dtype == jnp.float32 and not is_watched
    checks_steps = not is_kalman and any(isinstance(a, Diffusion) and a.steps for a in laws)
    checks_rules = (scored or isinstance(engine.smoother, ExtendedKalman)) and has_custom_rules(
        model, u
    )
    if not (checks_moves or checks_steps or checks_rules):
        return None

    def audit(status: Status) -> Status:
        index, example = jnp.asarray(first, jnp.int32), belief.example()
        mean = jax.tree.map(lambda a, b: b if trees.is_float(a) else a, example, belief.mean())

        def inputs() -> PyTree:
            return trees.take(series.us, telling_rows(series))

        if checks_moves:
            lost = loses_moves(model, mean, belief.variance(), inputs, state.position)
            count = lost * (state.position - index)
            status = record(status, index, causes(lost_moves=lost), unresolved=count)
        if not (checks_steps or checks_rules):
            return status
        rows, us = telling_rows(series), inputs()
        xs = visited(model, mean, us, len(rows))
        if checks_steps:
            coarse = jax.vmap(lambda x, u: _has_too_few_steps(model.transition(x, u)))(xs, us)
            place = index + jnp.min(rows, where=coarse, initial=series.length)
            status = record(
                status, place, causes(few_steps=coarse.any()), poor_approximation=coarse.sum()
            )
        if checks_rules:
            status = record(status, index, wrong_derivative=rules_miss(model, xs, us, scored))
        return status

    return audit


def telling_rows(series: Series) -> Int[Array, " rows"]:
    """The first row is left out if there are others, as no move may lead to it."""
    last = jnp.asarray(series.num_steps - 1)
    rows = [jnp.linspace(last, 1, _NUM_ROWS).astype(jnp.int32)]
    for leaf in jax.tree.leaves(own_input(series.us)) if series.length > 1 else []:
        columns = jnp.reshape(leaf[1:], (series.length - 1, -1))[:, :_MOST_COLUMNS]
        rows += [1 + find(columns, axis=0) for find in (jnp.argmin, jnp.argmax)]
    return jnp.minimum(jnp.concat(rows), last).astype(jnp.int32)


def visited(model: StateSpaceModel, x: PyTree, us: PyTree, count: int) -> PyTree:
    """The states of a short simulation from `x`, each before the step of one row of `us`."""

    def move(x: PyTree, row: tuple) -> tuple[PyTree, PyTree]:
        later = trees.cast_like(draw(model.transition(x, row[1]), row[0]), x)
        return trees.select(trees.all_finite(later), later, x), x

    return jax.lax.scan(move, x, (jax.random.split(jax.random.key(0), count), us))[1]


def _has_too_few_steps(law: Any) -> Array:
    parts = [a for a in parts_of(law) if isinstance(a, Diffusion) and a.steps]
    return jnp.array([part.has_too_few_steps() for part in parts]).any()
