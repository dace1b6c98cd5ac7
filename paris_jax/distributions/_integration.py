"""Solving a stochastic differential equation: a draw of its end, or the moments of that end.

Each solver adds up the change apart from the start, so that a large state keeps its small moves.
The lengths of the steps have no derivative, as the solution does not depend on them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._analysis.derivatives import held_constant, with_safe_roots
from paris_jax._analysis.walking import depends_on
from paris_jax._numerics import trees
from paris_jax._numerics.bits import as_normal, uniforms
from paris_jax._numerics.keys import Seed
from paris_jax._numerics.linalg import CONTINUOUS_SCOPE, apply, product

Vector = Float[Array, " d"]
Field = Callable[[Vector, Float[Array, ""]], Array]

# A draw takes at least so many steps, which leaves the variance of an integral of noise 0.4% short.
# Past the most, it is NaN.
_LEAST_STEPS, _MOST_STEPS = 8, 2**17
# A long step may span whole cycles of a periodic force unseen. So where the fields read the time,
# the steps begin at this share of the duration, and double only while little changes.
_FIRST_FORCED = 1e-5
# A force may be the same at both ends of a step, so it is also tried at these shares of it.
_WITHIN = np.array([2**0.5 - 1, 3**0.5 - 1])
# The shares by which the drift and the spread may change in a step. The first leaves the variance
# of a linear equation 0.3% off, and the second a geometric one's skewness about 1%.
_DRIFT_CHANGE, _SPREAD_CHANGE = 0.2, 0.1
# The moments are solved for until doubling the steps changes them by this share.
_TOLERANCE = 1e-3
# Equal steps may all meet a periodic force in one phase, so they differ by an irrational share.
_UNEVEN = 5**0.5 - 2
# In standard deviations. A drift that steepens must not blow up at a step's rare, large noises.
_REACH = 3.0
# Euler steps are too few if twice as many move the draws by this share of their spread, which costs
# about 0.02 nats. So many paths show that.
_MOST_MISSED, _NUM_PATHS = 0.1, 16


class Equation(NamedTuple):
    """`spread` gives a vector of independent noises' scales, or a matrix."""

    start: Vector
    drift: Field
    spread: Field
    duration: Float[Array, ""]

    def euler(self, seed: Seed, steps: int) -> Vector:
        return self.start + self._euler(lambda number: self._normals(seed, number), steps)

    def euler_misses(self, steps: int) -> Bool[Array, ""]:
        """Against twice the steps, along the same Brownian paths."""

        def both(seed: Seed) -> tuple[Vector, Vector]:
            def paired(k: Array) -> Array:
                return (self._normals(seed, 2 * k) + self._normals(seed, 2 * k + 1)) / 2**0.5

            return self._euler(paired, steps), self._euler(
                lambda k: self._normals(seed, k), 2 * steps
            )

        seeds = np.random.default_rng(0).integers(2**32, size=(_NUM_PATHS, 2), dtype=np.uint32)
        coarse, fine = jax.vmap(both)(jnp.asarray(seeds))
        # A coordinate without noise is held to a share of its change.
        scales = jnp.where(
            fine.std(0) > 1e-4 * jnp.abs(fine.mean(0)), fine.std(0), jnp.abs(fine.mean(0)) / 10
        )
        return jnp.any(jnp.mean((coarse - fine) ** 2, 0) > (_MOST_MISSED * scales) ** 2) | (
            trees.all_finite(fine) & ~trees.all_finite(coarse)
        )

    def adaptive(self, seed: Seed) -> Vector:
        """Runge and Kutta's steps, through each of which the noise acts as a steady force.

        A step's length is chosen before its noise is drawn, so the equation stays Itô's.
        """
        longest = 1 / _LEAST_STEPS

        def step(carry: tuple) -> tuple:
            number, done, share, sizes, change = carry
            x, t = self.start + change, done * self.duration
            share, sizes = self._next_share(x, t, share, sizes)
            h, done = _next_step(done, jnp.minimum(share, longest), self.duration)
            scales = self.spread(x + h / 2 * self.drift(x, t), t + h / 2)
            push = _noise(scales, self._normals(seed, number)) * jnp.sqrt(h)
            change += _runge_kutta(lambda a, s: h * self.drift(x + a, t + s * h) + push, 0 * x)
            return number + 1, done, share, sizes, change

        zero = jnp.zeros_like(self.duration)
        is_forced = depends_on(
            lambda t: (self.drift(self.start, t), self.spread(self.start, t)), zero
        )
        share = zero + (_FIRST_FORCED if is_forced else longest)
        first = jnp.int32(0), zero, share, (0 * self.start,) * 2, 0 * self.start
        _, done, *_, change = jax.lax.while_loop(lambda a: _goes_on(*a[:2], a[-1]), step, first)
        return self.start + change * jnp.where(done == 1, 1, jnp.nan)

    def moments(self) -> tuple[Vector, Float[Array, "d d"]]:
        """Along the path without noise, with J the slope of the drift (Särkkä and Solin 2019):

        dm / dt = drift(m)        dP / dt = J P + P Jᵀ + spread(m) spread(m)ᵀ
        """

        def rates(moments: tuple[Array, Array], t: Array) -> tuple[Array, Array]:
            x, covariance = self.start + moments[0], moments[1]
            drift, slope = jax.linearize(with_safe_roots(lambda x: self.drift(x, t)), x)
            moved, scales = jax.vmap(slope)(covariance), self.spread(x, t)
            noise = product(scales, scales.T) if scales.ndim == 2 else jnp.diag(scales**2)
            return drift, moved + moved.T + noise

        def solved(steps: Array) -> tuple[Array, Array]:
            def time_at(k: Array) -> Array:
                share = k.astype(dtype := self.duration.dtype) / steps.astype(dtype)
                return self.duration * share * (1 + _UNEVEN * (1 - share))

            def step(k: Array, moments: PyTree) -> PyTree:
                h = time_at(k + 1) - time_at(k)

                def scaled(at: PyTree, s: Array) -> PyTree:
                    return jax.tree.map(lambda a: h * a, rates(at, time_at(k) + s * h))

                return jax.tree.map(jnp.add, moments, _runge_kutta(scaled, moments))

            return jax.lax.fori_loop(0 * steps, steps, step, zeros)

        def doubled(carry: tuple) -> tuple:
            steps, coarse, _ = carry
            return (
                2 * steps,
                (fine := solved(2 * steps)),
                self._agree(*held_constant((coarse, fine))),
            )

        zeros = 0 * self.start, jnp.diag(0 * self.start)
        first = jnp.int32(1), jax.tree.map(lambda a: a + jnp.nan, zeros), jnp.array(False)
        can_start = trees.all_finite(
            held_constant((rates(zeros, 0 * self.duration), self.duration))
        )
        _, (change, covariance), agree = jax.lax.while_loop(
            lambda a: can_start & ~a[2] & (a[0] < _MOST_STEPS), doubled, first
        )
        return self.start + change * jnp.where(agree, 1, jnp.nan), covariance

    def _agree(self, coarse: tuple[Array, Array], fine: tuple[Array, Array]) -> Bool[Array, ""]:
        """The finer is then some fifteen times nearer the truth than the two are to each other."""
        scales, eps = jnp.sqrt(jnp.abs(jnp.diag(fine[1]))), jnp.finfo(self.start.dtype).eps
        size, rounding = jnp.abs(fine[0]), 64 * eps * (jnp.abs(self.start) + jnp.abs(fine[0]))
        allowed = jnp.where(scales > 0, jnp.minimum(10 * scales, scales + size), size / 100)
        means = jnp.abs(fine[0] - coarse[0]) <= _TOLERANCE * allowed + jax.lax.stop_gradient(
            rounding
        )
        covariances = jnp.abs(fine[1] - coarse[1]) <= 10 * _TOLERANCE * jnp.outer(scales, scales)
        return means.all() & covariances.all() & trees.all_finite(fine)

    def _euler(self, normals: Callable[[Array], Array], steps: int) -> Vector:
        dt = self.duration / steps

        def step(change: Vector, number: Array) -> tuple[Vector, None]:
            at = self.start + change, number.astype(dt.dtype) * dt
            noise = _noise(self.spread(*at), normals(number))
            return change + self.drift(*at) * dt + noise * jnp.sqrt(dt), None

        return jax.lax.scan(step, jnp.zeros_like(self.start), jnp.arange(steps))[0]

    def _normals(self, seed: Seed, number: Array) -> Array:
        shape = jax.eval_shape(self.spread, self.start, self.duration).shape[-1:]
        return as_normal(uniforms(seed, shape, self.start.dtype, number))

    def _next_share(self, x: Vector, t: Array, share: Array, sizes: tuple) -> tuple[Array, tuple]:
        """Of the duration, from how the two fields would change over a step of the last length.

        A change is held against the `sizes` of recent moves, as the present one may pass through 0.
        """
        h, drift, scales = share * self.duration, self.drift(x, t), self.spread(x, t)
        noise = _lengths(scales) * jnp.sqrt(h)
        ahead, aside = x + h * drift, noise * np.resize([1, -1, -1, 1], len(x)).astype(x.dtype)
        points = jnp.stack([ahead, ahead + _REACH * aside, ahead - _REACH * aside])
        drifts = jax.vmap(self.drift, (0, None))(points, t + h)
        later = jax.vmap(self.drift, (None, 0))(x, t + h * _WITHIN.astype(x.dtype))
        changes = (
            h * (jnp.vstack([drifts[0] + (drifts[1:] - drifts[0]) / _REACH, later]) - drift),
            _lengths(self.spread(ahead + aside, t + h) - scales) * jnp.sqrt(h),
        )
        return _controlled(x, share, changes, (jnp.abs(h * drift) + noise, noise), sizes)


