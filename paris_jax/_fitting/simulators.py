"""The method of `fit` for any model, and its stages.

1. Iterated filtering comes from the start to the region of a maximum.
2. Stochastic approximation climbs it, on the score through the draws or else that of perturbations.
3. The mean of further steps places it; or without a score, if it can be had, a quadratic.
"""

import dataclasses
import numbers
from collections.abc import Mapping

import numpy as np

from paris_jax._core.arguments import check_choice, check_count
from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._fitting.likelihoods.particles import ParticleLikelihood, likelihood_with_score
from paris_jax._fitting.likelihoods.perturbed import BIAS, PerturbedLikelihood
from paris_jax._fitting.likelihoods.replicates import Sweep, log_mean, measured, noise_of, penalized
from paris_jax._fitting.maximum import Maximum
from paris_jax._fitting.problem import FitMethod, FitProblem, Unsuitable
from paris_jax._fitting.progress import SWEEPS_TO_MEASURE
from paris_jax._fitting.searches.ascent import Ascent
from paris_jax._fitting.searches.iterated_filtering import (
    Schedule,
    acts_only_at_first,
    iterated_filtering,
    scales_of,
    unperturbed,
)
from paris_jax._fitting.searches.response_surface import affordable_particles, place_maximum
from paris_jax._fitting.searches.tuning import lengthen_memory, particles_needed
from paris_jax._fitting.uncertainty import jacobian_at
from paris_jax._fitting.units import Rows
from paris_jax._modelling.table import entry_names
from paris_jax._smoothing.genealogy import PathSpace

# Particles in the search. A large panel has fewer for each series: a million a sweep, or the least.
_PARTICLES, _PANEL_PARTICLES, _LEAST_PARTICLES = 1000, 1e6, 250
# Filters that measure one point, with at most so many particles, or particles times steps.
_REPEATS, _MOST_PARTICLES, _FILTER_BUDGET = 4, 16_000, 2e7
# In `scales`: the standard deviation of a first pass's walk. The last one's is this share of it.
_FIRST_WALK, _LAST_SHARE = 0.5, 0.1
# `cooling` is over so many passes, as in pomp.
_COOLING_PASSES = 50


@dataclasses.dataclass(frozen=True)
class IteratedFiltering(FitMethod):
    """Iterated filtering (IF2; Ionides and others 2015), as a `method` of `fit`.

    The settings are those of its passes, in two chains. `fit` then goes on from the best of their
    ends and the start, to place the maximum and find its standard errors. A parameter that acts
    only on the first state is perturbed only there.

    Args:
        num_particles: For each series. None takes 1,000, or fewer in a large panel, and then as
            many as the last stage needs.
        passes: Over the data, in each chain.
        step_sizes: The standard deviation of a parameter's random walk in one step, as pomp's
            `rw.sd`, on the log or logit scale if it is bounded. Give a number, or a mapping from
            the names of some fields or entries. None follows the spread of the particles.
        cooling: The share of those sizes that is left after 50 passes. None leaves a tenth at
            the last pass.

    Example:
        >>> method = pj.IteratedFiltering(2000, passes=50, step_sizes={"a": 0.02}, cooling=0.5)
    """

    num_particles: int | None = None
    passes: int = 20
    step_sizes: float | Mapping[str, float] | None = None
    cooling: float | None = None

    def __post_init__(self) -> None:
        if self.num_particles is not None:
            check_count("num_particles", self.num_particles, 2, MAX_PARTICLES)
        check_count("passes", self.passes)
        given = self.step_sizes
        for size in (
            given.values() if isinstance(given, Mapping) else [1 if given is None else given]
        ):
            if not (_is_number(size) and 0 < size < np.inf):
                raise ValueError(
                    f"`step_sizes` holds {size!r}. Give a positive number, such as 0.02, or a "
                    "mapping from names to those. To hold a parameter, name it in `frozen`."
                )
        if not (self.cooling is None or (_is_number(self.cooling) and 0 < self.cooling <= 1)):
            raise ValueError(f"`cooling` is {self.cooling!r}. Give a share above 0, and at most 1.")

    def maximize(self, problem: FitProblem) -> Maximum:
        size, schedule = self.num_particles or _particles_for(problem), self._schedule(problem)
        progress, units = problem.progress, problem.units

        def filters(rows: Rows) -> list[Sweep]:
            return unperturbed(problem, size, [rows] * SWEEPS_TO_MEASURE)

        progress.begin("measuring the start")
        _check_finite(first := filters(problem.start_rows))
        progress.reached(units.point(problem.start_rows), *measured(first))
        progress.measure = lambda point: measured(filters(point[units.places]))
        at_first = acts_only_at_first(problem, size)
        ends = iterated_filtering(problem, size, schedule, at_first)
        # Too long a walk can end lower than it began.
        best = _best_of(problem, [(problem.start_rows, first), *((a, filters(a)) for a in ends)])[0]
        try:
            found = by_the_score(_usable_score(problem, best), best, self.num_particles)
            found = found._replace(method=f"iterated filtering, then {found.method}")
        except Unsuitable:
            perturbed = PerturbedLikelihood(problem, size, scales_of(problem), at_first)
            found = _without_a_score(Ascent(perturbed, best), self.num_particles)
        return found._replace(may_be_ridge=True)

    def _schedule(self, problem: FitProblem) -> Schedule:
        sizes, given = _FIRST_WALK * scales_of(problem), self.step_sizes
        over_a_series = np.sqrt(2 * problem.num_steps / len(problem.data))  # half is at its start
        if isinstance(given, Mapping):
            for name, size in given.items():
                sizes[_coordinates_of(problem, name)] = size * over_a_series
        elif given is not None:
            sizes[:] = given * over_a_series
        cooled = np.geomspace(1, _LAST_SHARE, self.passes)
        if self.cooling is not None:
            cooled = self.cooling ** (np.arange(self.passes) / _COOLING_PASSES)
        return Schedule(sizes, cooled, float(given is None))


