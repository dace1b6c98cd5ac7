"""The functions through which the package uses any law: ours, a user's or another library's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from paris_jax._numerics import trees
from paris_jax._numerics.keys import portable_key
from paris_jax.distributions._protocol import (
    LEAST_SPACINGS,
    BuiltIn,
    ByMoments,
    Diffuse,
    GaussianForm,
    Marginals,
    is_law,
)
from paris_jax.distributions._support import is_in_support

# For each particle. With 500 of them, a mean is then good to 1.6% of a standard deviation.
_FOREIGN_DRAWS = 8


def draw(law: Any, key: PRNGKeyArray) -> PyTree:
    return law.sample(key if _is_ours(law) else portable_key(key))


def parts_of(law: Any) -> list[Any]:
    """The laws inside a `Joint`, at any depth, or else the law itself."""
    if not (isinstance(law, BuiltIn) and hasattr(law, "parts")):
        return [law]
    return [inner for part in jax.tree.leaves(law.parts, is_law) for inner in parts_of(part)]


def has_log_prob(law: Any) -> bool:
    return all(hasattr(part, "log_prob") for part in parts_of(law))


def peak_log_prob(law: Any) -> Float[Array, ""] | None:
    return law.max_log_prob() if hasattr(law, "max_log_prob") else None


def state_log_prob(law: Any, x: PyTree) -> Float[Array, ""]:
    return law.complete_log_prob(x) if _is_ours(law) else _supported_log_prob(law, x)


def observed_log_prob(law: Any, y: PyTree) -> Float[Array, ""]:
    """The log density of an observation, which is held in floats so that it can be NaN."""
    if isinstance(law, BuiltIn):
        return law.log_prob(y)
    if not hasattr(law, "log_prob"):
        raise ValueError(
            "The `emission` of the model has no log_prob, so nothing can weigh a state by the "
            "data. Simulate inside `transition`, and let `emission` return a law around that."
        )
    given = _in_own_types(law, y)
    # An integer law must not be shown a fraction or a NaN rounded into its support.
    intact = trees.everywhere(lambda new, old: (new == old) | jnp.isnan(new), given, y)
    absent = trees.everywhere(jnp.isnan, y)
    return jnp.where(absent, 0, jnp.where(intact, _supported_log_prob(law, given), -jnp.inf))


def masked_log_prob(law: Any, y: PyTree) -> Float[Array, ""]:
    """The same, with finite derivatives even if the law makes NaN of a missing observation."""
    missing = trees.everywhere(jnp.isnan, y)
    shown = jax.tree.map(lambda leaf: jnp.where(missing, 1, leaf), y)
    return jnp.where(missing, 0, observed_log_prob(law, shown))


def is_unresolved(law: Any, x: PyTree) -> Bool[Array, ""]:
    """Whether rounding near `x` is large beside the law's noise.

    A foreign law shows it by a density that bends between neighbouring floats.
    """
    if isinstance(law, BuiltIn):
        return law.is_unresolved(x)
    if not hasattr(law, "log_prob"):
        return jnp.array(False)
    own = _in_own_types(law, x)
    gaps = jax.tree.map(_gap, own, x)

    def at(shift: Callable[[Array, Array], Array]) -> Array:
        return law.log_prob(jax.tree.map(shift, own, gaps))

    centre = law.log_prob(own)
    bend = jnp.abs((at(jnp.add) - centre) + (at(jnp.subtract) - centre))
    # Far in a tail, the density's own rounding is no sign of trouble.
    allowed = LEAST_SPACINGS**-2 + 16 * jnp.finfo(bend.dtype).eps * jnp.abs(centre)
    return jnp.isfinite(bend) & (bend > allowed)


def marginals(law: Any, y: PyTree, key: PRNGKeyArray) -> PyTree:
    """A `Marginals` for each array of `y`. Those of a foreign law are estimated from draws."""
    if _is_ours(law):
        return law.marginals(y, key)

    def estimate(value: Array, draws: Array) -> Marginals:
        draws = draws.astype(value.dtype)
        tests = draws < value, draws == value, draws > value
        below, at, above = (jnp.mean(test, 0, value.dtype) for test in tests)
        return Marginals(draws.mean(0), draws.var(0), below, at, above, 1 / len(draws))

    keys = jax.random.split(portable_key(key), _FOREIGN_DRAWS)
    return _with_censoring(law, jax.tree.map(estimate, y, jax.vmap(law.sample)(keys)))


def _with_censoring(law: Any, found: Any) -> PyTree:
    """NumPyro's censored laws draw uncensored values. A reading stands for all beyond it."""
    while type(law).__name__ in ("Independent", "ExpandedDistribution"):
        law = law.base_dist
    sides = {"LeftCensoredDistribution": "below", "RightCensoredDistribution": "above"}
    if (
        side := next((sides[a.__name__] for a in type(law).__mro__ if a.__name__ in sides), None)
    ) is None:
        return found
    beyond = jnp.where(law.censored, getattr(found, side), 0)
    return found._replace(at=found.at + beyond, **{side: getattr(found, side) - beyond})