@jax.named_scope(CONTINUOUS_SCOPE)
def _controlled(*given: PyTree) -> tuple[Array, tuple]:
    x, share, changes, moves, sizes = held_constant(given)
    sizes = jax.tree.map(lambda new, old: jnp.maximum(new, 0.8 * old), moves, sizes)
    rounding = 64 * jnp.finfo(x.dtype).eps * jnp.abs(x)
    # Where nothing has moved yet, any change is a whole one.
    of_drift, of_spread = (
        jnp.nan_to_num(jnp.abs(a) / (b + rounding), posinf=1).max()
        for a, b in zip(changes, sizes, strict=True)
    )
    excess = jnp.maximum(of_drift / _DRIFT_CHANGE, (of_spread / _SPREAD_CHANGE) ** 2)
    return jnp.minimum(share / jnp.clip(excess, 0.5, 1e6), 1 / _LEAST_STEPS), sizes


@jax.named_scope(CONTINUOUS_SCOPE)
def _next_step(done: Array, share: Array, duration: Array) -> tuple[Array, Array]:
    """Its length, and the share of the duration that is then done."""
    later = jnp.minimum(done + jnp.maximum(share, jnp.finfo(done.dtype).eps * done), 1)
    return (later - done) * duration, later


@jax.named_scope(CONTINUOUS_SCOPE)
def _goes_on(number: Array, done: Array, change: Vector) -> Bool[Array, ""]:
    return (done < 1) & (number < _MOST_STEPS) & trees.all_finite(change)


def _runge_kutta(rates: Callable[[PyTree, Array], PyTree], at: PyTree) -> PyTree:
    """The classical method's change over a time of 1, as a loop, which compiles `rates` once."""

    def stage(carry: tuple, weights: Any) -> tuple[tuple, None]:
        (last, total), (reach, weight) = carry, weights
        new = rates(jax.tree.map(lambda a, b: a + reach * b, at, last), reach)
        return (new, jax.tree.map(lambda a, b: a + weight * b, total, new)), None

    table = np.array(
        [[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]], jax.tree.leaves(at)[0].dtype
    )
    return jax.lax.scan(stage, (trees.zeros_like(at),) * 2, table)[0][1]


def _noise(scales: Array, normals: Array) -> Vector:
    return apply(scales, normals) if scales.ndim == 2 else scales * normals


def _lengths(scales: Array) -> Vector:
    return jnp.linalg.norm(scales, axis=1) if scales.ndim == 2 else jnp.abs(scales)
