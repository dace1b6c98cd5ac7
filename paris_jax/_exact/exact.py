"""The smoother that finds out which exact recursion a model allows."""

from typing import ClassVar

import jax
from jaxtyping import PyTree

from paris_jax._exact.finite import Enumeration, why_not_finite
from paris_jax._exact.kalman import Kalman, is_linear_but_for_turns, why_not_kalman
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._smoothing.smoother import Smoother


class Exact(Smoother):
    """The smoother without particles, for finite-state and linear Gaussian models.

    It reads which kind a model is from its `initial`, `transition` and `emission`, and refuses any
    other. By the forward algorithm (Baum and others 1970) or Kalman's filter (1960), it computes::

        p(x' | ys up to y) ∝ g(x', y) ∫ q(x, x') p(x | earlier ys) dx

    With `online_em` it is the online EM of Cappé (2011).

    Example:
        >>> float(pj.filter(key, model, ys, smoother=pj.Exact()).log_likelihood_error)
        0.0
    """

    deterministic: ClassVar[bool] = True

    def describe(self) -> str:
        return "exact likelihood"

    def prepared(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> Smoother:
        if (reason := why_not_exact(model, u)) and not (
            is_continuous(model, u) and is_linear_but_for_turns(model, u)
        ):
            raise ValueError(
                f"`smoother`=pj.Exact() needs a finite or a linear Gaussian model, and "
                f"{type(model).__name__} is neither: {reason}. Use pj.PaRIS()."
            )
        return (Kalman if is_continuous(model, u) else Enumeration).build(model, u, fixed)


def why_not_exact(model: StateSpaceModel, u: PyTree) -> str | None:
    return (why_not_kalman if is_continuous(model, u) else why_not_finite)(model, u)


def is_continuous(model: StateSpaceModel, u: PyTree) -> bool:
    return all(map(trees.is_float, jax.tree.leaves(state_like(model, u))))
