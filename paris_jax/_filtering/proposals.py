"""Proposals: how a particle filter uses y to choose the parents, and to move them.

A guided filter draws x' from r(x, y, ·) instead of q(x, ·), and weights it by g q / r. An auxiliary
filter also tilts the parents' weights by a guess of p(y | x) (Pitt and Shephard 1999).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from paris_jax._filtering.laplace import Laplace
from paris_jax._filtering.noise import Noise
from paris_jax._filtering.particles import Particles
from paris_jax._filtering.step import Step
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import Linear, prior_of, why_not_gaussian, why_not_linear
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.linalg import product
from paris_jax.distributions._any_law import gaussian_form, state_log_prob

# What each kind of filter needs of the model.
PROPOSALS = {
    "bootstrap": (),
    "automatic": (),
    "adaptive": (),
    "guided": ("proposal",),
    "auxiliary": ("log_lookahead",),
}

# From noise, the parents and their indices, to the children and the log of the model's density of
# each over the proposal's.
Move = Callable[[Noise, PyTree, Int[Array, " N"]], tuple[PyTree, Float[Array, " N"] | float]]


class Proposal(NamedTuple):
    """None means that y is not used for that."""

    log_lookahead: Float[Array, " N"] | None
    move: Move | None


def check_offered(model: StateSpaceModel, proposal: str) -> None:
    for method in PROPOSALS[proposal]:
        if not hasattr(model, method):
            raise ValueError(
                f"`proposal`={proposal!r} needs the method {method}(x, y, u), which "
                f"{type(model).__name__} lacks. Add it, or use proposal='bootstrap'."
            )


def why_not_automatic(model: StateSpaceModel, u: PyTree) -> str | None:
    return why_not_gaussian("transition", prior_of(model, u), state_like(model, u))


def sharpness(step: Step) -> Array | None:
    """A move's variance over the observation's. None unless both are Gaussian."""
    model, u, x = step.model, step.u, state_like(step.model, step.u)
    parent, emission = step.previous and step.previous.example(), lambda x: model.emission(x, u)
    if why_not_automatic(model, u) or why_not_linear("", emission, x):
        return None
    if (move := gaussian_form(prior_of(model, u)(parent))) is None:
        return None
    _, slope, noise = Linear.of(emission, x)
    return jnp.sum(jnp.diag(product(slope, move.covariance, slope.T)) / jnp.diag(noise))


def proposal_for(proposal: str, step: Step) -> Proposal:
    model: Any = step.model
    previous, y, u = step.previous, step.y, step.u
    if proposal == "bootstrap":
        return Proposal(None, None)
    if proposal == "automatic":
        return _automatic(model, previous, y, u)
    lookahead = None
    if proposal == "auxiliary" and previous is not None:
        lookahead = jax.vmap(lambda x: model.log_lookahead(x, y, u))(previous.values)
    offered: Any = getattr(model, "initial_proposal" if previous is None else "proposal", None)

    def law_of(parent: PyTree) -> Any:
        if offered is None:
            return prior_of(model, u)(parent)
        return offered(y, u) if parent is None else offered(parent, y, u)

    def log_ratio(parent: PyTree, x: PyTree) -> Float[Array, ""]:
        return state_log_prob(prior_of(model, u)(parent), x) - state_log_prob(law_of(parent), x)

    def move(noise: Noise, parents: PyTree, ancestors: Array) -> tuple[PyTree, Array | float]:
        children = noise.children(law_of, parents, "proposal" if offered else "transition")
        children = trees.cast_like(children, state_like(model, u))
        return children, 0.0 if offered is None else jax.vmap(log_ratio)(parents, children)

    return Proposal(lookahead, None if offered is None and lookahead is None else move)


def _automatic(
    model: StateSpaceModel, previous: Particles | None, y: PyTree, u: PyTree
) -> Proposal:
    if reason := why_not_automatic(model, u):
        raise ValueError(
            f"`proposal`='automatic' needs a Gaussian transition, but {reason}. Use "
            "proposal='bootstrap', or give the model a `proposal` and use proposal='guided'."
        )
    if previous is not None:
        laplace = Laplace.of(model, previous.values, y, u)
        return Proposal(laplace.log_lookahead(previous.log_weights), laplace.move)
    if why_not_gaussian("initial", prior_of(model, u), None):
        return Proposal(None, None)
    return Proposal(None, Laplace.of(model, None, y, u).move)
