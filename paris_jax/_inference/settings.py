"""From a call's arguments to those of a sweep at fixed parameters."""

from typing import Any

from jaxtyping import PRNGKeyArray

from paris_jax._data.frames import Labels
from paris_jax._data.reading import Reader
from paris_jax._data.series import Series
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.probe import prepare_model
from paris_jax._numerics.keys import check_key
from paris_jax._smoothing.paris import PaRIS
from paris_jax._smoothing.smoother import Smoother
from paris_jax._structured.default import Default
from paris_jax._sweeping.engine import Engine

_OPTIONS = "num_particles", "resampling", "ess_threshold", "proposal", "backward"


def chosen_smoother(smoother: Smoother | None, function: Any, *values: Any) -> Smoother:
    """The one that is given; `PaRIS`, if any of these values of `_OPTIONS` is; or the default."""
    given = {name: a for name, a in zip(_OPTIONS, values, strict=False) if a is not None}
    if smoother is None:
        return PaRIS(**given) if given else Default(function)
    for name in given:
        raise ValueError(
            f"`{name}` and `smoother` are both given. Leave `{name}` out, and set it on the "
            "smoother if that has particles."
        )
    return smoother


def prepare_sweep(
    smoother: Smoother, key: PRNGKeyArray, model: Any, ys: Any, inputs: Any
) -> tuple[Engine, PRNGKeyArray, StateSpaceModel, Series, Labels]:
    check_key(key)
    model = prepare_model(model)
    engine, reader = Engine.build(model, smoother, None), Reader(model)
    return engine, key, model, reader.one(ys, inputs), reader.labels
