"""What an estimator returns."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from paris_jax._core.trees import Packed
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status


class Result(eqx.Module):
    """The outcome of a run.

    Attributes:
        state: Where the run stopped, for `resume`, `forecast` and `save`.
        history_steps: For each entry of `history`, the number of observations seen by then.
    """

    state: State
    history_steps: Int[Array, " entries"]
    _history: Packed
    _concluded: State

    @property
    def model(self) -> StateSpaceModel:
        """The last estimate."""
        return self._concluded.model

    @property
    def averaged(self) -> StateSpaceModel:
        """An average of the estimates that forgets the early ones: update k weighs like k³."""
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
        return self._concluded.status

    def __repr__(self) -> str:
        shown = ("model", "averaged", "log_likelihood", "status")
        return eqx.tree_pformat({name: getattr(self, name) for name in shown}, short_arrays=False)
