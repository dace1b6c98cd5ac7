"""Renewable estimation as an estimator: its arguments, its progress and its findings."""

import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from paris_jax._data.series import Series
from paris_jax._estimators.m_step import misses_the_maximum
from paris_jax._estimators.plan import EstimationPlan
from paris_jax._estimators.renewable.conclusions import conclusions
from paris_jax._estimators.renewable.engine import Renewing
from paris_jax._estimators.renewable.scoring import NewtonMoves
from paris_jax._estimators.renewable.window import PERIOD
from paris_jax._filtering.causes import causes
from paris_jax._lowering.device import compiled_quickly, is_eager
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.prior import Prior
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import zero_count
from paris_jax._numerics.arguments import check_choice, check_count
from paris_jax._numerics.progress import progress_bar
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping.averaging import Averaged
from paris_jax._sweeping.rule import Constrained
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status, record

# The steps between two updates of the progress bar, and the seconds before it appears.
_BLOCK, _DELAY = 1024, 3.0


class RenewablePlan(EstimationPlan):
    """`m_step` is what accelerated EM holds frozen. Its M-step must have the same fixed point."""

    m_step: Frozen | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls,
        model: StateSpaceModel,
        smoother: Smoother,
        coordinates: Coordinates,
        record_every: int,
        burn_in: int,
        restarts: bool,
        prior: Prior | None,
    ) -> "RenewablePlan":
        rule = Averaged(Constrained(NewtonMoves(coordinates), coordinates.frozen), efficient=True)
        options = {"burn_in": burn_in, "restarts": restarts, "prior": prior}
        engine = Renewing.build(model, smoother, rule, estimates=True, **options)
        wait = (burn_in // PERIOD + 1) * PERIOD - 1, "burn_in"
        return cls(engine, model, check_count("record_every", record_every), wait)

    def run(self, key: PRNGKeyArray, series: Series, passes: int, progress: bool) -> Any:
        """Outside `jit` it goes block by block, which gives the same result."""
        if passes > 1 or not is_eager((self, key, series)):
            return super().run(key, series, passes, progress)
        firsts = np.arange(series.length) == 0 if series.firsts is None else series.firsts
        series, kept = jax.device_get(series._replace(firsts=firsts)), []
        state = _unstarted(self, key, *series.at(0)).with_internals(columns=series.columns)
        with progress_bar(progress, total=series.length, delay=_DELAY, leave=False) as bar:
            for first in range(0, series.length, _BLOCK):
                block = series.part(slice(first, first + _BLOCK))
                state, (rows, made) = self.advance(state, block, _BLOCK)
                is_kept = rows[0] % self.record_every == 0
                kept.append((jax.tree.map(operator.itemgetter(is_kept), rows), made))
                bar.update(block.length)
        records = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
        return self.summarize(state, *jax.device_put(records))

    def findings(
        self, state: State, concluded: State, passes: Array
    ) -> tuple[StateSpaceModel | None, dict[str, Any], Status]:
        engine: Any = self.engine
        errors, doubts = conclusions(engine, state, passes)
        if self.m_step is None:
            return errors, doubts, concluded.status
        renewal, model = state.internals.renewal, state.model

        def input_at(number: Array) -> Any:
            u = trees.take(
                renewal.rows.data[1], renewal.window.length - 1 - number % renewal.window.length
            )
            return trees.cast_like(u, state.internals.last_u)

        x = state.particles.example()
        misses = misses_the_maximum(model, self.m_step, engine.moves.coordinates, x, input_at)
        why = causes(penalised=misses)
        return errors, doubts, record(concluded.status, zero_count(), why, rejected_updates=misses)


@compiled_quickly
def _unstarted(plan: RenewablePlan, key: PRNGKeyArray, y: PyTree, u: PyTree) -> State:
    engine = plan.engine.prepared(plan.start, u)
    return engine.finish(engine.init(key, plan.start, y, u))


def check_on_change(on_change: str, is_renewable: bool, needs: str) -> bool:
    """Whether the estimator is to restart."""
    check_choice("on_change", on_change, ("report", "restart"))
    if on_change == "restart" and not is_renewable:
        raise ValueError(
            f"`on_change`='restart' needs {needs}. Or leave it out: a constant `step_size` forgets "
            "old data by itself."
        )
    return on_change == "restart"
