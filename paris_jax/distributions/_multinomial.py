"""Laws that share a whole number among categories."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, Shaped

from paris_jax._analysis.derivatives import without_derivative
from paris_jax._numerics import trees
from paris_jax.distributions._counts import NO_PATHWISE_DERIVATIVE, Counts, Poisson, is_count
from paris_jax.distributions._finite import Binomial
from paris_jax.distributions._protocol import (
    A_TIME,
    BuiltIn,
    Marginals,
    as_floats,
    check_shape,
    not_negative,
)
from paris_jax.distributions._samplers import draw_binomial
from paris_jax.distributions._special import log_poisson_peak, ratio

_NOT_NEGATIVE = "Declare its parameters with pj.positive(), or clip it with jnp.maximum."
# Its exponential adds nothing to a sum of probabilities, yet float32 holds it.
_LEAST_LOG_PROBABILITY = -60.0


class Multinomial(BuiltIn):
    """The counts of independent trials in each of K categories.

    Args:
        total: The number of trials. The draws are integers if it is one, and else floats.
        probs: The K probabilities, along the last axis. They are scaled to sum to 1.

    Example:
        >>> int(pj.distributions.Multinomial(10, jnp.array([0.2, 0.5, 0.3])).sample(key).sum())
        10
    """

    total: Shaped[Array, "..."]
    probs: Float[Array, "... K"]
    log_uncounted: Float[Array, "..."] | None  # of the probability of falling in no category

    def __init__(self, total: ArrayLike, probs: ArrayLike):
        self.total, weights = _read("total", total, "probs", probs)
        if not trees.is_traced(weights) and not np.all(np.asarray(weights).any(-1)):
            raise ValueError("`probs` are all 0. Give some category a positive probability.")
        self.probs, self.log_uncounted = weights / jnp.sum(weights, -1, keepdims=True), None

    def sample(self, key: PRNGKeyArray) -> Counts:
        """Each count is binomial, among the trials that the earlier ones left."""
        total, probs, rest = jax.lax.stop_gradient((self.total, self.probs, self.log_uncounted))
        shares = [*jnp.moveaxis(probs, -1, 0), *([] if rest is None else [jnp.exp(rest)])]
        tails = [jnp.zeros_like(shares[0])]
        for share in reversed(shares[1:]):
            tails.insert(0, tails[0] + share)

        def take(left: Array, given: tuple) -> tuple[Array, Array]:
            key, own, later = given
            p = jnp.where(own + later > 0, jnp.minimum(own, later) / (own + later), 0)
            base, rest = trees.cast(draw_binomial(key, left.astype(p.dtype), p), left.dtype)
            count = jnp.where(own > later, left - base - rest, base + rest)
            return left - count, count

        steps = jax.random.split(key, len(shares)), jnp.stack(shares), jnp.stack(tails)
        left, counts = jax.lax.scan(take, total, jax.tree.map(lambda a: a[:-1], steps))
        counts = jnp.moveaxis(jnp.concat([counts, left[None]])[: probs.shape[-1]], 0, -1)
        is_valid = self._is_valid()[..., None]
        if trees.is_float(total):
            counts = jnp.where(is_valid, counts, jnp.nan)
            return without_derivative(counts, self, NO_PATHWISE_DERIVATIVE)
        # Two marks would cancel in a sum. So one category gets it, and a marked total none.
        is_first = (np.arange(probs.shape[-1]) == 0) & trees.is_finite(total)[..., None]
        return jnp.where(is_valid, counts, jnp.where(is_first, trees.NO_INTEGER, 0))

    def log_prob(self, x: ArrayLike) -> Float[Array, ""]:
        """That of independent Poisson counts, given their sum. Missing ones are merged."""
        x, total = as_floats(x), as_floats(self.total)[..., None]
        check_shape(self, x, self.probs.shape)
        seen, unseen = jnp.where(jnp.isnan(x), 0, x), jnp.where(jnp.isnan(x), self.probs, 0)
        other, correction = jnp.sum(unseen, -1), jnp.zeros((), x.dtype)
        counts = jnp.concat([seen, total - jnp.sum(seen, -1, keepdims=True)], axis=-1)
        if self.log_uncounted is not None:  # a probability that would underflow is raised first
            raised = jnp.maximum(self.log_uncounted, _LEAST_LOG_PROBABILITY)
            lift = jnp.where(other == 0, raised - self.log_uncounted, 0)
            other, correction = other + jnp.exp(raised), jnp.sum(counts[..., -1] * lift)
        means = total * jnp.concat([self.probs - unseen, other[..., None]], axis=-1)
        of_total = jnp.where(total > 0, log_poisson_peak(jnp.maximum(total, 1)), 0)
        found = Poisson(means).complete_log_prob(counts) - jnp.sum(of_total) - correction
        return jnp.where(jnp.all(self._is_valid()), found, jnp.nan)

    def max_log_prob(self) -> Float[Array, ""]:
        """No draw is likelier than any one of its counts."""
        peaks = jax.vmap(lambda p: Binomial(self.total, p).max_log_prob(), -1)(self.probs)
        return jnp.min(peaks)

    def complete_log_prob(self, x: Array) -> Float[Array, ""]:
        return self.log_prob(x)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return self._each().is_unresolved(x)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        return self._each().marginals(y, key)

    def _each(self) -> Binomial:
        return Binomial(self.total[..., None], self.probs)

    def _is_valid(self) -> Bool[Array, "..."]:
        return is_count(as_floats(self.total)) & jnp.all(self.probs >= 0, -1)


class EulerMultinomial(Multinomial):
    """Those who leave a compartment by each of K routes in a short time (He and others 2010).

    Each leaves with the probability 1 - exp(-dt Σ rates), and by a route in proportion to its rate.

    Args:
        size: The number in the compartment. The draws are integers if it is one, and else floats.
        rates: The K rates for one individual, along the last axis.
        dt: The length of the step.

    Example:
        >>> exits = pj.distributions.EulerMultinomial(1000, jnp.array([2.0, 0.02]), dt=0.1)
        >>> recoveries, deaths = exits.sample(key)
    """

    def __init__(self, size: ArrayLike, rates: ArrayLike, dt: ArrayLike):
        self.total, rates = _read("size", size, "rates", rates)
        hazards = rates * not_negative("dt", dt, A_TIME)[..., None]
        overall = jnp.sum(hazards, -1, keepdims=True)
        leaving = ratio(-jnp.expm1(-overall), jnp.where(overall == 0, 1, overall))
        self.probs = hazards * jnp.where(overall == 0, 1, leaving)
        self.log_uncounted = -overall[..., 0]


def _read(name: str, total: ArrayLike, other: str, weights: ArrayLike) -> tuple[Array, Array]:
    """Both, with the same leading axes."""
    # An array may be a state at which the package only tries the model.
    if not isinstance(total, jax.Array) and np.any(np.abs(np.round(total)) != total):
        raise ValueError(f"`{name}` is {total}. Give a whole number, 0 or more, as jnp.round does.")
    if isinstance(weights, list | tuple):
        weights = jnp.asarray(weights) if trees.is_traced(weights) else np.asarray(weights)
    total, weights = jnp.asarray(total), not_negative(other, weights, _NOT_NEGATIVE)
    total = total if trees.is_float(total) else total.astype(jnp.result_type(total, jnp.int32))
    if not weights.ndim:
        raise ValueError(f"`{other}` is one number. Give one for each category, as in [{other}].")
    shape = jnp.broadcast_shapes(total.shape, weights.shape[:-1])
    return jnp.broadcast_to(total, shape), jnp.broadcast_to(weights, (*shape, weights.shape[-1]))
