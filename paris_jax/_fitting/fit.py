"""One call from finite series to the maximum likelihood estimate."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from paris_jax._data.reading import Data, Reader
from paris_jax._fitting.choice import InTurn, chosen_method
from paris_jax._fitting.outcome import Outcome
from paris_jax._fitting.placement import device_for
from paris_jax._fitting.prior import check_start, is_traced_prior
from paris_jax._fitting.problem import FitMethod, FitProblem, Unsuitable
from paris_jax._fitting.profile import Refit
from paris_jax._fitting.progress import Progress, Stopped
from paris_jax._fitting.result import Fit
from paris_jax._fitting.robust import surroundings_of, with_smoother
from paris_jax._fitting.simulators import IteratedFiltering
from paris_jax._fitting.traced import traced_fit
from paris_jax._fitting.units import one_unit
from paris_jax._fitting.verdict import best_of, judged, unfinished
from paris_jax._modelling.constraints import Persistence
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import check_frozen, read_names, with_structural_zeros
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves
from paris_jax._modelling.prior import Prior
from paris_jax._modelling.probe import prepare_model
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_count, check_flag, warn
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.keys import check_key
from paris_jax._numerics.progress import progress_bar
from paris_jax._smoothing.smoother import Smoother, check_smoother
from paris_jax._sweeping.status import StatusWarning

Start = StateSpaceModel | Fit


class _Request(NamedTuple):
    key: PRNGKeyArray
    data: Data
    method: FitMethod
    progress: bool
    prior: Prior | None
    robust: bool
    device: Any


class _Plan(NamedTuple):
    """A checked start, the model of one of its units, and that model's coordinates."""

    start: StateSpaceModel
    unit: StateSpaceModel
    coordinates: Coordinates
    frozen: tuple[str, ...]
    per_unit: tuple[str, ...]


@with_usual_settings
def fit(
    key: PRNGKeyArray,
    model: Start | Sequence[Start],
    ys: Any,
    *,
    inputs: Any = None,
    frozen: Iterable[str] | None = (),
    per_unit: Iterable[str] = (),
    method: str | FitMethod | None = None,
    smoother: Smoother | None = None,
    num_particles: int | None = None,
    prior: Prior | None = None,
    robust: bool = False,
    max_sweeps: int | None = None,
    progress: bool = True,
) -> Fit:
    """Go from `model` to a maximum of the likelihood, and find its standard errors::

        estimate = argmax log p(ys)    covariance = (-∇² log p(ys))⁻¹

    It needs only `initial`, `transition` and `emission`. Ctrl-C returns the best point so far.
    With a deterministic `smoother` it also works inside `jit` and `vmap`, and then returns arrays.
    On a machine with a GPU, one small series is fitted on the CPU unless you have chosen a device.

    Args:
        key: A JAX random key.
        model: The start; an earlier `Fit`, to go on from; or a list of starts, of which the best
            fit is returned.
        ys: One series; or several, as a `Panel`, a list, an array or a long table.
        inputs: The inputs, or those of each series.
        frozen: What to hold at its start: fields, nested fields or entries, such as "A[1, 0]".
            An earlier `Fit` keeps its own unless this names any, and its `.model` keeps none.
        per_unit: Fields with a value for each series. They gain a leading axis in the result, and
            may have it at the start. An earlier `Fit` keeps its own.
        method: "exact", "quadrature", "laplace", "score", "iterated_filtering", an
            `IteratedFiltering` with its settings, or your own `FitMethod`. One that does not suit
            the model raises. None takes the first that does.
        smoother: One whose likelihood to maximise, as it is.
        num_particles: Use particles, unless the model is exact. The last stage has this many.
        prior: A function from the model to a log density, up to a constant. The estimate is then
            the mode. It must be smooth. An earlier `Fit` keeps its own, and its `robust`.
        robust: Take the covariance as the sandwich, which allows for a model that is wrong.
        max_sweeps: Stop after so many passes over the data from each start.
        progress: Show a progress bar.

    Example:
        >>> result = pj.fit(key, pj.models.LinearGaussian(0.1, 5, 5), ys, progress=False)
        >>> result.converged, result.method
        (True, 'exact likelihood')
    """
    check_key(key)
    is_traced = trees.is_traced((key, model, ys, inputs)) or trees.is_traced(jnp.negative(0))
    limit = math.inf if max_sweeps is None else check_count("max_sweeps", max_sweeps)
    starts = list(model) if isinstance(model, list | tuple) else [model]
    if not starts:
        raise ValueError("`model` is empty. Pass a model, or a list of starts.")
    names = read_names(() if frozen is None else frozen)
    own = read_names(per_unit or (), "per_unit")
    columns = next((a.internals.data[-1].columns for a in starts if isinstance(a, Fit)), None)

    def read(unit: StateSpaceModel) -> Data:
        return Reader(unit, columns=columns).data(ys, inputs)

    plans = [_plan(start, names, own, smoother, read) for start in starts]
    chosen = chosen_method(method, smoother, num_particles, bool(plans[0].per_unit))
    robust = check_flag("robust", robust)
    if earlier := next((a.internals for a in starts if isinstance(a, Fit)), None):
        prior, robust = earlier.prior if prior is None else prior, robust or earlier.is_robust
    if prior is not None:
        is_traced |= is_traced_prior(prior, None if plans[0].per_unit else plans[0].unit)
        prior = functools.partial(prior)  # traced anew, as what it closes over may have changed
        if not isinstance(chosen, InTurn | IteratedFiltering):
            raise ValueError("Your own `method` cannot see `prior`. Add it to what that maximises.")
    if is_traced:
        if not (smoother and smoother.deterministic) or len(plans) > 1 or plans[0].per_unit:
            raise TypeError(
                "Inside jit or vmap, pj.fit needs a deterministic `smoother`, such as pj.Exact(), "
                "one start and no `per_unit`. Or call it in a Python loop."
            )
        start, given = plans[0], (read(plans[0].unit), Progress(None, limit))
        problem = FitProblem(key, start.unit, start.coordinates, *given, prior=prior)
        return cast(Fit, traced_fit(problem, smoother, robust))
    data = copy.deepcopy(read(plans[0].unit))  # a later profile must find them as they are now
    size = num_particles or getattr(smoother or method, "num_particles", None) or 0
    device = device_for(data, plans[0].start, size, (key, [a.start for a in plans], ys, inputs))
    request = _Request(key, data, chosen, progress, prior, robust, device)

    fits = []
    for plan in plans:
        with jax.default_device(device):
            found, interrupted = _fit_from(request, plan, limit)
        fits.append(found)
        if interrupted:
            break
    result = best_of(fits) if len(fits) > 1 else fits[0]
    if interrupted and result.converged:
        message = f"It was interrupted after {len(fits)} of {len(starts)} starts."
        result = dataclasses.replace(result, converged=False, message=message)
    if not result.converged:
        warn(f"fit did not converge. {result.message}", StatusWarning)
    elif result.flat:
        warn(f"fit {result.message}", StatusWarning)
    elif not result.starts_agree:
        warn(result.message.splitlines()[-1])
    return result


