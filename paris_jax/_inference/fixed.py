"""Sweeps at fixed parameters that can be resumed."""

import equinox as eqx
import jax
import numpy as np

from paris_jax._core import trees
from paris_jax._core.keys import raw_words
from paris_jax._estimators.plan import Plan
from paris_jax._sweeping.state import State


class FixedPlan(Plan):
    def check_model(self, state: State) -> None:
        """The sweep goes on under the state's model, so another one must not be passed over."""
        models = self.start, state.internals.estimate.latest.arrays
        ours, theirs = (
            [raw_words(a) for a in jax.tree.leaves(m) if eqx.is_array(a)] for m in models
        )
        if trees.is_traced((ours, theirs)):
            return
        if type(models[0]) is not type(models[1]) or not all(map(np.array_equal, ours, theirs)):
            raise ValueError(
                "`state` was made with another model. Resume it with its own `.model`, or start a "
                "new run."
            )
