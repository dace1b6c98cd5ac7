"""A warm-up for any rule: it keeps the first observations, and goes over them again.

Each time the series has grown by a quarter, the filter restarts and replays it. That keeps the
estimate near the maximum of the data so far. All replays together cost about five times the last.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from paris_jax._core import trees
from paris_jax._core.accumulators import zero_count
from paris_jax._filtering.step import Step
from paris_jax._modelling.feedback import own_input
from paris_jax._sweeping.averaging import averages_in
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.rule import Wrapper
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.state import State
from paris_jax._sweeping.stepping import advance, loop, rewound

# Part of the checkpoint format. Fewer leave a weakly identified model too far from its maximum.
KEPT_STEPS = 2048
_GROWTH, _NUM_REPLAYS = 1.25, 14
_REPLAY_AT = np.round(KEPT_STEPS / _GROWTH ** np.arange(_NUM_REPLAYS)).astype(np.int32)


class FirstSteps(NamedTuple):
    """`rows` holds (y, u) of the first `length` steps of the first pass."""

    inner: PyTree
    rows: PyTree
    length: Int[Array, ""]


class WarmUp(Wrapper):
    """It must be the outermost wrapper. Unless `active`, it only holds its place in the state."""

    active: bool = eqx.field(static=True, default=True)

    def init(self, step: Step, x: PyTree) -> FirstSteps:
        rows = jax.tree.map(lambda a: jnp.zeros((KEPT_STEPS, *a.shape), a.dtype), (step.y, step.u))
        return FirstSteps(self.inner.init(step, x), rows, zero_count())

    def keep(self, state: State, y: PyTree, u: PyTree) -> State:
        inner, rows, length = state.internals.memory
        row = trees.cast_like((y, u), rows)
        # A later input may be of a wider type than the first. If it does not fit, keeping stops.
        fits = trees.everywhere(jnp.equal, own_input(row[1]), own_input(u))
        wanted = fits & _has_kept_all(state) & (state.position < KEPT_STEPS)
        index = jnp.where(wanted, state.position, KEPT_STEPS)
        rows = jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), rows, row)
        return state.with_internals(memory=FirstSteps(inner, rows, length + wanted))

    def replay_if_due(self, engine: Engine, state: State) -> State:
        """The status and the log-likelihood do not see the replay."""
        kept, engine = state.internals.memory, replace(engine, rule=self.inner)
        series = Series(*kept.rows)

        def again(t: Array, state: State, _: None) -> tuple[State, None]:
            return advance(engine, state, *series.at(t), replayed=True)

        def replay(carry: tuple[State, Array]) -> tuple[State, Array]:
            memory = self.inner.rewind(carry[0].internals.memory)
            begun = rewound(carry[0]).with_internals(memory=memory)
            begun, _ = advance(engine, begun, *series.at(0), first=True, replayed=True)
            return loop(engine, jnp.int32(1), kept.length, again, begun, None)[0], jnp.array(False)

        due = _has_kept_all(state) & jnp.any(state.position == _REPLAY_AT)
        if (averages := averages_in(kept)) is not None:
            due &= averages.num_updates > 0  # not during a burn-in
        # Under vmap, a cond would replay at every step.
        start = state.with_internals(memory=kept.inner), due
        new, _ = jax.lax.while_loop(lambda carry: carry[1], replay, start)
        memory, total = kept._replace(inner=new.internals.memory), state.internals.log_likelihood
        new = new.with_internals(memory=memory, log_likelihood=total)
        return replace(new, status=state.status, position=state.position)


def warm_up_of(engine: Engine) -> WarmUp | None:
    return engine.rule if isinstance(engine.rule, WarmUp) and engine.rule.active else None


def _has_kept_all(state: State) -> Bool[Array, ""]:
    length = state.internals.memory.length
    return (length == state.position) & (state.status.steps == state.position)