def by_the_score(likelihood: ParticleLikelihood, start: Rows, num_particles: int | None) -> Maximum:
    progress, units = likelihood.problem.progress, likelihood.problem.units
    progress.reached(units.point(start), *measured(likelihood(start).sweeps))
    progress.measure = lambda point: measured(likelihood(point[units.places]).sweeps)
    ascent, bias = Ascent(likelihood, start), 0.0
    here = likelihood(ascent.climb(), count=_REPEATS)
    progress.reached(units.point(here.point), *measured(here.sweeps))
    if "memory" in likelihood.tunable:
        bias = lengthen_memory(likelihood, here)
    if "num_particles" in likelihood.tunable:
        likelihood.change(num_particles=num_particles or particles_needed(likelihood, here))
    ascent.average()
    maximum = ascent.maximum(likelihood, likelihood.smoother.describe())
    return maximum._replace(error=maximum.error + bias)


def _usable_score(problem: FitProblem, rows: Rows) -> ParticleLikelihood:
    """Chaos, or very sharp observations, can leave nothing of a score but its noise."""
    likelihood = likelihood_with_score(problem, None, rows)
    here = likelihood(rows)
    has_exploded = any(sweep.status.no_density for sweep in here.sweeps)
    if has_exploded or 2 * here.informed_axes().shape[1] < rows.shape[1]:
        raise Unsuitable("the score is too noisy")
    return likelihood


def _without_a_score(ascent: Ascent, num_particles: int | None) -> Maximum:
    problem, start, size = ascent.problem, ascent.rows, ascent.likelihood.num_particles
    rows = ascent.climb()
    found = [(at, unperturbed(problem, size, [at] * _REPEATS)) for at in (rows, start)]
    centre, sweeps = _best_of(problem, found)
    if not problem.per_unit and (fine := affordable_particles(problem, size, sweeps)):
        filters = _plain_filter(problem, num_particles or fine)
        return place_maximum(filters, centre[0], ascent.information().axes())
    most = int(np.clip(_FILTER_BUDGET / problem.num_steps, size, _MOST_PARTICLES))
    if num_particles is None and noise_of(sweeps) > 1:
        ascent.likelihood.num_particles = size = max(size, min(4 * size, most // 4))
    ascent.average()
    method = f"iterated filtering, {size:,} particles"
    maximum = ascent.maximum(_plain_filter(problem, num_particles or most), method)
    return maximum._replace(error=maximum.error + BIAS**2 / 2)


def _best_of(
    problem: FitProblem, found: list[tuple[Rows, list[Sweep]]]
) -> tuple[Rows, list[Sweep]]:
    rows, sweeps = max(found, key=lambda pair: log_mean(penalized(pair[1])))
    problem.progress.reached(problem.units.point(rows), *measured(sweeps))
    return rows, sweeps


def _plain_filter(problem: FitProblem, size: int) -> ParticleLikelihood:
    return ParticleLikelihood(problem, PathSpace(size), scored=False)


def _particles_for(problem: FitProblem) -> int:
    shared = np.clip(_PANEL_PARTICLES / problem.num_steps, _LEAST_PARTICLES, _PARTICLES)
    return int(max(shared, _PARTICLES / len(problem.data)))


def _check_finite(sweeps: list[Sweep]) -> None:
    """A particle that is left out would bias the likelihood."""
    if (status := max((a.status for a in sweeps), key=lambda a: int(a.not_finite))).not_finite:
        raise ValueError(
            "The starting `model` gives NaN or infinity for some particles, in "
            f"{status.not_finite} steps. The first problem is at index {status.first_problem}. "
            "Look in its simulator and in `inputs` for a negative rate or duration, overflow, or "
            "the root or log of a negative state. Clip with jnp.maximum, take shorter steps, or "
            "start elsewhere."
        )


def _coordinates_of(problem: FitProblem, name: str) -> np.ndarray:
    """Those that move the field or the entry."""
    entries = entry_names(problem.frame)
    fields = [entry.split("[")[0] for entry in entries]
    check_choice("step_sizes", name, list(dict.fromkeys([*fields, *entries])))
    named = [name in pair for pair in zip(entries, fields, strict=True)]
    slopes = jacobian_at(problem.coordinates, problem.start, problem.frame)[named]
    return np.flatnonzero(slopes.any(0))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
