"""Laws of whole numbers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from paris_jax._core import trees
from paris_jax._core.derivatives import without_derivative
from paris_jax._core.keys import portable_key
from paris_jax.distributions._coordinatewise import Coordinatewise
from paris_jax.distributions._protocol import Marginals, as_floats, rounding_hides
from paris_jax.distributions._special import NEAR_ZERO, log1p_shortfall, log_poisson_peak, ratio

# JAX's sampler takes log factorials in float32, which bends its law at higher rates. From here on,
# an expansion of the quantile is closer.
_EXPANDED_RATE = 1000.0
# Twenty standard deviations below the largest int32.
_HIGHEST_INTEGER_RATE = 2.0**31 - 2.0**20

TOO_MANY = (
    "A count with a `rate` above 2.1e9 does not fit in an int32. Use Poisson(rate, dtype=float)."
)
NO_PATHWISE_DERIVATIVE = (
    "A draw from a discrete law has no derivative in the law's parameters. Differentiate "
    "pj.log_likelihood, or apply jax.lax.stop_gradient to the draws."
)


class Poisson(Coordinatewise):
    """Counts with mean `rate`. They are drawn as int32, or with `dtype=float` at any rate."""

    rate: Float[Array, "..."] = eqx.field(converter=as_floats)
    dtype: DTypeLike = eqx.field(static=True, default=int, kw_only=True)

    def __check_init__(self) -> None:
        if self.dtype not in (int, float):
            raise ValueError(f"`dtype` is {self.dtype!r}. Pass int or float.")

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."] | Float[Array, "..."]:
        rate = jax.lax.stop_gradient(self.rate)
        base, rest = _draw_count(key, rate)
        if self.dtype is float:
            counts = jnp.where(rate >= 0, base + rest, jnp.nan)
            return without_derivative(counts, self.rate, NO_PATHWISE_DERIVATIVE)
        if not trees.is_traced(self.rate) and np.any(np.asarray(self.rate) > _HIGHEST_INTEGER_RATE):
            raise ValueError(TOO_MANY)
        counts = base.astype(jnp.int32) + rest.astype(jnp.int32)
        return jnp.where((rate >= 0) & (rate <= _HIGHEST_INTEGER_RATE), counts, trees.NO_INTEGER)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return rounding_hides(jnp.sqrt(self.rate), self.rate, x)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        below, above = _tails(y, self.rate)[0], _tails(y + 1, self.rate)[1]
        return Marginals(self.rate, self.rate, below, jnp.exp(self._log_probs(y)), above)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        """The peak at a rate of x, less the deviance from it (Loader 2000)."""
        x = x.astype(jnp.result_type(x, self.rate))
        counted = (x > 0) & (x < jnp.inf) & (x == jnp.floor(x))
        possible = counted & (self.rate != 0) & (self.rate != jnp.inf)
        k = jnp.where(counted, x, 1)
        log_mass = log_poisson_peak(k) - _deviance(k, jnp.where(possible, self.rate, 1))
        log_mass = jnp.where(x == 0, -self.rate, jnp.where(possible, log_mass, -jnp.inf))
        return jnp.where(self.rate >= 0, log_mass, jnp.nan)

    def _mode(self) -> Array:
        return jnp.floor(self.rate)

    def _filler(self) -> ArrayLike:
        return 0  # the same for all particles, which then share one factorial


@jax.custom_jvp
def _deviance(k: Float[Array, "..."], rate: Float[Array, "..."]) -> Float[Array, "..."]:
    """k log(k / rate) + rate - k."""
    excess = (rate - k) / k
    near = jnp.abs(excess) < NEAR_ZERO
    # A quotient that would underflow is scaled up first.
    lift = jnp.where(rate < 1, k, 1)
    log_quotient = jnp.log(rate / (k / lift)) - jnp.where(rate < 1, jnp.log(k), 0)
    series = (rate - k) * excess * log1p_shortfall(excess)
    return jnp.where(near, series, rate - k - k * log_quotient)


_deviance.defjvps(
    lambda dk, value, k, rate: dk * (jnp.log(k) - jnp.log(rate)),
    lambda d_rate, value, k, rate: d_rate * ratio(rate - k, rate),
)


def _tails(k: Float[Array, "..."], rate: Float[Array, "..."]) -> tuple[Array, Array]:
    """The probabilities of a count below k, and of one at least k."""
    whole = jnp.where(k > 0, k, 1)
    small = jnp.minimum(whole, _EXPANDED_RATE)
    # Wilson and Hilferty's cube root, where the incomplete gamma function loses its digits.
    z = 3 * jnp.sqrt(whole) * (jnp.expm1(jnp.log1p((rate - whole) / whole) / 3) + 1 / (9 * whole))
    below = jnp.where(k > small, special.ndtr(-z), special.gammaincc(small, rate))
    rest = jnp.where(k > small, special.ndtr(z), special.gammainc(small, rate))
    return jnp.where(k > 0, below, 0), jnp.where(k > 0, rest, 1)


def _draw_count(key: PRNGKeyArray, rate: Float[Array, "..."]) -> tuple[Array, Array]:
    """Two whole numbers that add up to the count. Apart, they keep its last digits."""
    large = rate > _EXPANDED_RATE
    small = jax.random.poisson(portable_key(key), jnp.where(large, 0, rate), rate.shape, jnp.int32)
    # Cornish and Fisher's expansion, as in Giles (2016).
    z, root, base = jax.random.normal(key, rate.shape, rate.dtype), jnp.sqrt(rate), jnp.floor(rate)
    offset = root * z + (2 + z**2) / 6 - z * (2 + z**2) / (72 * root)
    return jnp.where(large, base, 0), jnp.where(large, jnp.floor(rate - base + offset), small)


class Categorical(Coordinatewise):
    """An integer from 0 to K - 1, given `probs` or `logits` along the last axis."""

    logits: Float[Array, "... K"]

    def __init__(self, probs: ArrayLike | None = None, *, logits: ArrayLike | None = None):
        if logits is None and probs is not None:
            probs = as_floats(probs)
            # The inner `where` keeps the gradient finite at a probability of zero.
            logits = jnp.where(probs == 0, -jnp.inf, jnp.log(jnp.where(probs == 0, 1, probs)))
        elif logits is None or probs is not None:
            raise TypeError("Give Categorical exactly one of `probs` and `logits`.")
        self.logits = jax.nn.log_softmax(as_floats(logits))

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        return jax.random.categorical(key, self.logits).astype(jnp.int32)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return jnp.array(False)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        masses, values, y = jnp.exp(self.logits), jnp.arange(self.logits.shape[-1]), y[..., None]
        mean = jnp.sum(masses * values, -1)
        terms = (values - mean[..., None]) ** 2, values < y, values == y, values > y
        variance, below, at, above = (jnp.sum(masses * term, -1) for term in terms)
        return Marginals(mean, variance, below, at, above)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        chosen = x[..., None] == jnp.arange(self.logits.shape[-1])
        return jnp.max(jnp.where(chosen, self.logits, -jnp.inf), axis=-1)

    def _mode(self) -> Array:
        return jnp.argmax(self.logits, axis=-1)
