"""Confidence intervals that stay inside the range of each entry."""

from typing import Any

import numpy as np

from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.entries import Entries, entries_of, joined, parameters_of
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.table import entry_names

# Between these standard errors of a logarithm, it gives way to the parameter's own scale.
NEAR_AN_EDGE = 1 / 3, 1.0


def nearness(values: Entries, errors: Entries, low: Entries, high: Entries) -> Entries:
    """To an end of the range: 0 from three standard errors away, and 1 within one."""
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(errors / np.minimum(values - low, high - values))
    return np.interp(shares, NEAR_AN_EDGE, (0, 1))


def intervals(
    values: Entries, errors: Entries, reach: float, low: Entries, high: Entries
) -> tuple[Entries, ...]:
    """Wald's, on the log or logit scale of an entry that has such ends, or near one on its own."""
    above, below, width = values - low, high - values, reach * errors
    share, ends = nearness(values, errors, low, high), []
    for way in (-1, 1):
        plain = np.clip(values + way * width, low, high)
        with np.errstate(all="ignore"):
            stretch = np.exp(way * width * (1 / above + 1 / below))
            on_log_scale = np.select(
                [np.isinf(below), np.isinf(above)],
                [low + above * stretch, high - below / stretch],
                low + (high - low) / (1 + below / above / stretch),
            )
            mixed = on_log_scale + share * (plain - on_log_scale)
        ends.append(np.where(np.isfinite(mixed) & (share < 1) & (width > 0), mixed, plain))
    return tuple(ends)


def ranges_of(coordinates: Coordinates, model: StateSpaceModel) -> list[Entries]:
    """The low and the high end of each entry's range."""
    ends = [coordinates.constraint_of(a).ends(a.value.shape) for a in parameters_of(model)]
    return [joined(list(side)) for side in zip(*ends, strict=True)]


def frame_of_estimates(model: StateSpaceModel, errors: Entries, low: Entries, high: Entries) -> Any:
    import pandas

    columns = {"estimate": entries_of(model), "std_error": errors, "low": low, "high": high}
    return pandas.DataFrame(columns, entry_names(model))
