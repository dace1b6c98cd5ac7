"""A particle filter with a Kalman filter in each particle (Chen and Liu 2000).

Only the part s of the state is sampled. Given its path, the rest z is Gaussian, and

    w' = w · p(y | the path of s, earlier ys).

That depends on the whole path, so a sum cannot be drawn backward as in PaRIS. `lagged_sums.py`
follows the genealogy instead. `mixture.py` has the step of one particle.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from paris_jax._exact.kalman import laws_of
from paris_jax._filtering.causes import causes
from paris_jax._filtering.gaussian import Gaussian
from paris_jax._filtering.noise import Noise
from paris_jax._filtering.particle_filter import COLLAPSED_WEIGHT, MAX_PARTICLES
from paris_jax._filtering.particles import Belief, Particles
from paris_jax._filtering.quasi_random import LatinHypercube
from paris_jax._filtering.resampling import systematic
from paris_jax._filtering.resolution import noise_is_unresolved
from paris_jax._filtering.reweighting import log_sum
from paris_jax._filtering.step import Filtered, Step
from paris_jax._lowering.fusion import materialize
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import prior_of
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_count
from paris_jax._numerics.bits import random_bits
from paris_jax._numerics.keys import particle_keys
from paris_jax._smoothing.choice import has_known_quantiles
from paris_jax._smoothing.genealogy import as_memory
from paris_jax._smoothing.kernel import BackwardCounts
from paris_jax._smoothing.on_particles import REPLICA_SHARE
from paris_jax._smoothing.smoother import History, Smoother
from paris_jax._smoothing.sums import AdditiveFunctional, Sums
from paris_jax._structured.lagged_sums import LaggedSums, add_with_lag
from paris_jax._structured.linear_part import is_linear_at, linear_coordinates
from paris_jax._structured.mixture import Mixture, Move, observe
from paris_jax._structured.mixture_paths import draw_paths
from paris_jax._structured.regimes import lifted, observe_regimes

# Resampling only below this share of the particles keeps more of the genealogy.
_LEAST_ESS = 0.5
# A light particle may hold a rare regime that only the next observation shows. So it leaves about
# this many copies when it is resampled.
_LEAST_COPIES = 0.5


def _as_names(linear: Any) -> tuple[str | int, ...] | None:
    if linear is None:
        return None
    names = np.atleast_1d(np.asarray(linear, object)).tolist()
    if not names or not all(type(name) in (str, int) for name in names):
        raise TypeError(
            f"`linear` is {linear!r}. Give names such as ['level'], or places such as [0, 2]."
        )
    return tuple(names)


class RaoBlackwellised(Smoother):
    """Particles for the part of the state that makes the model nonlinear (Chen and Liu 2000).

    Given that part s, such as regimes, outliers or volatilities, the rest must be linear and
    Gaussian. Each particle runs a Kalman filter for the rest, which gives its weight::

        w' = w · p(y | the path of s, earlier ys)

    A regime is chosen with a look at the observation, so a rare one is not missed. The likelihood
    is unbiased. A sum must be at most quadratic in the linear part.

    Args:
        num_particles: Their number, in which the cost is linear.
        linear: The linear part: keys of the state such as "level", entries such as "x[0]", or
            places in the flattened state. None finds as large a one as it can.
        memory: A term of a sum or of the score is revised by at least so many later observations,
            and by at most twice as many. More lessens the bias and adds to the variance.

    Example:
        >>> result = pj.filter(key, model, ys, smoother=pj.RaoBlackwellised(200))
    """

    num_particles: int = eqx.field(static=True, default=500)
    linear: Any = eqx.field(static=True, default=None, kw_only=True, converter=_as_names)
    memory: Any = eqx.field(default=20, kw_only=True, converter=as_memory)

    def __check_init__(self) -> None:
        check_count("num_particles", self.num_particles, 2, MAX_PARTICLES)

    def describe(self) -> str:
        return f"{self.num_particles:,} Rao-Blackwellised particles, memory {self.memory:g}"

    def prepared(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> Smoother:
        if isinstance(found := linear_coordinates(model, u, self.linear), str):
            cure = "Use pj.PaRIS()" if self.linear is None else "Leave that out of `linear`"
            raise ValueError(
                "`smoother`=pj.RaoBlackwellised() needs a part of the state that is linear and "
                f"Gaussian given the rest, but {found}. {cure}."
            )
        return dataclasses.replace(self, linear=found)

    def replica(self) -> Smoother:
        return dataclasses.replace(self, num_particles=max(self.num_particles // REPLICA_SHARE, 2))

    def filter(self, step: Step) -> Filtered:
        model, u, y, size = step.model, step.u, step.y, self.num_particles
        ancestors, parents, carried = self._resample(step)
        drawn = parents.states(random_bits(step.seeds.move, (2,), stream=3))
        kind = LatinHypercube if has_known_quantiles(model, u) else Noise
        noise = kind(step.seeds.move, size, parents.spreads.dtype)
        children = noise.children(prior_of(model, u), step.previous and drawn, None)

        seed = random_bits(step.seeds.move, (2,), stream=4)
        uniforms = materialize(LatinHypercube(seed, size, parents.spreads.dtype).points(1)[0])

        def one(parent: Gaussian, child: PyTree, *draws: Array) -> tuple:
            transition, emission = laws_of(step)
            ahead = Move.of(parent, transition, self.linear).to(child).belief
            new, log_density = observe_regimes(
                transition(parent.loc), ahead, lambda part: observe(part, emission, y), *draws
            )
            return (ahead.loc, ahead.spread), (new.loc, new.spread), log_density

        ahead, new, fits = materialize(
            parents.each(one, children, particle_keys(seed, size), uniforms)
        )
        lost = ~jax.vmap(trees.all_finite)((ahead, children))
        broken = lost | ~jax.vmap(trees.all_finite)(new) | ~(fits < jnp.inf)
        joint = jnp.where(broken, -jnp.inf, parents.log_weights + fits)
        missing, total = trees.everywhere(jnp.isnan, y), log_sum(joint)
        observed = ~missing & jnp.isfinite(total)
        # A state that is not finite would spoil every later step, so its parent takes its place.
        ahead = trees.select(lost, (parents.values, parents.spreads), ahead)
        values, spreads = trees.select(observed & ~broken, new, ahead)
        log_weights = jnp.where(observed, joint - total, parents.log_weights)
        heaviest = trees.take((parents.values, drawn), jnp.argmax(log_weights))
        is_linear, is_broken = is_linear_at(model, u, *heaviest), jnp.any(~missing & broken & ~lost)
        return Filtered(
            Mixture(values, log_weights, spreads, self.linear),
            Mixture(ahead[0], parents.log_weights, ahead[1], self.linear),
            log_likelihood=jnp.where(observed, total + carried, 0),
            ancestors=ancestors,
            link=ancestors,
            missing=missing,
            impossible=~missing & ~observed,
            not_finite=jnp.any(lost | (observed & broken)),
            unresolved=noise_is_unresolved(
                model, step.previous and drawn, children, y, u, observed
            ),
            collapsed=observed & (jnp.max(log_weights) > math.log(COLLAPSED_WEIGHT)),
            poor_approximation=~is_linear,
            causes=causes(
                bad_state=jnp.any(lost),
                bad_density=is_broken,
                no_particle=~missing & ~observed & ~jnp.any(broken),
                not_linear=~is_linear,
            ),
        )

    def _resample(self, step: Step) -> tuple[Array, Mixture, Array]:
        """And the log of the sum of the new weights, which is 1 on average."""
        previous, size = step.previous, self.num_particles
        everyone = jnp.arange(size, dtype=jnp.int32)
        if previous is None:
            return everyone, self._nothing_before(step), jnp.zeros((), working_dtype(step.model))
        due = (previous.ess() < _LEAST_ESS * size) & ~trees.everywhere(jnp.isnan, step.y)
        has_regimes = not all(map(trees.is_float, jax.tree.leaves(previous.values)))
        chances = lifted(previous.log_weights, has_regimes * _LEAST_COPIES / size)
        ancestors = jnp.where(due, systematic(step.seeds.resampling, chances), everyone)
        log_weights = previous.log_weights[ancestors]
        log_weights -= jnp.where(due, jnp.log(size * chances[ancestors]), 0)
        total = jnp.where(due, log_sum(log_weights), 0)
        parents = dataclasses.replace(previous.taken(ancestors), log_weights=log_weights - total)
        return ancestors, parents, total

    def _nothing_before(self, step: Step) -> Mixture:
        size, dtype = self.num_particles, working_dtype(step.model)
        zeros = state_like(step.model, step.u), jnp.zeros((len(self.linear),) * 2, dtype)
        values, spreads = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), zeros)
        return Mixture(values, jnp.full(size, -math.log(size), dtype), spreads, self.linear)

    def zero_sums(self, functional: AdditiveFunctional, belief: Any) -> LaggedSums:
        return LaggedSums.of(super().zero_sums(functional, belief), functional, belief)

    def add_up(self, step: Step, carried: LaggedSums, functional: AdditiveFunctional) -> Sums:
        parents = step.previous or self._nothing_before(step)
        return add_with_lag(step, parents, carried, functional, self.memory)

    def paths(self, history: History, count: int) -> tuple[PyTree, BackwardCounts]:
        return draw_paths(history, count), BackwardCounts.none()

    def marginals(self, history: History) -> tuple[Belief, BackwardCounts]:
        paths, counts = self.paths(history, self.num_particles)
        even = jnp.full_like(history.beliefs.log_weights, -math.log(self.num_particles))
        return Particles(paths, even), counts
