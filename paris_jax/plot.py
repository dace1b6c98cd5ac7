"""Plots of runs. They need matplotlib, which the extra `plot` installs.

Each function draws on `ax`, or on a new figure without one, and returns the axes.
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from jaxtyping import ArrayLike

from paris_jax._data.conversion import as_numbers
from paris_jax._fitting.profile import Profile
from paris_jax._fitting.result import Fit
from paris_jax._fitting.uncertainty import rounded_at
from paris_jax._inference.filtering import FilterResult
from paris_jax._inference.prediction import Prediction
from paris_jax._inference.states import SmoothedStates
from paris_jax._modelling.entries import entries_of
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves
from paris_jax._numerics.arguments import check_choice, check_count, normal_reach

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["band", "boxplots", "profile", "residuals", "search", "trace"]

_MOST_LAGS = 20


class _HasHistory(Protocol):
    """A `Result`, or the histories of several, joined end to end."""

    @property
    def history(self) -> StateSpaceModel: ...

    @property
    def history_steps(self) -> ArrayLike: ...


def trace(
    result: _HasHistory,
    field: str,
    *,
    ax: "Axes | None" = None,
    truth: float | None = None,
    label: str | None = None,
    level: float | None = 0.95,
    **style: Any,
) -> "Axes":
    """The course of one field: a line for each run, and for each entry if it is an array.

    A dotted line marks where the stream changed, if it did.

    Args:
        result: That of an estimator, or any object with `.history` and `.history_steps`.
        field: The field's name.
        ax: Where to draw. None makes a new figure.
        truth: A value to mark with a line.
        label: For the legend.
        level: Of the final confidence interval, which a band shows for one run with standard
            errors. It is Gaussian, and may leave the field's range. None leaves it out.
        style: Keywords of matplotlib's `plot`.

    Example:
        >>> ax = pj.plot.trace(pj.online_em(model).run(key, ys), "a", truth=0.8)
    """
    ax = _axes(ax)
    steps, values = _course(result, field)
    first, *others = np.moveaxis(values, 1, -1).reshape(-1, len(steps))
    style = {"linewidth": 1, **style}
    (line,) = ax.plot(steps, first, label=label, **style)
    for course in others:
        ax.plot(steps, course, **{"color": line.get_color(), **style})
    changes = np.unique(getattr(result, "changed_at", -1))
    for step in changes[changes >= 0]:
        ax.axvline(step, color="C3", linestyle=":", linewidth=1)
    errors = getattr(result, "standard_errors", None)
    if errors is not None and level is not None and len(values) == 1:
        centres, widths = (np.ravel(_fields(a)[field]) for a in (result.averaged, errors))  # type: ignore[attr-defined]
        for centre, width in zip(centres, normal_reach(level) * widths, strict=True):
            if np.isfinite(width):
                ends, color = (centre - width, centre + width), line.get_color()
                ax.fill_between(steps[[0, -1]], *ends, color=color, alpha=0.2, linewidth=0)
    return _finish(ax, field, truth)


def boxplots(
    results: _HasHistory | Mapping[str, _HasHistory],
    field: str,
    *,
    ax: "Axes | None" = None,
    truth: float | None = None,
    num_boxes: int = 10,
) -> "Axes":
    """The spread of a scalar field over replicated runs, at evenly spaced steps.

    The other arguments are those of `trace`.

    Args:
        results: From `jax.vmap` or `replicate`. A dict of them is drawn side by side.
        num_boxes: The number of steps at which to draw a box.

    Example:
        >>> ax = pj.plot.boxplots(pj.replicate(pj.online_em(model).run, key, ys, 4), "a")
    """
    check_count("num_boxes", num_boxes)
    named = results if isinstance(results, Mapping) else {"": results}
    if not named:
        raise ValueError("`results` is empty. Pass what pj.replicate returned, or a dict of those.")
    ax = _axes(ax)
    for number, (name, result) in enumerate(named.items()):
        steps, values = _course(result, field)
        if len(values) < 2 or values.shape[2] > 1:
            raise ValueError(
                f"`results` must hold several runs of a scalar field, but {field} has "
                f"{len(values)} run(s) of size {values.shape[2]}. Use pj.replicate, or `trace`."
            )
        shown = np.unique((np.arange(1, num_boxes + 1) * len(steps) - 1) // num_boxes)
        spacing = np.diff(steps[shown]).min() if len(shown) > 1 else steps[-1]
        width = 0.7 * spacing / len(named)
        color = f"C{number}"
        ax.boxplot(
            values[:, shown, 0],
            positions=steps[shown] + (number - (len(named) - 1) / 2) * width,
            widths=0.85 * width,
            manage_ticks=False,
            patch_artist=True,
            boxprops={"facecolor": color, "alpha": 0.6},
            medianprops={"color": "black"},
            flierprops={"marker": ".", "markeredgecolor": color},
            label=name,
        )
    if isinstance(results, Mapping):
        ax.legend()
    return _finish(ax, field, truth)


def band(
    states: FilterResult | SmoothedStates | Prediction | ArrayLike,
    *,
    ax: "Axes | None" = None,
    data: Any = None,
    times: Any = None,
    level: float = 0.9,
    label: str | None = None,
) -> "Axes":
    """A scalar state and its band, over the data. The other arguments are those of `trace`.

    Args:
        states: A result of `filter`, `smooth_states` or `predict`, for the mean and a Gaussian
            band, which may leave the range of a count. Or an array `(num_paths, T)` from
            `sample_paths` or `forecast`, for the median and quantiles.
        data: A series to draw as points.
        times: The positions on the horizontal axis, such as dates.
        level: The probability inside the band.

    Example:
        >>> ax = pj.plot.band(pj.filter(key, model, ys), data=ys)
    """
    deviates = normal_reach(level) * np.array([-1, 0, 1])
    quantiles = [(1 - level) / 2, 0.5, (1 + level) / 2]
    if isinstance(states, FilterResult | SmoothedStates | Prediction):
        if not hasattr(states.mean, "shape"):
            raise ValueError("`states` is of a pytree. Select one scalar with `function`.")
        curves = np.asarray(states.mean) + np.multiply.outer(deviates, np.sqrt(states.variance))
    else:
        curves = np.quantile(np.asarray(states), quantiles, axis=0)
    if curves.ndim != 2:
        raise ValueError("`states` is not of one scalar state. Select one, as in paths[..., 0].")
    low, centre, high = curves
    times = np.arange(len(centre)) if times is None else times
    ax = _axes(ax)
    if data is not None:
        ax.plot(times, as_numbers("data", data, float), ".", color="0.6", markersize=2, zorder=0)
    (line,) = ax.plot(times, centre, linewidth=1, label=label)
    ax.fill_between(times, low, high, color=line.get_color(), alpha=0.3, linewidth=0)
    return ax


def residuals(
    prediction: Prediction | ArrayLike, *, ax: "Axes | None" = None, kind: str = "time"
) -> "Axes":
    """Residuals, beside what a right model gives. The other arguments are those of `trace`.

    Args:
        prediction: A result of `predict`, or one coordinate of its residuals.
        kind: "time", "quantiles" for a normal quantile plot, or "correlation" for their
            autocorrelation and that of their squares.

    Example:
        >>> ax = pj.plot.residuals(pj.predict(key, model, ys), kind="quantiles")
    """
    check_choice("kind", kind, ("time", "quantiles", "correlation"))
    given = prediction.residuals if isinstance(prediction, Prediction) else prediction
    if np.ndim(given) != 1 or isinstance(given, tuple):
        raise ValueError(
            "`prediction` is not of one scalar series. Select one, as in .residuals[:, 0]."
        )
    values, ax = np.asarray(given, float), _axes(ax)
    seen, limit = values[~np.isnan(values)], normal_reach(0.95)
    if kind == "quantiles":
        normal = [NormalDist().inv_cdf((k + 0.5) / len(seen)) for k in range(len(seen))]
        ax.plot(normal, np.sort(seen), ".", markersize=3)
        ax.axline((0, 0), slope=1, color="black", linestyle="--", linewidth=1)
        ax.set(xlabel="normal quantile", ylabel="residual")
        return ax
    if kind == "time":
        ax.plot(values, ".", markersize=3)
        ax.set(xlabel="index", ylabel="residual")
    else:
        lags, limit = np.arange(1, min(_MOST_LAGS, len(values) - 1) + 1), limit / len(seen) ** 0.5
        for name, series in (("residuals", values), ("squares", values**2)):
            z = np.nan_to_num(series - np.nanmean(series))
            ax.plot(lags, [z[lag:] @ z[:-lag] / (z @ z) for lag in lags], "o", label=name)
        ax.set(xlabel="lag", ylabel="autocorrelation")
        ax.legend()
    ax.axhspan(-limit, limit, color="0.9", zorder=0)
    return ax


def profile(curve: Profile, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """A profile likelihood, and its interval. The other arguments are those of `trace`.

    Args:
        curve: A result of `Fit.profile`.
        level: Of the interval.

    Example:
        >>> ax = pj.plot.profile(pj.fit(key, model, ys, progress=False).profile("a"))
    """
    if not isinstance(curve, Profile):
        raise TypeError(f"`curve` is {type(curve).__name__}. Pass a fit's .profile(name).")
    ax, cut = _axes(ax), curve.maximum - normal_reach(level) ** 2 / 2
    errors = np.nan_to_num(curve.errors, posinf=0)
    ax.errorbar(curve.values, curve.log_likelihoods, errors, fmt="o-", linewidth=1, markersize=3)
    ax.axhline(cut, color="black", linestyle="--", linewidth=1)
    for end in filter(np.isfinite, curve.interval(level)):
        ax.axvline(end, color="0.6", linewidth=1)
    ax.set(xlabel=curve.name, ylabel="profile log-likelihood")
    return ax


def search(fit: Fit, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The way that a fit took: a colour for each start, and a line for each chain.

    Starts that end apart have found different maxima, or need more passes. The other arguments are
    those of `trace`.

    Args:
        fit: A result of `pj.fit`.
        name: That of an entry, as in its table. None draws the log-likelihood, which in iterated
            filtering is that of the perturbed filter.

    Example:
        >>> starts = [model, pj.models.LinearGaussian(0.1, 5, 5)]
        >>> ax = pj.plot.search(pj.fit(key, starts, ys, progress=False), "a")
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"`fit` is {type(fit).__name__}. Pass a result of pj.fit.")
    if name is not None:
        check_choice("name", name, fit.names)
    ax = _axes(ax)
    for number, each in enumerate(fit.starts or [fit]):
        coordinates, visits = each.internals.coordinates, each.internals.visits
        for chain in {visit.chain for visit in visits}:
            sweeps, _, points, values = zip(*(a for a in visits if a.chain == chain), strict=True)
            if name is not None:
                models = (rounded_at(coordinates, point, each.model) for point in points)
                values = tuple(entries_of(model)[fit.names.index(name)] for model in models)
            ax.plot(sweeps, values, ".-", color=f"C{number}", linewidth=1, markersize=2)
    ax.set(xlabel="sweeps", ylabel=name or "log-likelihood")
    return ax


def _fields(model: StateSpaceModel) -> dict[str, Any]:
    return {leaf.name: leaf.value for leaf in describe_leaves(model) if leaf.is_parameter}


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("paris_jax.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _course(result: _HasHistory, field: str) -> tuple[np.ndarray, np.ndarray]:
    """The recorded steps, and the field's values shaped (runs, steps, entries)."""
    fields = _fields(result.history)
    check_choice("field", field, fields)
    steps = np.atleast_2d(result.history_steps)
    if steps.size == 0:
        raise ValueError(
            "`result` has an empty history. Give its run new data, or lower `record_every`."
        )
    steps = steps.reshape(-1, steps.shape[-1])
    return steps[0], np.asarray(fields[field]).reshape(*steps.shape, -1)


def _finish(ax: "Axes", field: str, truth: float | None) -> "Axes":
    if truth is not None:
        ax.axhline(truth, color="black", linestyle="--", linewidth=1)
    ax.set(xlabel="observations", ylabel=field)
    return ax
