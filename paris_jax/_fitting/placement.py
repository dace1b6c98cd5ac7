"""Which device a fit runs on."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from paris_jax._data.reading import Data
from paris_jax._lowering.settings import is_for_a_cpu
from paris_jax._numerics import trees

# However little it computes, a step on a GPU takes some tens of launches, of some microseconds
# each. In that time a CPU moves about so many particles.
_SMALL = 10_000


def device_for(data: Data, model: PyTree, num_particles: int, given: PyTree) -> Any:
    """The host's CPU for one small series, unless the caller has chosen. `given` is all arguments.

    None stands for JAX's default.
    """
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    has_chosen = (
        jax.default_device.value is not None
        or not jax.sharding.get_abstract_mesh().empty
        or (platforms and "cpu" not in platforms)
        or any(isinstance(a, jax.Array) and a.committed for a in jax.tree.leaves(given))
    )
    size = max(num_particles, trees.num_elements(eqx.filter(model, eqx.is_array)))
    if is_for_a_cpu() or has_chosen or len(data.each) > 1 or size > _SMALL:
        return jax.default_device.value
    return jax.local_devices(backend="cpu")[0]
