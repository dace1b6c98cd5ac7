"""What an estimator returns."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from paris_jax._data.frames import check_one_run
from paris_jax._estimators.verdict import DOUBTS
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.entries import entries_of
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.intervals import frame_of_estimates, intervals, ranges_of
from paris_jax._modelling.table import Column, show_error, show_value, table
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import normal_reach
from paris_jax._numerics.trees import Packed
from paris_jax._sweeping.predictions import MayHavePredictions
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status


class Result(MayHavePredictions):
    """The outcome of a run. It prints as a table.

    It can be pickled and copied, for joblib and the like. To keep its state, use `save`.

    Attributes:
        state: Where the run stopped, for `resume`, `forecast` and `save`.
        history_steps: For each entry of `history`, the number of observations seen by then.

    Example:
        >>> result = pj.online_em(model, record_every=50).run(key, ys)
        >>> result.history_steps.tolist()
        [50, 100, 150, 200]
    """

    state: State
    history_steps: Int[Array, " entries"]
    _doubt: Int[Array, ""]
    _history: Packed
    _concluded: State
    _errors: Packed | None

    @property
    def settled(self) -> Bool[Array, ""]:
        """Whether nothing suggests that the estimate misses the maximum. Printing says why not."""
        return self._doubt < 0

    @property
    def changed_at(self) -> Int[Array, ""]:
        """The step near which the stream last stopped agreeing with its past, or -1.

        Only the estimators that have `standard_errors` look for one.
        """
        return self.state.changed_at

    @property
    def model(self) -> StateSpaceModel:
        """The last estimate."""
        return self._concluded.model

    @property
    def averaged(self) -> StateSpaceModel:
        """The best estimate, an average in which update k weighs like k³.

        An estimator with `standard_errors` needs none: this is then its last estimate.
        """
        return self._concluded.averaged

    @property
    def history(self) -> StateSpaceModel:
        """The estimate after every `record_every`-th observation, on a leading time axis."""
        return self._history.unpack()

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The sum over the last pass of log p(y_t | earlier ys), each under the estimate then."""
        return self.state.log_likelihood

    @property
    def status(self) -> Status:
        """The `Status`. One that is not ok gives a `StatusWarning` outside `jit`."""
        return self._concluded.status

    @property
    def standard_errors(self) -> StateSpaceModel:
        """Of `averaged`, shaped like the model, with both sampling and Monte Carlo error.

        They come from `recursive_ml` with its default steps, and from accelerated `online_em`.
        """
        if self._errors is None:
            raise AttributeError(
                "`standard_errors` come from pj.recursive_ml with its default `optimizer` and "
                "`step_size`, or pj.online_em with accelerate=True, for up to 256 parameters. Use "
                "one of those, or call pj.fit from this result's `.averaged`."
            )
        return self._errors.unpack()

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas DataFrame of `averaged`, like a `Fit`'s. Without standard errors, it has NaN."""
        check_one_run(self._doubt)
        values, reach = entries_of(model := self.averaged), normal_reach(level)
        errors = values * np.nan if self._errors is None else entries_of(self.standard_errors)
        ends = intervals(values, errors, reach, *ranges_of(Coordinates(Frozen()), model))
        return frame_of_estimates(model, errors, *ends)

    def __repr__(self) -> str:
        arrays = all(isinstance(a, jax.Array | np.ndarray) for a in jax.tree.leaves(self))
        if not arrays or trees.is_traced(self):
            return "Result(...)"
        columns: dict[str, Column] = {"averaged": (self.averaged, show_value)}
        if self._errors is not None:
            columns["std. error"] = self.standard_errors, show_error
        columns["last"] = self.model, show_value
        settled = np.asarray(self.settled)
        title = f"{type(self.model).__name__}, {np.max(self.status.steps):,} steps"
        doubts = [list(DOUBTS.values())[k] for k in np.unique(self._doubt) if k >= 0]
        advice = " ".join(doubts).format(changed_at=int(np.max(self.changed_at)))
        verdict = "settled" if settled.all() else f"NOT settled. {advice}"
        if settled.ndim:
            title += f", median of {settled.size} runs"
            verdict = f"{settled.sum()} of {settled.size} settled. {advice}".removesuffix(". ")
        elif settled and self.changed_at >= 0:
            verdict += f", on the data since a change near step {self.changed_at:,}"
        lines = [title, *table(columns, settled.ndim)]
        lines.append(f"log-likelihood {np.median(self.log_likelihood):.2f}")
        return "\n".join([*lines, f"status: {self.status.message}", verdict])
