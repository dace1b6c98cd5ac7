"""The law of a pytree."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from paris_jax._numerics import trees
from paris_jax._numerics.linalg import block_diagonal
from paris_jax.distributions._any_law import (
    diffuse_part,
    draw,
    gaussian_form,
    is_unresolved,
    log_masses,
    marginals,
    observed_log_prob,
    peak_log_prob,
    state_log_prob,
)
from paris_jax.distributions._protocol import BuiltIn, Diffuse, GaussianForm, is_law


class Joint(BuiltIn):
    """The law of a pytree whose parts are independent.

    Args:
        parts: Laws, in a dict or a tuple. A draw has the same structure.

    Example:
        >>> law = pj.distributions.Joint({"level": Normal(0, 1), "slope": Normal(0, 0.1)})
        >>> list(law.sample(key))
        ['level', 'slope']
    """

    parts: PyTree

    def sample(self, key: PRNGKeyArray) -> PyTree:
        parts, layout = self._flatten()
        return layout.unflatten(map(draw, parts, jax.random.split(key, len(parts))))

    def log_prob(self, x: PyTree) -> Float[Array, ""]:
        parts, layout = self._flatten()
        return jnp.asarray(sum(map(_part_log_prob, parts, layout.flatten_up_to(x))))

    def max_log_prob(self) -> Float[Array, ""] | None:
        peaks: list[Any] = [peak_log_prob(part) for part in self._flatten()[0]]
        return None if any(peak is None for peak in peaks) else jnp.asarray(sum(peaks))

    def complete_log_prob(self, x: PyTree) -> Float[Array, ""]:
        parts, layout = self._flatten()
        return jnp.asarray(sum(map(state_log_prob, parts, layout.flatten_up_to(x))))

    def marginals(self, y: PyTree, key: PRNGKeyArray) -> PyTree:
        parts, layout = self._flatten()
        keys = jax.random.split(key, len(parts))
        return layout.unflatten(map(marginals, parts, layout.flatten_up_to(y), keys))

    def is_unresolved(self, x: PyTree) -> Bool[Array, ""]:
        parts, layout = self._flatten()
        return jnp.any(jnp.array(list(map(is_unresolved, parts, layout.flatten_up_to(x)))))

    def gaussian_form(self) -> GaussianForm | None:
        parts, layout = self._flatten()
        forms: list[Any] = list(map(gaussian_form, parts))
        if any(form is None for form in forms):
            return None
        locs, covariances = zip(*forms, strict=True)
        return GaussianForm(layout.unflatten(locs), block_diagonal(*covariances))

    @property
    def diffuse(self) -> Diffuse | None:
        """If it is Gaussian, and one part is a `linear_start`. Not part of the API."""
        parts = self._flatten()[0]
        starts, forms = list(map(diffuse_part, parts)), list(map(gaussian_form, parts))
        wide = [start for start in starts if start is not None]
        if len(wide) != 1 or any(form is None for form in forms):
            return None
        blocks = [
            start[:2] if start else (0 * form.covariance, form.covariance)  # type: ignore[union-attr]
            for start, form in zip(starts, forms, strict=True)
        ]
        directions, rest = (block_diagonal(*side) for side in zip(*blocks, strict=True))
        return wide[0]._replace(directions=directions, rest=rest)

    def log_masses(self, size: int) -> PyTree | None:
        parts, layout = self._flatten()
        tables = [log_masses(part, size) for part in parts]
        return None if any(table is None for table in tables) else layout.unflatten(tables)

    def _flatten(self) -> tuple[list[Any], Any]:
        return jax.tree.flatten(self.parts, is_leaf=is_law)


def _part_log_prob(law: Any, y: PyTree) -> Float[Array, ""]:
    if isinstance(law, BuiltIn):
        return law.log_prob(y)

    def present() -> Float[Array, ""]:
        return observed_log_prob(law, y)

    # Unlike `where`, a branch keeps the NaN of a missing part out of the gradient.
    zero = jnp.zeros_like(jax.eval_shape(present))
    return jax.lax.cond(trees.everywhere(jnp.isnan, y), lambda: zero, present)
