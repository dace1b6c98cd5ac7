"""The Kalman filter and smoother of a model that is linear Gaussian."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from paris_jax._core import trees
from paris_jax._core.elimination import Triangle
from paris_jax._core.keys import Seed
from paris_jax._core.linalg import product
from paris_jax._exact.gaussian import Gaussian, draw_centred
from paris_jax._exact.gaussian_sums import add_quadratic, add_score
from paris_jax._exact.invariance import if_constant
from paris_jax._exact.update import Backward, Factored, Updated, update
from paris_jax._filtering.particle_filter import Filtered
from paris_jax._filtering.particles import Belief
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import LawOf, Linear, why_not_linear
from paris_jax._modelling.probe import state_like
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.smoother import History, Passage, Recursion
from paris_jax._smoothing.sums import Summand, Sums

# With more numbers in a step's matrices, they are recomputed for its gradient, not kept.
_MOST_KEPT = 512


def why_not_kalman(model: StateSpaceModel, u: PyTree) -> str | None:
    x = state_like(model, u)
    reasons = (
        why_not_linear(m, _law_of(model, m, u), x) for m in ("initial", "transition", "emission")
    )
    return next(filter(None, reasons), None)


class Kalman(Recursion):
    """`constant` holds, by the name of the method, the laws that are the same at every step."""

    constant: dict[str, Factored | None]

    @classmethod
    def build(cls, model: StateSpaceModel, u: PyTree, fixed: bool) -> "Kalman":
        def once(method: str) -> Factored | None:
            return if_constant(lambda u: _linear(model, method, u, state_like(model, u)), u, fixed)

        return cls({method: once(method) for method in ("transition", "emission")})

    def start(self, seed: Seed, model: StateSpaceModel, y: PyTree, u: PyTree) -> Filtered:
        nothing = _nothing_before(model, u)
        return _filtered(nothing, self.update(model, "initial", nothing, y, u), y)

    def advance(
        self, seeds: tuple[Seed, Seed], model: StateSpaceModel, previous: Any, y: PyTree, u: PyTree
    ) -> Filtered:
        return _filtered(previous, self.update(model, "transition", previous, y, u), y)

    def update(
        self,
        model: StateSpaceModel,
        method: str,
        previous: Gaussian,
        y: PyTree,
        u: PyTree,
        frame: Triangle | None = None,
    ) -> Updated:
        move, reading = (
            self.constant.get(name) or _linear(model, name, u, previous.loc)
            for name in (method, "emission")
        )
        is_large = sum(reading.slope.shape) ** 2 > _MOST_KEPT
        run = jax.checkpoint(_update) if is_large else _update
        return run(previous, move, reading, ravel_pytree(y)[0], frame)

    def add_up(self, seed: Seed, passage: Passage, carried: PyTree, summand: Summand) -> Sums:
        model, y, u, previous, filtered = passage
        frame, backward = filtered.link
        if summand.score is None:
            return add_quadratic(previous, filtered.particles, backward, carried, summand.extend)

        def step(model: StateSpaceModel, before: Gaussian) -> Updated:
            method = "initial" if previous is None else "transition"
            return Kalman({}).update(model, method, before, y, u, frame)

        return add_score(step, previous or _nothing_before(model, u), carried, summand.score)

    def paths(self, seeds: Seed, history: History, count: int) -> tuple[PyTree, BackwardCounts]:
        beliefs, (_, links) = history.beliefs, history.links

        def step_back(etas: Array, step: tuple[Backward, Seed]) -> tuple[Array, Array]:
            link, seed = step
            noise = draw_centred(seed, link.noise, count)
            return link.shift + product(etas, link.gain.T) + noise, etas

        last = draw_centred(seeds[0], beliefs.spread[-1], count)
        _, etas = jax.lax.scan(step_back, last, (links, seeds), reverse=True)
        states = jax.vmap(lambda belief, etas: jax.vmap(belief.state_at)(etas))(beliefs, etas)
        return states, BackwardCounts.none()

    def marginals(self, seeds: Seed, history: History) -> tuple[Belief, BackwardCounts]:
        beliefs, (_, links) = history.beliefs, history.links

        def step_back(later: tuple[Array, Array], link: Backward) -> tuple[tuple, tuple]:
            mean = link.shift + product(link.gain, later[0])
            return (mean, link.noise + product(link.gain, later[1], link.gain.T)), later

        last = jnp.zeros_like(links.shift[-1]), beliefs.spread[-1]
        _, (means, spreads) = jax.lax.scan(step_back, last, links, reverse=True)
        locs = jax.vmap(Gaussian.state_at)(beliefs, means)
        return Gaussian(locs, beliefs.basis, spreads), BackwardCounts.none()


_update = jax.jit(update)  # traced once for the first step and all later ones


def _law_of(model: StateSpaceModel, method: str, u: PyTree) -> LawOf:
    if method == "initial":
        return lambda x: model.initial(u)
    return lambda x: getattr(model, method)(x, u)


def _linear(model: StateSpaceModel, method: str, u: PyTree, x: PyTree) -> Factored:
    return Factored.of(Linear.of(_law_of(model, method, u), x))


def _nothing_before(model: StateSpaceModel, u: PyTree) -> Gaussian:
    """A state before the first, on which that one does not depend."""
    zeros = state_like(model, u)
    identity = jnp.diag(ravel_pytree(zeros)[0] + 1)
    return Gaussian(zeros, identity, jnp.zeros_like(identity))


def _filtered(previous: Gaussian, new: Updated, y: PyTree) -> Filtered:
    """A step that is not finite leaves the state as it was."""
    missing, sound = trees.everywhere(jnp.isnan, y), trees.all_finite((new.belief, new.log_density))
    impossible = ~missing & (new.contradicted | ~sound)
    return Filtered(
        trees.select(sound, new.belief, previous),
        new.predicted,
        link=(new.frame, new.backward),
        ancestors=jnp.zeros(0, jnp.int32),
        log_likelihood=jnp.where(missing | impossible, 0, new.log_density),
        missing=missing,
        impossible=impossible,
        collapsed=jnp.array(False),
        not_finite=~sound,
        unresolved=new.unresolved,
        bad_indices=jnp.array(False),
    )
