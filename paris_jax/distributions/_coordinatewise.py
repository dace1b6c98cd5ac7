"""Distributions whose coordinates are independent."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from paris_jax._core.keys import portable_key
from paris_jax.distributions._protocol import (
    LOG_ROOT_TWO_PI,
    BuiltIn,
    as_floats,
    check_shape,
)


class _Coordinatewise(BuiltIn):
    @abc.abstractmethod
    def _log_probs(self, x: Array) -> Float[Array, "..."]: ...

    @abc.abstractmethod
    def _mode(self) -> Array: ...

    def log_prob(self, x: ArrayLike) -> Float[Array, ""]:
        mode = jax.lax.stop_gradient(self._mode())
        check_shape(self, x, mode.shape)
        missing = jnp.isnan(x)
        # Filling the gaps first keeps NaN out of the gradient too.
        return jnp.sum(jnp.where(missing, 0, self._log_probs(jnp.where(missing, mode, x))))

    def max_log_prob(self) -> Float[Array, ""]:
        return self.complete_log_prob(self._mode())

    def complete_log_prob(self, x: Array) -> Float[Array, ""]:
        return jnp.sum(self._log_probs(x))


class Normal(_Coordinatewise):
    """Gaussian with mean `loc` and standard deviation `scale`."""

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, loc: ArrayLike, scale: ArrayLike):
        self.loc, self.scale = as_floats(loc), as_floats(scale)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        dtype = jnp.result_type(self.loc, self.scale)
        return self.loc + self.scale * jax.random.normal(key, self._mode().shape, dtype)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        return -0.5 * ((x - self.loc) / self.scale) ** 2 - (jnp.log(self.scale) + LOG_ROOT_TWO_PI)

    def _mode(self) -> Array:
        return jnp.broadcast_arrays(self.loc, self.scale)[0]


class StudentT(_Coordinatewise):
    """`loc + scale * t`, where t has `df` degrees of freedom."""

    df: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0):
        self.df, self.loc, self.scale = as_floats(df), as_floats(loc), as_floats(scale)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        dtype = jnp.result_type(self.df, self.loc, self.scale)
        noise = jax.random.t(portable_key(key), self.df, self._mode().shape, dtype)
        return self.loc + self.scale * noise

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        return stats.t.logpdf((x - self.loc) / self.scale, self.df) - jnp.log(self.scale)

    def _mode(self) -> Array:
        return jnp.broadcast_arrays(self.loc, self.scale, self.df)[0]


class Poisson(_Coordinatewise):
    """Counts with mean `rate`."""

    rate: Float[Array, "..."] = eqx.field(converter=as_floats)

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        return jax.random.poisson(portable_key(key), self.rate, self.rate.shape, jnp.int32)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        return stats.poisson.logpmf(x, self.rate)

    def _mode(self) -> Array:
        return jnp.floor(self.rate)


class Categorical(_Coordinatewise):
    """An integer from 0 to K - 1, given `probs` or `logits` along the last axis."""

    logits: Float[Array, "... K"]

    def __init__(self, probs: ArrayLike | None = None, *, logits: ArrayLike | None = None):
        if logits is None and probs is not None:
            probs = as_floats(probs)
            # The inner `where` keeps the gradient finite at a probability of zero.
            logits = jnp.where(probs == 0, -jnp.inf, jnp.log(jnp.where(probs == 0, 1, probs)))
        elif logits is None or probs is not None:
            raise TypeError("Give Categorical exactly one of `probs` and `logits`.")
        logits = as_floats(logits)
        self.logits = logits - special.logsumexp(logits, axis=-1, keepdims=True)

    def sample(self, key: PRNGKeyArray) -> Int[Array, "..."]:
        return jax.random.categorical(key, self.logits).astype(jnp.int32)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        chosen = x[..., None] == jnp.arange(self.logits.shape[-1])
        return jnp.max(jnp.where(chosen, self.logits, -jnp.inf), axis=-1)

    def _mode(self) -> Array:
        return jnp.argmax(self.logits, axis=-1)
