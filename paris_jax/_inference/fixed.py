"""Sweeps at fixed parameters that can be resumed."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from paris_jax._estimators.plan import Plan
from paris_jax._numerics import trees
from paris_jax._numerics.keys import raw_words
from paris_jax._sweeping.predictions import MayHavePredictions
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status


class FixedResult(MayHavePredictions):
    """What every result of such a sweep reads from its last state."""

    state: eqx.AbstractVar[State]

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self.state.log_likelihood

    @property
    def log_likelihood_error(self) -> Float[Array, ""]:
        """Its estimated root mean square Monte Carlo error, which includes its downward bias."""
        return self.state.log_likelihood_error

    @property
    def status(self) -> Status:
        return self.state.status


class FixedPlan(Plan):
    def check_model(self, state: State) -> None:
        """The sweep goes on under the state's model, so another one must not be passed over."""
        models = self.start, state.internals.model.arrays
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
