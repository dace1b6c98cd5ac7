"""The method of `fit` for any model.

Iterated filtering comes from the start to the region of a maximum. The search goes on from there,
on the score through the draws, or else on that of differences or of small perturbations.
"""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._fitting.likelihoods.differenced import DifferencedLikelihood, can_be_differenced
from paris_jax._fitting.likelihoods.particles import (
    REPEATS,
    ParticleLikelihood,
    likelihood_with_score,
)
from paris_jax._fitting.likelihoods.perturbed import PerturbedLikelihood, scales_of, unperturbed
from paris_jax._fitting.likelihoods.replicates import Sweep, evaluation_of, measured, noise_of
from paris_jax._fitting.outcome import Outcome
from paris_jax._fitting.problem import FitMethod, FitProblem, Unsuitable
from paris_jax._fitting.progress import SWEEPS_TO_MEASURE
from paris_jax._fitting.swarms import Schedule, acts_only_at_first, iterated_filtering
from paris_jax._fitting.uncertainty import jacobian_at
from paris_jax._modelling.table import entry_names
from paris_jax._numerics.arguments import check_choice, check_count
from paris_jax._search.averaging import informed_share
from paris_jax._search.evaluation import Rows

# Particles in the search. A large panel has fewer for each series: a million a sweep, or the least.
_PARTICLES, _PANEL_PARTICLES, _LEAST_PARTICLES = 1000, 1e6, 250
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

    def maximize(self, problem: FitProblem) -> Outcome:
        size, schedule = self.num_particles or _particles_for(problem), self._schedule(problem)
        progress, start = problem.progress, problem.start_rows

        def measure(rows: Rows) -> tuple[float, float]:
            sweeps = unperturbed(problem, size, [rows] * SWEEPS_TO_MEASURE)
            if rows is start:
                _check_finite(sweeps)
            value, error = measured(sweeps)
            return value + problem.log_prior(rows), error

        progress.begin("measuring the start")
        problem.reached(start, *(first := measure(start)))
        progress.measure = lambda point: measure(point[problem.units.places])
        at_first = acts_only_at_first(problem, size)
        ends = [(a, measure(a)) for a in iterated_filtering(problem, size, schedule, at_first)]
        # Too long a walk can end lower than it began.
        best, found = max([(start, first), *ends], key=lambda pair: pair[1][0])
        problem.reached(best, *found)
        try:
            likelihood: Any = _usable_score(problem, best, self.num_particles)
        except Unsuitable:
            if can_be_differenced(problem, noise_of(unperturbed(problem, size, [best] * REPEATS))):
                likelihood = DifferencedLikelihood(problem, size, best)
            else:
                likelihood = PerturbedLikelihood(problem, size, at_first, not self.num_particles)
        outcome = likelihood.maximum_from(best)
        method = f"iterated filtering, then {outcome.method}"
        return outcome._replace(method=method, may_be_ridge=True)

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


def _usable_score(problem: FitProblem, rows: Rows, size: int | None) -> ParticleLikelihood:
    """Chaos, or very sharp observations, can leave nothing of a score but its noise."""
    likelihood = likelihood_with_score(problem, None, rows, size)
    sweeps, likelihood.is_simulator = likelihood.sweeps([rows] * 2), True
    has_exploded = any(sweep.status.no_density for sweep in sweeps)
    if (
        has_exploded
        or not informed_share(problem.space, evaluation_of(problem.units, rows, *sweeps)) >= 1 / 2
    ):
        raise Unsuitable("the score is too noisy")
    return likelihood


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
