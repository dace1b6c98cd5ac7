"""Kalman's filter (1960) and the Rauch-Tung-Striebel smoother (1965).

`_filtering/kalman_update.py` has the step.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from paris_jax._analysis.polynomials import if_constant
from paris_jax._exact.gaussian_sums import add_quadratic, add_score, check_quadratic
from paris_jax._filtering.causes import causes
from paris_jax._filtering.diffuse import start_of, update_from
from paris_jax._filtering.gaussian import Gaussian, draw_centred, nothing_before
from paris_jax._filtering.kalman_update import Factored, Updated
from paris_jax._filtering.particles import Belief
from paris_jax._filtering.step import Filtered, Flag, Step
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import LawOf, Linear, as_gaussian, why_not_linear
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.elimination import Triangle
from paris_jax._numerics.linalg import product
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.smoother import History, Smoother
from paris_jax._smoothing.sums import AdditiveFunctional, Sums
from paris_jax.distributions._nearly_gaussian import periods_of, unwrapped
from paris_jax.distributions._wrapped import whole_turns

# With more numbers in a step's matrices, they are recomputed for its gradient, not kept.
_MOST_KEPT = 512
# In turns. With this standard deviation, one prediction in twenty is nearer to another turn.
_WIDEST_ANGLE = 0.25


def why_not_all(
    why_not: Callable[[str, LawOf, PyTree], str | None], model: StateSpaceModel, u: PyTree
) -> str | None:
    """The first objection to one of the model's three laws."""
    x, methods = state_like(model, u), ("initial", "transition", "emission")
    return next(filter(None, (why_not(m, _law_of(model, m, u), x) for m in methods)), None)


def why_not_kalman(model: StateSpaceModel, u: PyTree) -> str | None:
    return why_not_all(why_not_linear, model, u)


def is_linear_but_for_turns(model: StateSpaceModel, u: PyTree) -> bool:
    """The filter is then exact until an angle is too uncertain, which its status shows."""

    def why_not(method: str, law_of: LawOf, x: PyTree) -> str | None:
        return why_not_linear(method, lambda x: unwrapped(law_of(x)), x)

    return not why_not_all(why_not, model, u)


class GaussianFilter(Smoother):
    """All but the step itself, for any filter whose belief is one Gaussian law."""

    deterministic: ClassVar[bool] = True
    gives_fishers: ClassVar[bool] = True

    @abc.abstractmethod
    def update(self, step: Step, previous: Gaussian, frame: Triangle | None = None) -> Updated:
        """Not part of the API."""

    def filter(self, step: Step) -> Filtered:
        """A step that is not finite leaves the state as it was."""
        previous = step.previous or nothing_before(step)
        new, missing = self.update(step, previous), trees.everywhere(jnp.isnan, step.y)
        sound = trees.all_finite((new.belief, new.log_density))
        impossible = ~missing & (new.contradicted | ~sound)
        is_wide = _has_wide_angle(step, new.predicted)
        return Filtered(
            trees.select(sound, new.belief, previous),
            new.predicted,
            log_likelihood=jnp.where(impossible | ~sound, 0, new.log_density),
            ancestors=jnp.zeros(0, jnp.int32),
            link=(new.frame, new.backward),
            missing=missing,
            impossible=impossible,
            not_finite=~sound,
            unresolved=new.unresolved,
            poor_approximation=is_wide,
            innovations=new.innovations,
            causes=causes(
                bad_state=~new.moved,
                bad_density=new.moved & ~sound,
                no_state=impossible & sound,
                wide_angle=is_wide,
            ),
        )

    def add_up(self, step: Step, carried: PyTree, functional: AdditiveFunctional) -> Sums:
        previous, (frame, backward) = step.previous, step.filtered.link
        if (score := functional.score) is None:
            belief = step.filtered.particles
            return add_quadratic(previous, belief, backward, carried, functional.extend)

        def update_under(model: StateSpaceModel, before: Gaussian) -> Updated:
            return self.update(step._replace(model=model), before, frame)

        previous = previous or nothing_before(step)
        return add_score(update_under, previous, carried, score, step.filtered.innovations)

    def paths(self, history: History, count: int) -> tuple[PyTree, BackwardCounts]:
        beliefs, (_, links), seeds = history.beliefs, history.links, history.seeds

        def step_back(etas: Array, t: Array) -> tuple[Array, Array]:
            link, seed = trees.take((links, seeds), t)
            noise = draw_centred(seed, link.noise, count)
            return link.shift + product(etas, link.gain.T) + noise, etas

        last = draw_centred(seeds[0], history.last(beliefs.spread), count)
        _, etas = history.backward(step_back, last, 0)
        states = jax.vmap(lambda belief, etas: jax.vmap(belief.state_at)(etas))(beliefs, etas)
        return states, BackwardCounts.none()

    def marginals(self, history: History) -> tuple[Belief, BackwardCounts]:
        beliefs, (_, links) = history.beliefs, history.links

        def step_back(later: tuple[Array, Array], t: Array) -> tuple[tuple, tuple]:
            link = trees.take(links, t)
            mean = link.shift + product(link.gain, later[0])
            return (mean, link.noise + product(link.gain, later[1], link.gain.T)), later

        last = jnp.zeros_like(links.shift[0]), history.last(beliefs.spread)
        _, (means, spreads) = history.backward(step_back, last, 0)
        locs = jax.vmap(Gaussian.state_at)(beliefs, means)
        return Gaussian(locs, beliefs.basis, spreads), BackwardCounts.none()


