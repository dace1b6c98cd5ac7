"""A series as the sum of a trend, cycles, an autoregression and a regression (Harvey 1989)."""

import abc
import itertools
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from paris_jax import StateSpaceModel, bounded, positive, real
from paris_jax.distributions import MultivariateNormal, Normal, linear_start

from ._matrices import apply

Scalar = Float[Array, ""]
Vector = Float[Array, " d"]


def _unless_none(value: Any) -> Any:
    return None if value is None else jnp.asarray(value) * 1.0


class Part(eqx.Module):
    """A linear Gaussian state, of which `loadings @ x` enters the signal."""

    @property
    @abc.abstractmethod
    def loadings(self) -> Float[np.ndarray, " d"]: ...

    @property
    def frequencies(self) -> list[float]:
        """Of the entries that never die out, in turns a step."""
        return []

    @abc.abstractmethod
    def moves(self) -> tuple[ArrayLike, Vector]:
        """The transition matrix, and the variance of each entry's noise."""


class Trend(Part):
    """A level that follows a random walk, and may have a slope that does too::

        level' ~ N(level + slope, variance)    slope' ~ N(slope, slope_variance)

    Args:
        slope: Whether it has one.
        variance: Of the level's steps.
        slope_variance: Of the slope's steps.

    Example:
        >>> walk = pj.models.Structural({"level": pj.models.Trend()})
    """

    variance: Scalar = positive()
    slope_variance: Scalar | None = positive(converter=_unless_none)

    def __init__(self, slope: bool = False, *, variance: Any = 0.1, slope_variance: Any = 0.001):
        if not isinstance(slope, bool | np.bool_):
            raise TypeError(f"`slope` is {slope!r}. Pass True or False, and variances by name.")
        self.variance, self.slope_variance = variance, slope_variance if slope else None

    @property
    def loadings(self) -> Float[np.ndarray, " d"]:
        return np.eye(1 if self.slope_variance is None else 2)[0]

    @property
    def frequencies(self) -> list[float]:
        """A slope stands apart from all cycles."""
        return [0.0, -1.0][: len(self.loadings)]

    def moves(self) -> tuple[ArrayLike, Vector]:
        size = len(self.loadings)
        return np.tri(size).T, jnp.array([self.variance, self.slope_variance][:size])


