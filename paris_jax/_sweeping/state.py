"""What a sweep carries from one observation to the next."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._data.frames import Labelled
from paris_jax._data.series import ColumnNames
from paris_jax._filtering.particles import Belief
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics.accumulators import Total
from paris_jax._numerics.keys import Seed
from paris_jax._numerics.trees import Packed
from paris_jax._sweeping.averaging import averages_in
from paris_jax._sweeping.replicas import Replicas
from paris_jax._sweeping.status import Status


class Internals(NamedTuple):
    """The part of a state that only the library reads."""

    seed: Seed
    model: Packed
    log_likelihood: Total
    deviations: PyTree  # of each particle's sum from the smoothed sum
    memory: PyTree  # the rule's
    last_y: PyTree  # the last that was not missing
    last_u: PyTree
    replicas: Replicas | None  # the filters that measure the Monte Carlo error
    error: Float[Array, ""] | None  # that of an approximation, in nats
    columns: ColumnNames = ColumnNames()
    renewal: PyTree = None  # the window and the past of renewable estimation


class State(eqx.Module, Labelled):
    """Everything needed to go on: an immutable pytree of plain arrays, of fixed size.

    Attributes:
        particles: The filter, with `.mean()` and `.variance()`. It has `.values` and `.weights`,
            or `.covariance()` if it is Kalman's.
        position: The index in the series of the next observation.
        status: What has happened so far.

    Example:
        >>> state = pj.online_em(model).init(key, ys[0])
        >>> state.particles.values.shape
        (500,)
    """

    particles: Belief
    position: Int[Array, ""]
    status: Status
    internals: Internals  # not part of the API

    @property
    def model(self) -> StateSpaceModel:
        """The latest estimate."""
        return self.internals.model.unpack()

    @property
    def averaged(self) -> StateSpaceModel:
        """An average of the estimates, as in a `Result`."""
        averages = averages_in(self.internals.memory)
        return self.model if averages is None else averages.average.value.unpack()

    @property
    def changed_at(self) -> Int[Array, ""]:
        """As in a `Result`."""
        renewal = self.internals.renewal
        return jnp.full_like(self.position, -1) if renewal is None else renewal.changed_at

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The sum over this pass of log p(y_t | earlier ys), each under the estimate then."""
        return self.internals.log_likelihood.value

    @property
    def log_likelihood_error(self) -> Float[Array, ""]:
        """Its root mean square Monte Carlo error, or about that of an approximate filter."""
        if self.internals.error is not None:
            return self.internals.error
        if self.internals.replicas is not None:
            return self.internals.replicas.gaps.error
        if (error := self.particles.monte_carlo_error) is None:
            raise AttributeError("An estimator has no `log_likelihood_error`. Run pj.filter.")
        return jnp.full_like(self.log_likelihood, error)

    @property
    def value(self) -> PyTree:
        """The smoothed sum so far."""
        if not isinstance(self.internals.memory, Total):
            raise AttributeError("Only a state of pj.online_smoother or pj.smooth has a `value`.")
        return self.internals.memory.value

    def with_internals(self, **changes: PyTree) -> "State":
        """Not part of the API."""
        return replace(self, internals=self.internals._replace(**changes))

    @classmethod
    def deferred(cls, make: Callable[[], "State"]) -> "State":
        """The state that `make` returns, which is called at the first use. Not part of the API."""
        object.__setattr__(state := object.__new__(cls), "make", make)
        return state

    if not TYPE_CHECKING:  # which would then allow any attribute

        def __getattribute__(self, name):
            fields = object.__getattribute__(self, "__dict__")
            if make := fields.get("make"):
                fields.update(vars(make()))
                fields.pop("make", None)
            return super().__getattribute__(name)


def check_state(state: object) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"`state` is {type(state).__name__}. Pass one from `init`, or a result's `.state`."
        )
    if state.position.ndim:
        raise ValueError("`state` holds several runs. Map over them with jax.vmap, or select one.")


class StepInfo(eqx.Module):
    """Diagnostics of one step.

    Attributes:
        ess: The effective sample size after reweighting.
        log_likelihood: log p(y | earlier observations), or 0 if `y` is missing.
        mean: The filter mean.
        trials: Backward proposals made.
        fallbacks: Backward draws that reached the cap and were made from all N probabilities.
        ancestors: The index of each particle's parent. It means nothing for `Exact`.
        prediction: With `predictions=True`, the `Prediction` of this observation; or else None.

    Example:
        >>> estimator = pj.online_em(model)
        >>> state, info = estimator.step(estimator.init(key, ys[0]), None)
        >>> float(info.log_likelihood)
        0.0
    """

    ess: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    mean: PyTree
    trials: Int[Array, ""]
    fallbacks: Int[Array, ""]
    ancestors: Int[Array, " N"]
    prediction: PyTree = None
