"""Newton's method on a deterministic likelihood with parameters for each unit."""

import numpy as np

from paris_jax._fitting.likelihoods.particles import ParticleLikelihood
from paris_jax._fitting.likelihoods.replicates import Sweep
from paris_jax._fitting.maximum import WEAK_CURVATURE, Curvature, Maximum
from paris_jax._fitting.searches.bhhh import reach_from
from paris_jax._fitting.searches.unit_information import (
    Blocks,
    Information,
    diagonal,
    differences,
    outer_products,
)
from paris_jax._fitting.units import Rows
from paris_jax._sweeping.status import lost_steps

# A good start needs some ten steps. These bounds only end a search that goes nowhere.
_MAX_STEPS, _MAX_HALVINGS = 150, 12
# In nats: where the search ends; and for each unit, where the shared coordinates begin to move.
_ARRIVED, _NEAR = 1e-3, 2.0
# In standard errors: the half-width of a difference.
_WIDTH = 1e-3
# With less curvature, a logarithm whose Newton steps stay this long is on its way to an edge.
_FADED, _ONWARD = 0.01, 0.25


def newton_by_units(likelihood: ParticleLikelihood) -> Maximum:
    problem, units = likelihood.problem, likelihood.problem.units
    rows, is_alone = problem.start_rows, True
    (here,) = likelihood.sweeps([rows])
    blocks = outer_products(units, here, here)
    problem.progress.begin("maximising")
    for _ in range(_MAX_STEPS):
        problem.progress.reached(units.point(rows), here.log_likelihood, 0.0)
        widths = _WIDTH * _scales(problem.is_log, diagonal(units, blocks))
        blocks = np.nan_to_num(differences(units, likelihood.sweeps, rows, widths))
        scores, scales = (
            units.totals(here.increments),
            _scales(problem.is_log, diagonal(units, blocks)),
        )
        information = Information.of(units, blocks, scales, WEAK_CURVATURE)
        if (gain := np.sum(information.along_axes(scores) ** 2) / 2) < _ARRIVED:
            break
        # While the units' own values are far off, a shared variance would make up for them.
        alone = information._replace(shared_axes=0 * information.shared_axes)
        is_alone = is_alone and np.sum(alone.along_axes(scores) ** 2) / 2 > _NEAR * len(rows)
        step = _trusted(likelihood, (alone if is_alone else information).newton_step(scores), rows)
        if moved := _line_search(likelihood, rows, step, here):
            rows, here = moved
        elif not is_alone:
            break
        is_alone = is_alone and bool(moved)
    curvature = _curvature(likelihood, information, blocks, scores)
    method = likelihood.smoother.describe()
    return Maximum(units.point(rows), here.log_likelihood, curvature, here.status, method, gain)


def _scales(is_log: np.ndarray, information: Rows) -> Rows:
    """As in `principal_axes`."""
    return (
        np.where(is_log, np.maximum(information, 1), np.where(information > 0, information, 1))
        ** -0.5
    )


def _trusted(likelihood: ParticleLikelihood, step: Rows, rows: Rows) -> Rows:
    """One unit's long step must not shorten those of the others."""
    own, reach = likelihood.problem.units.own, reach_from(likelihood.problem, rows)
    step = step / np.max(np.abs(step / reach)[:, ~own], initial=1)
    return step / np.where(own, np.max(np.abs(step / reach), 1, initial=1, keepdims=True), 1)


def _line_search(
    likelihood: ParticleLikelihood, rows: Rows, step: Rows, here: Sweep
) -> tuple[Rows, Sweep] | None:
    for halvings in range(_MAX_HALVINGS):
        (there,) = likelihood.sweeps([trial := rows + step / 2**halvings])
        is_whole = lost_steps(there.status) <= lost_steps(here.status)
        if is_whole and there.log_likelihood > here.log_likelihood:
            return trial, there
    return None


def _curvature(
    likelihood: ParticleLikelihood, information: Information, blocks: Blocks, scores: Rows
) -> Curvature:
    """In a panel of counts, a unit that has none has its rate on the edge."""
    problem, units = likelihood.problem, likelihood.problem.units
    alone, slopes = diagonal(units, blocks), np.where(units.own, scores, scores.sum(0))
    on_edge = problem.is_log & (alone < _FADED) & (np.abs(slopes) > _ONWARD * alone)
    outward, axes = units.point(on_edge * np.sign(slopes)), information.axes()
    edges = np.equal.outer(np.arange(len(axes)), np.flatnonzero(outward)) * outward[:, None]
    is_edge = np.sum((edges.T @ axes) ** 2, 0) > np.sum(axes**2, 0) / 2
    flat = ~information.is_curved & ~is_edge
    return Curvature(axes[:, information.is_curved & ~is_edge], axes[:, flat], edges)