def gaussian_form(law: Any) -> GaussianForm | None:
    """None unless the law is known to be Gaussian: one of ours, or of NumPyro's."""
    if _is_ours(law) or isinstance(law, ByMoments):
        return law.gaussian_form()
    if not type(law).__module__.startswith("numpyro."):
        return None
    if type(law).__name__ == "MultivariateNormal":
        return GaussianForm(jnp.broadcast_to(law.loc, law.shape()), law.covariance_matrix)
    base = law
    while type(base).__name__ in ("Independent", "ExpandedDistribution"):
        base = base.base_dist
    if type(base).__name__ != "Normal":
        return None
    return GaussianForm.independent(jnp.broadcast_to(base.loc, law.shape()), base.scale)


def diffuse_part(law: Any) -> Diffuse | None:
    """None unless it is a `linear_start`, or a `Joint` with one."""
    return getattr(law, "diffuse", None) if _is_ours(law) else None


def log_masses(law: Any, size: int) -> PyTree | None:
    """As `BuiltIn.log_masses`. A foreign law of one integer may `enumerate_support()`."""
    if _is_ours(law):
        return law.log_masses(size)
    drawn = jax.eval_shape(lambda: draw(law, jax.random.key(0)))
    if getattr(drawn, "shape", None) != () or not jnp.issubdtype(drawn.dtype, jnp.integer):
        return None
    try:
        size = len(law.enumerate_support())
    except (AttributeError, NotImplementedError, TypeError):
        return None
    return jax.vmap(lambda x: state_log_prob(law, x))(jnp.arange(size, dtype=drawn.dtype))


def _is_ours(law: Any) -> bool:
    """False for a user's subclass too, whose methods may differ."""
    return isinstance(law, BuiltIn) and type(law).__module__.startswith("paris_jax.")


def _in_own_types(law: Any, y: PyTree) -> PyTree:
    def convert(leaf: Array, own: jax.ShapeDtypeStruct) -> Array:
        return leaf if jnp.issubdtype(own.dtype, jnp.floating) else leaf.astype(own.dtype)

    return jax.tree.map(convert, y, jax.eval_shape(lambda: draw(law, jax.random.key(0))))


def _gap(value: Array, held_as: Array) -> Array:
    """About the distance to the next float, or 1 for a count whose factorial is badly rounded."""
    if value.dtype == bool:
        return jnp.zeros((), jnp.int32)
    gap = jnp.finfo(jnp.result_type(held_as, float)).eps * jnp.abs(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        return gap
    return jnp.where(gap > LEAST_SPACINGS**-2 / 2, jnp.ceil(gap), 0).astype(value.dtype)


def _supported_log_prob(law: Any, x: PyTree) -> Float[Array, ""]:
    log_density, inside = law.log_prob(x), is_in_support(law, x)
    return log_density if inside is True else jnp.where(inside, log_density, -jnp.inf)
