"""Laws of real numbers."""

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from paris_jax._numerics.keys import portable_key
from paris_jax.distributions._coordinatewise import Coordinatewise
from paris_jax.distributions._protocol import (
    LOG_ROOT_TWO_PI,
    GaussianForm,
    Marginals,
    as_floats,
    normal_marginals,
    rounding_hides,
    symmetric_marginals,
)
from paris_jax.distributions._special import NEAR_ZERO, log1p_shortfall, log_gamma_half_step, ratio

# With more degrees of freedom, Student's law is the normal one in any precision.
NORMAL_DF = 1e18
# From here on, normal tails are closer than the incomplete beta function in float32.
_NORMAL_TAILS = 1000.0
# Past it, a square may overflow, and adding 1 changes nothing.
_FAR_TAIL = 1e15


class Normal(Coordinatewise):
    """A Gaussian number, or an array of independent ones.

    Args:
        loc: The mean.
        scale: The standard deviation.

    Example:
        >>> print(f"{pj.distributions.Normal(0, 1).log_prob(0.0):.3f}")
        -0.919
    """

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, loc: ArrayLike, scale: ArrayLike):
        self.loc, self.scale = as_floats(loc), as_floats(scale)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        dtype = jnp.result_type(self.loc, self.scale)
        return self.loc + self.scale * jax.random.normal(key, self._mode().shape, dtype)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return rounding_hides(self.scale, self.loc, x)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        return normal_marginals(self.loc, self.scale, y)

    def gaussian_form(self) -> GaussianForm:
        return GaussianForm.independent(self.loc, self.scale)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        z = ratio(x - self.loc, self.scale)
        return -0.5 * z**2 - (jnp.log(self.scale) + LOG_ROOT_TWO_PI)

    def _mode(self) -> Array:
        return jnp.broadcast_arrays(self.loc, self.scale)[0]

    _filler = _mode  # with no stop_gradient, so that `Exact` sees a quadratic


class StudentT(Coordinatewise):
    """A shifted and scaled Student's t.

    Args:
        df: The degrees of freedom.
        loc: The centre.
        scale: The factor by which t is multiplied.

    Example:
        >>> shock = pj.distributions.StudentT(df=4, scale=0.5).sample(key)
    """

    df: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0):
        self.df, self.loc, self.scale = as_floats(df), as_floats(loc), as_floats(scale)

    def sample(self, key: PRNGKeyArray) -> Float[Array, "..."]:
        dtype, shape = jnp.result_type(self.df, self.loc, self.scale), self._mode().shape
        half = jnp.minimum(self.df, NORMAL_DF).astype(dtype) / 2
        normal_key, gamma_key = jax.random.split(portable_key(key))
        # With few degrees of freedom, the gamma draw itself underflows.
        stretch = jnp.exp((jnp.log(half) - jax.random.loggamma(gamma_key, half, shape, dtype)) / 2)
        return self.loc + self.scale * stretch * jax.random.normal(normal_key, shape, dtype)

    def is_unresolved(self, x: Array) -> Bool[Array, ""]:
        return rounding_hides(self.scale, self.loc, x)

    def marginals(self, y: Array, key: PRNGKeyArray) -> Marginals:
        df, z = jnp.minimum(self.df, _NORMAL_TAILS), jnp.abs((y - self.loc) / self.scale)
        tail = special.betainc(df / 2, 0.5, df / (df + z**2)) / 2
        tail = jnp.where(self.df < _NORMAL_TAILS, tail, special.ndtr(-z))
        variance = jnp.where(self.df > 2, self.scale**2 / (1 - 2 / self.df), jnp.inf)
        return symmetric_marginals(self.loc, variance, y, tail)

    def _log_probs(self, x: Array) -> Float[Array, "..."]:
        df, z = jnp.minimum(self.df, NORMAL_DF), ratio(x - self.loc, self.scale)
        root = jnp.abs(z) * jax.lax.rsqrt(df)
        near, far = root**2 < NEAR_ZERO, root > _FAR_TAIL
        square = jnp.where(far, root, jnp.where(far, 0, root) ** 2)
        log_base = jnp.where(far, 2, 1) * jnp.log1p(square)
        # Near the centre, df · log1p(z² / df) is z² less a little, which alone depends on df.
        small = jnp.where(near, square, 0)
        central = jnp.where(near, z, 0) ** 2 * (1 - small * log1p_shortfall(small))
        kernel = log_base + jnp.where(near, central, df * log_base)
        return log_gamma_half_step(df / 2) - LOG_ROOT_TWO_PI - jnp.log(self.scale) - kernel / 2

    def _mode(self) -> Array:
        return jnp.broadcast_arrays(self.loc, self.scale, self.df)[0]
