"""The smoother of a call that names none: `Exact` if it can be, and else the best particles."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from paris_jax._analysis.polynomials import why_not_polynomial
from paris_jax._exact.exact import Exact, is_continuous, why_not_exact
from paris_jax._filtering.particles import Belief, Particles
from paris_jax._modelling.densities import lacks_density
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import emitted_like, state_like
from paris_jax._modelling.trial import Functional
from paris_jax._numerics import trees
from paris_jax._smoothing.choice import suits_quasi_random
from paris_jax._smoothing.genealogy import Forgetful
from paris_jax._smoothing.paris import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.linear_part import linear_coordinates, moves_smoothly
from paris_jax._structured.rao_blackwellised import RaoBlackwellised
from paris_jax._structured.signal import SignalFilter, suits_signal


class Default(Smoother):
    """It chooses once it has seen the model with an input, or a state to go on from.

    Attributes:
        function: Of a state, to be summarised. `Exact` takes a linear one of a Gaussian state.
        functional: To be summed. `Exact` takes a quadratic one.
        forgets: Whether there is a sum to add up, and no density to draw backward by.
    """

    function: Callable[[PyTree], PyTree] | None = None
    functional: Functional = None
    forgets: bool = eqx.field(static=True, default=False)

    def substitute_for(self, model: StateSpaceModel, u: PyTree, scored: bool) -> Smoother:
        return replace(self, forgets=self.forgets or lacks_density(model, u, scored))

    def prepared(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> Smoother:
        if self.is_exact(model, u):
            return Exact().prepared(model, u, fixed)
        if eqx.filter_eval_shape(suits_signal, model, u):
            return SignalFilter()
        if self.functional is None and eqx.filter_eval_shape(_switches, model, u):
            return RaoBlackwellised().prepared(model, u, fixed)
        return self._particles(model, u, PaRIS().num_particles).prepared(model, u, fixed)

    def going_on_from(
        self, model: StateSpaceModel, u: PyTree, belief: Belief, replicas: Any
    ) -> Smoother:
        """A run keeps any particles. Only quasi-random ones have replicas of full size."""
        if type(belief) is not Particles:
            return self
        is_whole = replicas is None or replicas.log_weights.shape[-1] == belief.num_rows
        return self._particles(model, u, belief.num_rows, is_whole)

    def is_exact(self, model: StateSpaceModel, u: PyTree) -> bool:
        return eqx.filter_eval_shape(_is_exact, self.function, self.functional, model, u)

    def _particles(
        self, model: StateSpaceModel, u: PyTree, size: int, may_be_quasi: bool = True
    ) -> Smoother:
        if self.forgets:
            return Forgetful(size, ess_threshold=0.5, proposal="adaptive")
        if may_be_quasi and suits_quasi_random(model, u):
            return PaRIS(size, proposal="adaptive", quasi_random=True)
        # Resampling half as often halves the bias and the variance of a sum.
        return PaRIS(size, ess_threshold=0.5, proposal="adaptive")


class BestParticles(Default):
    """That of the EM estimators, whose statistics `Exact` may not be able to add up."""

    def prepared(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> Smoother:
        return self._particles(model, u, PaRIS().num_particles).prepared(model, u, fixed)


def stand_in(model: StateSpaceModel, u: PyTree) -> Smoother:
    """One that serves a model which was fitted by other means."""
    if not why_not_exact(model, u):
        return Exact()
    if eqx.filter_eval_shape(suits_signal, model, u):
        return SignalFilter()
    return PaRIS(ess_threshold=0.5, proposal="adaptive")


@eqx.filter_jit  # for its cache of traces, and to see the model as a sweep will
def _is_exact(
    function: Callable | None, functional: Functional, model: StateSpaceModel, u: PyTree
) -> bool:
    if why_not_exact(model, u):
        return False
    if not is_continuous(model, u):
        return True
    x, dtype = state_like(model, u), working_dtype(model)
    if function and why_not_polynomial(lambda x: trees.cast(function(x), dtype), x, 1):
        return False
    y = functional and emitted_like(model, u)
    return not (
        functional
        and why_not_polynomial(lambda a: trees.cast(functional(a[0], a[1], y, u), dtype), (x, x), 2)
    )


@eqx.filter_jit
def _switches(model: StateSpaceModel, u: PyTree) -> bool:
    """Whether it is linear Gaussian given its integers. Plain particles miss a rare regime."""
    leaves = jax.tree.leaves(state_like(model, u))
    floats = list(filter(trees.is_float, leaves))
    if len(floats) in (0, len(leaves)) or not moves_smoothly(model, u):
        return False
    places = linear_coordinates(model, u, None)
    return not isinstance(places, str) and len(places) == trees.num_elements(floats)
