"""The models on which quasi-random particles win, and so are the default."""

from typing import Any

from jaxtyping import PyTree

from paris_jax._filtering.ordering import MOST_ORDERED
from paris_jax._filtering.quasi_random import num_uniforms
from paris_jax._modelling.densities import lacks_density
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax.distributions._any_law import parts_of
from paris_jax.distributions._quantiles import NoQuantiles


def suits_quasi_random(model: StateSpaceModel, u: PyTree) -> bool:
    is_small = trees.num_elements((state_like(model, u),)) <= MOST_ORDERED
    return is_small and not lacks_density(model, u, scored=True) and has_known_quantiles(model, u)


def has_known_quantiles(model: StateSpaceModel, u: PyTree) -> bool:
    """A user's own `icdf` is not checked against the law, so it is used only on request."""
    x = state_like(model, u)

    def known_law() -> Any:
        for part in parts_of(law := model.transition(x, u)):
            if not type(part).__module__.startswith(("paris_jax.", "numpyro.")):
                raise NoQuantiles(part)
        return law

    try:
        num_uniforms(known_law)
    except NoQuantiles:
        return False
    return True
