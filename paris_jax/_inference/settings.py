"""From a call's arguments to those of a sweep at fixed parameters."""

from typing import Any

from jaxtyping import PRNGKeyArray

from paris_jax._core.keys import check_key
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import prepare_model
from paris_jax._smoothing.paris import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.reading import read_series
from paris_jax._sweeping.series import Series

_OPTIONS = "num_particles", "resampling", "ess_threshold", "proposal", "backward"


def chosen_smoother(smoother: Smoother | None, *values: Any) -> Smoother:
    """The one that is given, or else `PaRIS` with these values of `_OPTIONS`."""
    given = PaRIS(**(options := dict(zip(_OPTIONS, values, strict=False))))
    if smoother is None:
        return given
    for name in options:
        if getattr(given, name) != getattr(PaRIS(), name):
            raise ValueError(
                f"`{name}` and `smoother` are both given. Leave `{name}` out, and set it on the "
                "smoother if that has particles."
            )
    return smoother


def prepare_sweep(
    smoother: Smoother, key: PRNGKeyArray, model: Any, ys: Any, inputs: Any
) -> tuple[Engine, PRNGKeyArray, StateSpaceModel, Series]:
    check_key(key)
    model = prepare_model(model)
    return Engine.build(model, smoother, None), key, model, read_series(model, ys, inputs)