class Seasonal(Part):
    """A cycle whose shape may drift: a sum of harmonics, each a pair of numbers that rotates.

    Args:
        period: In steps. It need not be a whole number.
        harmonics: How many. None takes all, up to half the period. A long cycle needs few.
        variance: Of the noise on each number.

    Example:
        >>> daily = pj.models.Seasonal(48, harmonics=3)
    """

    period: float = eqx.field(static=True)
    harmonics: int = eqx.field(static=True)
    variance: Scalar = positive()

    def __init__(self, period: float, harmonics: int | None = None, *, variance: Any = 0.001):
        if not (isinstance(period, numbers.Real) and 2 <= period < math.inf):
            raise ValueError(f"`period` is {period!r}. Give the steps in one cycle, at least 2.")
        most = int(period // 2)
        self.harmonics = most if harmonics is None else _count("harmonics", harmonics, most)
        self.period, self.variance = float(period), variance

    @property
    def loadings(self) -> Float[np.ndarray, " d"]:
        """A harmonic that only changes sign needs no second number."""
        return np.resize([1.0, 0.0], 2 * self.harmonics - (2 * self.harmonics == self.period))

    @property
    def frequencies(self) -> list[float]:
        return [round((k // 2 + 1) / self.period, 12) for k in range(len(self.loadings))]

    def moves(self) -> tuple[ArrayLike, Vector]:
        angles, size = (
            2 * np.pi / self.period * np.arange(1, self.harmonics + 1),
            len(self.loadings),
        )
        turns = np.kron(np.diag(np.cos(angles)), np.eye(2))
        turns += np.kron(np.diag(np.sin(angles)), [[0, 1], [-1, 0]])
        return turns[:size, :size], jnp.full(size, self.variance)


class Autoregression(Part):
    """A stationary autoregression. Its parameters are partial autocorrelations, which keep it so.

    Args:
        order: The number of lags.
        partials: One for each lag, between -1 and 1. The default is 0.5, and then zeros.
        variance: Of its innovations.

    Example:
        >>> pj.models.Autoregression(2, partials=[0.5, 0.5]).coefficients.tolist()
        [0.25, 0.5]
    """

    partials: Float[Array, " order"] = bounded(-1, 1)
    variance: Scalar = positive()

    def __init__(self, order: int, *, partials: Any = None, variance: Any = 1.0):
        self.partials = _vector("partials", partials, 0.5 * np.eye(_count("order", order))[0])
        self.variance = variance

    @property
    def coefficients(self) -> Float[Array, " order"]:
        """Of the lags, the latest first, by the recursion of Durbin and Levinson."""
        found = self.partials[:0]
        for partial in self.partials:
            found = jnp.append(found - partial * found[::-1], partial)
        return found

    @property
    def loadings(self) -> Float[np.ndarray, " d"]:
        return np.eye(len(self.partials))[0]

    def moves(self) -> tuple[ArrayLike, Vector]:
        lags = jnp.eye(len(self.partials), dtype=self.partials.dtype)
        return jnp.vstack([self.coefficients, lags[:-1]]), self.variance * lags[0]


class Regression(eqx.Module):
    """The inputs times their coefficients.

    Args:
        num_inputs: The columns of `inputs`.
        coefficients: One for each. The default is zeros.

    Example:
        >>> weather = pj.models.Regression(3)
    """

    coefficients: Float[Array, " num_inputs"] = real()

    def __init__(self, num_inputs: int, *, coefficients: Any = None):
        zeros = np.zeros(_count("num_inputs", num_inputs))
        self.coefficients = _vector("coefficients", coefficients, zeros)

    def __call__(self, u: Any) -> Scalar:
        if getattr(u, "size", None) != len(self.coefficients):
            raise ValueError(
                f"The Regression has {len(self.coefficients)} coefficients, but the run has "
                f"{getattr(u, 'size', 'no')} columns of `inputs`. Give `inputs` a column for each."
            )
        return jnp.sum(self.coefficients * u.ravel())


class Structural(StateSpaceModel):
    """The sum of some parts, and noise::

        y ~ N(signal(x, u), noise)

    Trends and cycles start diffuse, and autoregressions stationary. The state is one vector, which
    `components` takes apart. For another law of the data, override `emission`.

    Args:
        parts: A dict of `Trend`, `Seasonal`, `Autoregression` and at most one `Regression`.
        noise: The variance of the noise. A subclass whose emission does not read it gets None.

    Example:
        >>> parts = {"level": pj.models.Trend(), "week": pj.models.Seasonal(7)}
        >>> class Counts(pj.models.Structural):
        ...     def emission(self, x, u):
        ...         return pj.distributions.Poisson(jnp.exp(self.signal(x, u)))
        >>> xs, counts = pj.simulate(key, Counts(parts), 50)
    """

    parts: dict[str, Any] = eqx.field(converter=lambda parts: _checked(parts))
    noise: Any = positive(default=1.0, converter=_unless_none)

    def __post_init__(self) -> None:
        _checked(self.parts)
        if type(self).emission is not Structural.emission:
            noise, self.noise = self.noise, None
            self.noise = noise if self._fails_to_emit() else None

    def components(self, x: Vector) -> dict[str, Scalar]:
        """What each part but the regression adds to the signal. Pass it as a `function`."""
        return {name: jnp.sum(x[at][a.loadings > 0]) for name, a, at in self._places()}

    def signal(self, x: Vector, u: PyTree) -> Scalar:
        """The sum of all the parts."""
        regressions = (part(u) for part in self.parts.values() if isinstance(part, Regression))
        return jnp.asarray(sum(self.components(x).values()) + sum(regressions))

    def initial(self, u: PyTree) -> Any:
        moves, noise = self._moves()
        loadings = np.concatenate([part.loadings for _, part, _ in self._places()])
        reading = jnp.full((1, 1), 1 if self.noise is None else self.noise)
        is_own = self._is_own()
        law: Any = linear_start(moves * (is_own[:, None] & is_own), noise, loadings[None], reading)
        is_stationary = all(isinstance(part, Autoregression) for _, part, _ in self._places())
        return MultivariateNormal(law.loc, law.covariance) if is_stationary else law

    def transition(self, x: Vector, u: PyTree) -> MultivariateNormal:
        moves, noise = self._moves()
        return MultivariateNormal(apply(moves, x), noise)

    def emission(self, x: Vector, u: PyTree) -> Any:
        return Normal(self.signal(x, u), jnp.sqrt(self.noise))

    def _moves(self) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        matrices, variances = zip(*(part.moves() for _, part, _ in self._places()), strict=True)
        noise = jnp.diag(jnp.concatenate(variances))
        return block_diag(*(jnp.asarray(a, noise.dtype) for a in matrices)), noise

    def _places(self) -> Iterator[tuple[str, Part, slice]]:
        """In the order of the names, which is the one that JAX keeps."""
        parts = [(name, a) for name, a in sorted(self.parts.items()) if isinstance(a, Part)]
        ends = itertools.accumulate((len(part.loadings) for _, part in parts), initial=0)
        for (name, part), (first, end) in zip(parts, itertools.pairwise(ends), strict=True):
            yield name, part, slice(first, end)

    def _is_own(self) -> Bool[np.ndarray, " d"]:
        """False for a harmonic that a shorter cycle has too. It starts near zero, not diffuse, as
        no data could tell the two apart."""
        flags: list[bool] = []
        places = list(self._places())
        for name, part, _ in places:
            rank = getattr(part, "period", 0), name
            others = [a for key, a, _ in places if (getattr(a, "period", 0), key) < rank]
            taken = {frequency for other in others for frequency in other.frequencies}
            flags += [a not in taken for a in part.frequencies] or [True] * len(part.loadings)
        return np.array(flags)

    def _fails_to_emit(self) -> bool:
        size = sum(len(part.loadings) for _, part, _ in self._places())
        inputs = (a.coefficients for a in self.parts.values() if isinstance(a, Regression))
        try:
            jax.eval_shape(lambda: self.emission(jnp.zeros(size), next(inputs, None)) and None)
        except Exception:  # the user's code may raise anything at a noise of None
            return True
        return False


def _checked(parts: Any) -> dict[str, Any]:
    kinds = Part | Regression
    if not (isinstance(parts, Mapping) and all(isinstance(a, kinds) for a in parts.values())):
        raise TypeError(
            f"`parts` is {parts!r}. Pass a dict of pj.models.Trend(), Seasonal(period), "
            "Autoregression(order) and Regression(num_inputs)."
        )
    regressions = sum(isinstance(part, Regression) for part in parts.values())
    if regressions > 1:
        raise ValueError("`parts` has several of Regression. Give one, with all the inputs.")
    if regressions == len(parts):
        raise ValueError("`parts` has none with a state. Add a Trend, Seasonal or Autoregression.")
    return dict(parts)


def _count(name: str, value: Any, most: float = math.inf) -> int:
    if isinstance(value, bool) or not (isinstance(value, int | np.integer) and 1 <= value <= most):
        limit = "" if most == math.inf else f" and at most {most}, which is half the period"
        raise ValueError(f"`{name}` is {value!r}. Give a whole number of at least 1{limit}.")
    return int(value)


def _vector(name: str, given: Any, default: np.ndarray) -> Any:
    if given is not None and np.shape(given) != default.shape:
        raise ValueError(f"`{name}` has shape {np.shape(given)}. Give {len(default)} numbers.")
    return default if given is None else given