class Kalman(GaussianFilter):
    """`constant` holds, by the name of the method, the laws that are the same at every step."""

    constant: dict[str, Factored | None]

    @classmethod
    def build(cls, model: StateSpaceModel, u: PyTree, fixed: bool) -> "Kalman":
        def once(method: str) -> Factored | None:
            return if_constant(lambda u: _linear(model, method, u, state_like(model, u)), u, fixed)

        return cls({method: once(method) for method in ("transition", "emission")})

    def update(self, step: Step, previous: Gaussian, frame: Triangle | None = None) -> Updated:
        transition, emission = (
            self.constant.get(name) or _linear(step.model, name, step.u, previous.loc)
            for name in ("initial" if step.previous is None else "transition", "emission")
        )
        is_large = sum(emission.slope.shape) ** 2 > _MOST_KEPT
        run = jax.checkpoint(update_from) if is_large else update_from
        transition = on_first_turn(step, previous, transition)
        y = on_nearest_turn(step, previous, transition, emission)
        return run(start_of(step), previous, transition, emission, y, frame)

    def add_up(self, step: Step, carried: PyTree, functional: AdditiveFunctional) -> Sums:
        if functional.score is None:
            check_quadratic(functional, step.filtered.particles.loc)
        # The score moves the model, so no law is constant.
        return GaussianFilter.add_up(Kalman({}), step, carried, functional)


def laws_of(step: Step) -> tuple[LawOf, LawOf]:
    """Those of the new state and of the observation."""
    first = "initial" if step.previous is None else "transition"
    return _law_of(step.model, first, step.u), _law_of(step.model, "emission", step.u)


def on_first_turn(step: Step, previous: Gaussian, transition: Any) -> Any:
    """A transition that leaves each angle near zero."""
    if (periods := periods_of(laws_of(step)[0](previous.loc))) is None:
        return transition
    turns = whole_turns(_mean_after(previous, transition), periods)
    return transition._replace(offset=transition.offset - turns)


def on_nearest_turn(step: Step, previous: Gaussian, transition: Any, emission: Any) -> Array:
    """The flattened observation, with each angle near its prediction."""
    y = ravel_pytree(step.y)[0]
    if (periods := periods_of(laws_of(step)[1](previous.loc))) is None:
        return y
    expected = emission.offset + product(emission.slope, _mean_after(previous, transition))
    return y - whole_turns(y - expected, periods)


def _mean_after(previous: Gaussian, transition: Any) -> Array:
    return transition.offset + product(transition.slope, ravel_pytree(previous.loc)[0])


def _has_wide_angle(step: Step, predicted: Gaussian) -> Flag:
    """Whether an observed angle may well be on another turn than the nearest."""
    fits = laws_of(step)[1]
    if (periods := periods_of(fits(predicted.loc))) is None:
        return False
    _, slope, noise = Linear.of(as_gaussian(fits), predicted.loc, tangent_there=True)
    variances = jnp.diag(product(slope, predicted.covariance(), slope.T) + noise)
    return jnp.any(
        (variances > (_WIDEST_ANGLE * periods) ** 2) & ~jnp.isnan(ravel_pytree(step.y)[0])
    )


def _law_of(model: StateSpaceModel, method: str, u: PyTree) -> LawOf:
    if method == "initial":
        return lambda x: model.initial(u)
    return lambda x: getattr(model, method)(x, u)


def _linear(model: StateSpaceModel, method: str, u: PyTree, x: PyTree) -> Factored:
    return Factored.of(Linear.of(as_gaussian(_law_of(model, method, u)), x))
