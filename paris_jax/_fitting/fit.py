"""One call from finite series to the maximum likelihood estimate."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from paris_jax._core import trees
from paris_jax._core.arguments import check_count, warn
from paris_jax._core.keys import check_key
from paris_jax._exact.exact import Exact, why_not_exact
from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._fitting.exact_fit import fit_exactly, in_float64
from paris_jax._fitting.particle_fit import fit_with_particles
from paris_jax._fitting.result import Fit
from paris_jax._fitting.task import Task
from paris_jax._modelling.constraints import Persistence
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen, check_frozen, with_structural_zeros
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves
from paris_jax._modelling.probe import prepare_model
from paris_jax._smoothing.smoother import Smoother, check_smoother
from paris_jax._sweeping.reading import read_several
from paris_jax._sweeping.series import Series
from paris_jax._sweeping.status import StatusWarning


def fit(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    *,
    inputs: Any = None,
    frozen: Iterable[str] = (),
    smoother: Smoother | None = None,
    num_particles: int | None = None,
    progress: bool = True,
) -> Fit:
    """Go from `model` to the nearest maximum of the likelihood, and find its standard errors.

    It needs only `initial`, `transition` and `emission`. It decides on the host when to stop, so
    it cannot be called inside `jit` or `vmap`.

    Args:
        ys: One series, or a list of independent series of any lengths.
        inputs: The inputs, or a list with those of each series.
        frozen: What to hold at its start: fields, nested fields or entries, such as "A[1, 0]".
        smoother: None chooses: `Exact()` where that applies, else the score from particles, or
            for a simulator, iterated filtering.
        num_particles: For the last stage, if it chooses particles. None sets it from their noise.
        progress: Show a progress bar.
    """
    check_key(key)
    if trees.is_traced((key, model, ys, inputs)):
        raise TypeError(
            "pj.fit cannot be traced by jit, vmap or grad. Call it in a Python loop, or use "
            "pj.recursive_ml or pj.log_likelihood, which can."
        )
    if num_particles is not None:
        check_count("num_particles", num_particles, 2, MAX_PARTICLES)
    model = prepare_model(model)
    if smoother is not None:
        check_smoother(smoother, model)
        if num_particles is not None:
            raise ValueError(
                "`num_particles` and `smoother` are both given. Leave one of them out."
            )
    held = with_structural_zeros(check_frozen(model, frozen), model)
    coordinates = Coordinates(held, _stationary_coefficients(model, held))
    coordinates.check_interior(model)
    data = read_several(model, ys, inputs)

    with tqdm(desc="fit", unit=" sweeps", disable=not progress, leave=False) as bar:

        def on_sweep(log_likelihood: float) -> None:
            bar.set_postfix_str(f"log-likelihood {log_likelihood:.1f}", refresh=False)
            bar.update()

        if isinstance(smoother, Exact) or (smoother is None and _is_exact(model, data[0])):
            result = fit_exactly(model, coordinates, ys, inputs, on_sweep)
        else:
            task = Task(key, model, coordinates, data, on_sweep)
            result = fit_with_particles(task, smoother, num_particles)
    if not result.converged:
        warn(f"fit did not converge. {result.message}", StatusWarning)
    return result


def _is_exact(model: StateSpaceModel, series: Series) -> bool:
    """A model that insists on float32 keeps its particles."""
    try:
        with jax.enable_x64(True):
            return why_not_exact(in_float64(model), series.at(0)[1]) is None
    except TypeError:
        return False


def _stationary_coefficients(model: StateSpaceModel, frozen: Frozen) -> frozenset[str]:
    """A model that starts stationary is kept so: its likelihood jumps at ±1."""
    return frozenset(
        leaf.name
        for leaf in describe_leaves(model)
        if isinstance(leaf.constraint, Persistence)
        and np.all((np.abs(leaf.value) < 1) | frozen.held(leaf))
    )
