"""Sweeps at fixed parameters that can be resumed."""

import jax
import numpy as np

from paris_jax._core import trees
from paris_jax._core.trees import Packed
from paris_jax._estimators.plan import Plan
from paris_jax._sweeping.state import State


class FixedPlan(Plan):
    def check_continues(self, state: State) -> None:
        """The sweep goes on under the state's model, so another one must not be passed over."""
        super().check_continues(state)
        ours, theirs = (
            jax.tree.leaves(a) for a in (Packed(self.start), state.internals.estimate.latest)
        )
        if trees.is_traced((ours, theirs)):
            return
        if type(self.start) is not type(state.model) or not all(map(np.array_equal, ours, theirs)):
            raise ValueError(
                "`state` was made with another model. Resume it with its own `.model`, or start a "
                "new run."
            )