def _plan(start: Any, frozen: Any, per_unit: Any, smoother: Any, read: Any) -> _Plan:
    with_axis: tuple[str, ...] | None = None
    if isinstance(start, Fit):
        frozen, with_axis = frozen or start.internals.frozen, start.internals.per_unit
        start, per_unit = start.model, tuple(dict.fromkeys(with_axis + per_unit))
    unit = one_unit(model := prepare_model(start), per_unit, read, with_axis)
    if smoother is not None:
        check_smoother(smoother, unit)
    (coordinates := _coordinates(unit, frozen)).check_interior(unit)
    return _Plan(model, unit, coordinates, frozen, per_unit)


def _coordinates(model: StateSpaceModel, frozen: Any) -> Coordinates:
    """A model that starts stationary is kept so: its likelihood jumps at ±1."""
    held = with_structural_zeros(check_frozen(model, frozen), model)
    leaves = [leaf for leaf in describe_leaves(model) if isinstance(leaf.constraint, Persistence)]
    stationary = frozenset(
        a.name
        for a in leaves
        if trees.is_traced(a.value) or np.all((np.abs(np.asarray(a.value)) < 1) | held.held(a))
    )
    return Coordinates(held, stationary)


def _fit_from(
    request: _Request, plan: _Plan, max_sweeps: float = math.inf, only_evaluates: bool = False
) -> tuple[Fit, bool]:
    """The fit, and whether Ctrl-C ended it."""
    interrupted = False
    with progress_bar(request.progress, desc="fit", unit=" sweeps", leave=False) as bar:
        progress = Progress(bar, max_sweeps, only_evaluates)
        given = request.data, progress, plan.per_unit, plan.start, request.prior
        problem = FitProblem(request.key, plan.unit, plan.coordinates, *given)
        if request.prior is not None and not only_evaluates:
            check_start(request.prior, problem.units, problem.start_rows)
        try:
            found = request.method.maximize(problem)
            if not isinstance(found, Outcome):
                raise TypeError(
                    f"The `maximize` of `method` gave {found!r}. Return problem.maximum(...)."
                )
            near = surroundings_of(problem, found := with_smoother(problem, found), request.robust)
        except Unsuitable as reason:
            raise ValueError(
                f"`method` does not suit this fit, because {reason}. Leave `method` out, and fit "
                "will choose one that does."
            ) from None
        except Stopped as reason:
            found = unfinished(problem, str(reason))
        except KeyboardInterrupt:
            found, interrupted = unfinished(problem, "It was interrupted"), True
    if found.interruption:
        near = surroundings_of(problem, found := with_smoother(problem, found), robust=False)
    holding = functools.partial(_fit_holding, request, plan)
    kept = (
        plan.frozen,
        holding,
        problem.data,
        plan.per_unit,
        progress.visits,
        request.prior,
        request.robust,
        request.data.times,
    )
    return judged(problem, Refit(problem.units.coordinates, found, near, *kept)), interrupted


def _fit_holding(request: _Request, plan: _Plan, start: StateSpaceModel, name: str) -> Fit:
    """A point of a profile. If nothing else is free, it is the likelihood of the start."""
    unit = one_unit(start, plan.per_unit, lambda model: None, plan.per_unit)
    coordinates = _coordinates(unit, names := (*plan.frozen, name))
    if alone := not any(map(coordinates.frozen.frees, describe_leaves(unit))):
        coordinates = _coordinates(unit, plan.frozen)
    held = _Plan(start, unit, coordinates, names, plan.per_unit)
    with jax.default_device(request.device):
        found, interrupted = _fit_from(request, held, only_evaluates=alone)
    if interrupted:
        raise KeyboardInterrupt
    return dataclasses.replace(found, converged=True, message="nothing is free") if alone else found
