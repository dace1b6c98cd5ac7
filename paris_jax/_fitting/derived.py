"""A function of a fitted model, with its uncertainty.

Near the maximum, the log-likelihood is -|z|² / 2 in standardised coordinates z. The standard error
of f is |∇f|, by the delta method. Its interval runs from the least to the greatest f on the ball
|z| ≤ 1.96, so that of a monotone function is that function of the interval, and that of a ratio is
Fieller's (1954).
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from paris_jax._fitting.outcome import Axes
from paris_jax._fitting.problem import in_float64, model_at
from paris_jax._fitting.uncertainty import FLAT_SHARE, bent, powers_at
from paris_jax._modelling.entries import entries_of, with_entries
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics.arguments import normal_reach, warn
from paris_jax._numerics.debugging import with_usual_settings

Values = Float[np.ndarray, "... entries"]

# In standard errors: the half-width of a difference.
_WIDTH = 1e-3
# Turns toward the extreme on the sphere, and the points on the way there that look for a pole.
_NUM_TURNS, _NUM_STOPS = 6, 24
# Points that are evaluated together. Eager JAX compiles for each shape, so there is only one.
_BATCH = 64


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What `Fit.estimate` returns. Both attributes are shaped like what the function returns.

    Attributes:
        standard_error: It is infinite if the function needs an entry that the data leave
            undetermined, or that is on the edge of its range.

    Example:
        >>> result = pj.fit(key, model, ys, progress=False)
        >>> half_life = result.estimate(lambda model: jnp.log(0.5) / jnp.log(model.a))
        >>> low, high = half_life.interval(0.95)
    """

    value: PyTree
    standard_error: PyTree
    _ends: Callable[[float], tuple[PyTree, PyTree]] = dataclasses.field(repr=False, compare=False)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The low and the high end. One is infinite if the function has a pole within reach."""
        return self._ends(normal_reach(level))


class _Derived:
    layout: Any

    def __init__(self, fit: Any, function: Callable[[StateSpaceModel], PyTree]):
        def with_arrays(model: StateSpaceModel) -> PyTree:
            """It may return a pandas Series."""
            return jax.tree.map(
                lambda a: a.to_numpy() if hasattr(a, "iloc") else a, function(model)
            )

        self.fit, self.function = fit, with_arrays
        self.coordinates, self.near = fit.internals.coordinates, fit.internals.near
        self.powers = powers_at(self.coordinates, self.near, fit.model)
        with jax.enable_x64(True):
            self.frame = in_float64(fit.model)
            self.leaves, self.layout = jax.tree.flatten(with_arrays(self.frame))
        if not self.leaves or any(np.asarray(a).dtype.kind != "f" for a in self.leaves):
            raise TypeError(
                f"`function` returned {self.layout.unflatten(self.leaves)!r}. Return real numbers "
                "that vary smoothly with the model's fields."
            )
        self.value = self.at(self.near.point[None])[0]
        if not np.isfinite(self.value).all():
            warn("`function` is not finite at the estimate. Check it for the log or root of zero.")
        self.gradient = self.slopes(self.near.point[None], self.near.axes)[0]
        self.is_known = self._is_known()

    def shaped(self, entries: Values) -> PyTree:
        parts = np.split(entries, np.cumsum([np.size(a) for a in self.leaves])[:-1])
        pairs = zip(parts, self.leaves, strict=True)
        return self.layout.unflatten([a.reshape(np.shape(like))[()] for a, like in pairs])

    def at(self, points: Float[np.ndarray, "n D"]) -> Values:
        def one(point: Any) -> Any:
            return ravel_pytree(self.function(model_at(self.coordinates, point, self.frame)))[0]

        points = self.near.point + bent(points - self.near.point, self.powers)
        batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, points.shape[1]))
        with jax.enable_x64(True), np.errstate(all="ignore"):
            try:
                return np.concatenate([jax.vmap(one)(batch) for batch in batches])[: len(points)]
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):  # it is written in NumPy
                return np.array([one(point) for point in points])

    def slopes(
        self, points: Float[np.ndarray, "n D"], axes: Axes
    ) -> Float[np.ndarray, "n K entries"]:
        if not axes.size:
            return np.zeros((len(points), 0, len(self.value)))
        around = points[:, None, None] + _WIDTH * np.array([axes.T, -axes.T])
        values = self.at(around.reshape(-1, len(axes))).reshape(*around.shape[:-1], -1)
        with np.errstate(invalid="ignore"):
            return (values[:, 0] - values[:, 1]) / (2 * _WIDTH)

    @with_usual_settings
    def ends(self, reach: float) -> tuple[PyTree, PyTree]:
        return self.shaped(self._end(-reach)), self.shaped(self._end(reach))

    def _end(self, reach: float) -> Values:
        """For each entry, the extreme is where its gradient points straight out of the sphere."""
        centre, axes, each = self.near.point, self.near.axes, np.arange(len(self.value))
        direction, best, way = _unit(self.gradient.T), self.value, np.sign(reach)
        for _ in range(_NUM_TURNS):
            stops = centre + np.multiply.outer(
                np.linspace(0, reach, _NUM_STOPS), direction @ axes.T
            )
            values = self.at(stops.reshape(-1, len(centre))).reshape(*stops.shape[:2], -1)
            path = way * values[:, each, each]
            best = way * np.fmax(way * best, _highest(path))
            slopes = self.slopes(stops[-1], axes)[each, :, each]
            direction = _unit(direction + _unit(np.nan_to_num(slopes, posinf=0, neginf=0)))
        return np.where(self.is_known, best, way * np.inf)

    def _is_known(self) -> np.ndarray:
        """A product of two entries may be well determined, though neither of them is."""
        entries = entries_of(self.frame)
        along_flat = np.linalg.norm(self.slopes(self.near.point[None], self.near.flat)[0], axis=0)
        is_known = along_flat <= FLAT_SHARE * np.linalg.norm(self.gradient, axis=0)
        for name in self.fit.edge:
            nudged = entries + _WIDTH * (np.array(self.fit.names) == name)
            with jax.enable_x64(True):
                here, there = (
                    self.function(with_entries(self.frame, a)) for a in (entries, nudged)
                )
                is_known &= np.equal(ravel_pytree(here)[0], ravel_pytree(there)[0])
        return is_known & (not self.fit.internals.outcome.interruption)


def estimate_of(fit: Any, function: Callable[[StateSpaceModel], PyTree]) -> Estimate:
    if not callable(function):
        raise TypeError(f"`function` is {function!r}. Pass one of the model, as lambda m: m.a**2.")
    derived = _Derived(fit, function)
    errors = np.where(derived.is_known, np.linalg.norm(derived.gradient, axis=0), np.inf)
    return Estimate(derived.shaped(derived.value), derived.shaped(errors), derived.ends)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.finfo(float).tiny)


def _highest(path: Float[np.ndarray, "stops entries"]) -> Values:
    """Infinite if it climbs ever faster and then drops below its start, as across a pole."""
    with np.errstate(invalid="ignore"):
        rises = np.diff(path, axis=0)
        fell = ~(path[2:] >= path[0] - np.abs(rises[:1]))
        has_pole = np.any(fell & (rises[:-1] > 2 * np.abs(rises[:1])), axis=0)
        has_pole |= np.any(fell[:2] & (rises[0] > 0) & (rises[1:3] < -2 * rises[0]), axis=0)
    return np.where(has_pole, np.inf, np.fmax.reduce(path, axis=0))
