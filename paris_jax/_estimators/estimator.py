"""The functions that every estimator offers."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from jaxtyping import PRNGKeyArray

from paris_jax._estimators.live import LiveStep
from paris_jax._estimators.plan import EstimationPlan, Plan
from paris_jax._estimators.result import Result
from paris_jax._modelling.frozen import check_frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import prepare_model
from paris_jax._numerics.accumulators import MAX_COUNT
from paris_jax._numerics.arguments import check_count, check_flag
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.keys import check_key
from paris_jax._smoothing.paris import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping.rule import Rule
from paris_jax._sweeping.state import State, StepInfo
from paris_jax._sweeping.status import report

Outcome = TypeVar("Outcome", bound=Any)


class Estimator(Generic[Outcome]):
    """Pure functions that go through a series, as `online_em` and its siblings return them.

    Do not construct one yourself. It is generic in what `run` returns. It is not a pytree, so that
    `jax.jit(estimator.run)` can hash it.

    Example:
        >>> estimator = pj.online_em(model)
        >>> state = estimator.init(key, ys[0])
        >>> state, info = estimator.step(state, ys[1])
        >>> int(estimator.resume(state, ys[2:]).state.position)
        200
    """

    def __init__(self, plan: Plan, predictions: bool = False):
        self._plan = replace(plan, predicts=check_flag("predictions", predictions))
        self._steps = {a: LiveStep(replace(plan, predicts=a)) for a in (False, True)}

    @property
    def internals(self) -> Plan:
        """Not part of the API."""
        return self._plan

    @with_usual_settings
    def init(self, key: PRNGKeyArray, y0: Any, u0: Any = None) -> State:
        """The `State` after the first observation `y0`, whose input is `u0`."""
        check_key(key)
        row = self._plan.reader().row(y0, u0, ("y0", "u0"))
        return replace(self._plan, predicts=False).begin(key, row)[0]

    @with_usual_settings
    def step(
        self, state: State, y: Any, u: Any = None, *, predictions: bool = False
    ) -> tuple[State, StepInfo]:
        """The state after the observation `y`, whose input is `u`, and a `StepInfo`.

        That has a `.prediction` if this call or the estimator was given `predictions=True`.
        """
        return self._steps[bool(predictions) or self._plan.predicts](state, y, u)

    @with_usual_settings
    def run(
        self,
        key: PRNGKeyArray,
        ys: Any,
        *,
        inputs: Any = None,
        passes: int = 1,
        progress: bool = True,
    ) -> Outcome:
        """Sweep the series `passes` times. Each pass restarts the filter and keeps the estimate.

        A panel, as `fit` takes it, is swept end to end, and the filter restarts with each series.
        Under `jax.jit`, make `passes` static. Outside it, an estimator with standard errors shows
        a `progress` bar once one pass has taken a few seconds.
        """
        check_key(key)
        series = (reader := self._plan.reader()).end_to_end(ys, inputs)
        passes = check_count("passes", passes, 1, MAX_COUNT // series.length)
        self._plan.check_length(passes * series.length, planned=True)
        result = self._plan.with_labels(
            self._plan.run(key, series, passes, progress), reader.labels
        )
        report(result.status, result)
        return result

    @with_usual_settings
    def resume(self, state: State, ys: Any, *, inputs: Any = None) -> Outcome:
        """Go on with the observations that follow those `state` has seen, as if in one run."""
        series = (reader := self._plan.reader(state)).one(ys, inputs)
        self._plan.check_continues(state)
        result = self._plan.with_labels(self._plan.resume(state, series), reader.labels)
        report(result.status, result)
        return result


@with_usual_settings
def online_estimator(
    model: StateSpaceModel,
    rule: Rule,
    smoother: Smoother = PaRIS(),
    *,
    frozen: Iterable[str] = (),
    record_every: int = 1,
    predictions: bool = False,
) -> Estimator[Result]:
    """An estimator from your own `Rule`. Its estimates are checked and averaged as any other's.

    The other arguments are those of `online_em`.

    Args:
        model: The starting point.
        rule: What to add up, and what to do with the smoothed increment.

    Example:
        >>> class Idle(pj.Rule):
        ...     def init(self, step, x): return None
        ...     def term(self, memory, step, x_prev, x): return x
        ...     def update(self, memory, step, increment): return None, None
        >>> bool(pj.online_estimator(model, Idle()).run(key, ys).settled)
        False
    """
    if not isinstance(rule, Rule):
        raise TypeError(f"`rule` is {rule!r}. Pass an instance of your own subclass of pj.Rule.")
    model = prepare_model(model)
    held = check_frozen(model, frozen)
    plan = EstimationPlan.build(model, smoother, rule, held, record_every)
    return Estimator(replace(plan, is_users_own=True), predictions)
