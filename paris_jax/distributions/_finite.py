"""Laws of finitely many whole numbers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from paris_jax._numerics import trees
from paris_jax.distributions._coordinatewise import Coordinatewise
from paris_jax.distributions._counts import Counts, as_counts, check_dtype, is_count
from paris_jax.distributions._protocol import Marginals, as_floats, rounding_hides
from paris_jax.distributions._samplers import draw_binomial
from paris_jax.distributions._special import deviance, log_poisson_peak
from paris_jax.distributions._tails import beta_below


def _log(probs: Array) -> Array:
    # The inner `where` keeps the gradient finite at a probability of zero.
    return jnp.where(probs == 0, -jnp.inf, jnp.log(jnp.where(probs == 0, 1, probs)))


def _one_of(law: object, probs: ArrayLike | None, logits: ArrayLike | None) -> Array:
    given = [as_floats(value) for value in (probs, logits) if value is not None]
    if len(given) != 1:
        raise TypeError(f"Give {type(law).__name__} exactly one of `probs` and `logits`.")
    return given[0]


class Categorical(Coordinatewise):
    """An integer from 0 to K - 1.

    Args:
        probs: The K probabilities, along the last axis.
        logits: Their logarithms up to a constant, in place of `probs`.

    Example:
        >>> regime = pj.distributions.Categorical(jnp.array([0.2, 0.5, 0.3])).sample(key)
    """

    logits: Float[Array, "... K"]

    def __init__(self, probs: ArrayLike | None = None, *, logits: ArrayLike | None = None):
        given = _one_of(self, probs, logits)
        self.logits = jax.nn.log_softmax(given if probs is None else _log(given))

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

    def log_masses(self, size: int) -> Float[Array, "... K"]:
        return self.logits

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        chosen = x[..., None] == jnp.arange(self.logits.shape[-1])
        return jnp.max(jnp.where(chosen, self.logits, -jnp.inf), axis=-1)

    def _mode(self) -> Array:
        return jnp.argmax(self.logits, axis=-1)


class Binomial(Coordinatewise):
    """The number of successes in independent trials.

    The other arguments are those of `Bernoulli` and of `Poisson`.

    Args:
        total_count: The number of trials.
        probs: The probability of a success in one.

    Example:
        >>> survivors = pj.distributions.Binomial(100, 0.8).sample(key)
    """

    total_count: Float[Array, "..."]
    shares: Float[Array, "2 ..."]  # of success and of failure, each with its own digits
    log_shares: Float[Array, "2 ..."]
    largest: int | None = eqx.field(static=True)
    dtype: DTypeLike = eqx.field(static=True)

    def __init__(
        self,
        total_count: ArrayLike,
        probs: ArrayLike | None = None,
        *,
        logits: ArrayLike | None = None,
        dtype: DTypeLike = int,
    ):
        check_dtype(dtype)
        given = _one_of(self, probs, logits)
        self.total_count, given = jnp.broadcast_arrays(as_floats(total_count), given)
        if probs is None:
            both = jnp.stack([given, -given])
            self.shares, self.log_shares = jax.nn.sigmoid(both), jax.nn.log_sigmoid(both)
        else:
            self.shares = jnp.stack([given, 1 - given])
            log_rest = jnp.where(given == 1, -jnp.inf, jnp.log1p(-jnp.where(given == 1, 0, given)))
            self.log_shares = jnp.stack([_log(given), log_rest])
        is_known = not trees.is_traced(total_count)
        self.largest = int(np.max(np.asarray(total_count))) if is_known else None
        self.dtype = dtype

    def sample(self, key: PRNGKeyArray) -> Counts:
        trials, (p, q) = jax.lax.stop_gradient((self.total_count, self.shares))
        base, rest = draw_binomial(key, trials, jnp.minimum(p, q))
        base, rest = jnp.where(p > q, trials - base, base), jnp.where(p > q, -rest, rest)
        return as_counts(base, rest, jnp.where(self._is_valid(), base, -1), self.dtype, self)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        (p, q), trials = self.shares, self.total_count
        # Whole numbers are exact as far as the floats count.
        coarse = trials * jnp.finfo(p.dtype).eps > 2
        return rounding_hides(jnp.sqrt(trials * p * q) * coarse, trials * p, x)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        (p, q), n = self.shares, self.total_count

        def beyond(near: Array, far: Array, p: Array, q: Array) -> Array:
            inside = beta_below(jnp.maximum(near + 1, 1), jnp.maximum(far, 1), p, q)
            return jnp.where(far <= 0, 0, jnp.where(near >= 0, inside, 1))

        below, above = beyond(n - y, y, q, p), beyond(y, n - y, p, q)
        return Marginals(n * p, n * p * q, below, jnp.exp(self._log_probs(y)), above)

    def log_masses(self, size: int) -> Float[Array, "... K"] | None:
        if self.largest is None or self.dtype is float:
            return None
        return jax.vmap(self._log_probs, out_axes=-1)(jnp.arange(self.largest + 1))

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        """The peak at a probability of x / n, less the deviances from it (Loader 2000)."""
        (p, q), (log_p, log_q), n = self.shares, self.log_shares, self.total_count
        x = x.astype(jnp.result_type(x, p))
        mixed = is_count(x) & (x > 0) & (x < n) & (log_p > -jnp.inf) & (log_q > -jnp.inf)
        k, trials = jnp.where(mixed, x, 1), jnp.where(mixed, n, 2)
        failures = trials - k
        gap = jnp.where(p < q, trials * p - k, failures - trials * q)
        log_mass = log_poisson_peak(k) + log_poisson_peak(failures) - log_poisson_peak(trials)
        log_mass -= deviance(k, gap, jnp.where(mixed, log_p, 0) + jnp.log(trials / k))
        log_mass -= deviance(
            failures, -gap, jnp.where(mixed, log_q, 0) + jnp.log(trials / failures)
        )
        alike = n * jnp.where(n == 0, 0, jnp.where(x == 0, log_q, jnp.where(x == n, log_p, 0)))
        log_mass = jnp.where((x == 0) | (x == n), alike, jnp.where(mixed, log_mass, -jnp.inf))
        return jnp.where(self._is_valid(), log_mass, jnp.nan)

    def _mode(self) -> Array:
        return jnp.minimum(jnp.floor((self.total_count + 1) * self.shares[0]), self.total_count)

    def _is_valid(self) -> Bool[Array, "..."]:
        return is_count(self.total_count) & jnp.all(self.shares >= 0, axis=0)


class Bernoulli(Binomial):
    """1 with some probability, and otherwise 0.

    Args:
        probs: That probability.
        logits: Its log odds, in place of `probs`.

    Example:
        >>> print(f"{jnp.exp(pj.distributions.Bernoulli(logits=0.0).log_prob(1)):.2f}")
        0.50
    """

    def __init__(self, probs: ArrayLike | None = None, *, logits: ArrayLike | None = None):
        super().__init__(1, probs, logits=logits)

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        draws = jax.random.bernoulli(key, self.shares[0]).astype(jnp.int32)
        return jnp.where(self._is_valid(), draws, trees.NO_INTEGER)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        log_p, log_q = self.log_shares
        log_mass = jnp.where(x == 1, log_p, jnp.where(x == 0, log_q, -jnp.inf))
        return jnp.where(self._is_valid(), log_mass, jnp.nan)
