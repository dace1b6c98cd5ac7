"""From the arguments of `fit` to its method, and the order in which it tries them by itself."""

import contextlib
import dataclasses
from typing import Any

from paris_jax._core.arguments import check_choice, check_count
from paris_jax._exact.exact import Exact
from paris_jax._exact.kalman import why_not_all
from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._fitting.maximum import Maximum
from paris_jax._fitting.methods import (
    ByFilter,
    ByFilterOfUnits,
    ByLaplace,
    ByLinearising,
    ByQuadrature,
    ByRaoBlackwellising,
    ByScore,
    state_size,
)
from paris_jax._fitting.problem import FitMethod, FitProblem, Unsuitable
from paris_jax._fitting.simulators import IteratedFiltering
from paris_jax._modelling.densities import is_simulated, lacks_density
from paris_jax._modelling.linearity import why_noise_varies
from paris_jax._structured.grid import Grid
from paris_jax._structured.linear_part import emission_reads_linear_part

# With more numbers in a state, the band of Laplace's Hessian costs more than a Kalman filter.
_MOST_BANDED = 10


@dataclasses.dataclass(frozen=True)
class _Automatic(FitMethod):
    """The first method that suits the model. An approximation must also arrive."""

    num_particles: int | None = None

    def maximize(self, problem: FitProblem) -> Maximum:
        if _is_simulator(problem):
            return IteratedFiltering(self.num_particles).maximize(problem)
        with contextlib.suppress(Unsuitable):
            return (ByFilterOfUnits() if problem.per_unit else ByFilter()).maximize(problem)
        for method in () if self.num_particles or problem.per_unit else _approximations(problem):
            with contextlib.suppress(Unsuitable):
                if (found := method.maximize(problem)).has_arrived:
                    return found
        linear = [] if problem.per_unit else [ByRaoBlackwellising(self.num_particles)]
        for method in *linear, ByScore(None, self.num_particles):
            with contextlib.suppress(Unsuitable):
                return method.maximize(problem)
        return IteratedFiltering(self.num_particles).maximize(problem)


def _is_simulator(problem: FitProblem) -> bool:
    """Its score, if it has one, is of no use until the filter follows the data."""
    return is_simulated(*problem.chart, problem.first_input)


def for_units(method: FitMethod) -> FitMethod:
    """The method that serves in its place with `per_unit`."""
    if isinstance(method, ByFilter):
        return ByFilterOfUnits(method.smoother or Exact())
    if isinstance(method, ByQuadrature):
        return ByFilterOfUnits(Grid())
    if not isinstance(method, _Automatic | ByScore | IteratedFiltering):
        raise ValueError("This `method` cannot fit `per_unit`. Leave `method` out.")
    return method


def _approximations(problem: FitProblem) -> list[FitMethod]:
    """Those worth trying, in turn. A Kalman filter learns nothing of a state from its variance."""
    model, u = problem.frame, problem.first_input
    if why_not_all(why_noise_varies, model, u):
        # A level and its own variance are far from jointly Gaussian.
        return [] if emission_reads_linear_part(model, u) else [ByQuadrature(), ByLaplace()]
    if state_size(problem) > _MOST_BANDED or lacks_density(model, u, scored=True):
        return [ByLinearising(), ByLaplace()]
    return [ByQuadrature(), ByLaplace(), ByLinearising()]


_METHODS: dict[str, Any] = {
    "exact": ByFilter,
    "quadrature": ByQuadrature,
    "laplace": ByLaplace,
    "score": ByScore,
    "iterated_filtering": IteratedFiltering,
}


def chosen_method(method: Any, smoother: Any, num_particles: int | None) -> FitMethod:
    if num_particles is not None:
        check_count("num_particles", num_particles, 2, MAX_PARTICLES)
        if smoother is not None:
            raise ValueError(
                "`num_particles` and `smoother` are both given. Leave one of them out."
            )
    if method is None and smoother is None:
        return _Automatic(num_particles)
    if method is None:
        method = "exact" if smoother.deterministic else "score"
    if not isinstance(method, FitMethod):
        hint = "" if isinstance(method, str) else " Or pass an instance of a pj.FitMethod."
        check_choice("method", method, _METHODS, hint)
    kind = _METHODS[method] if isinstance(method, str) else None
    takes = {field.name for field in dataclasses.fields(kind)} if kind else set()
    if kind is ByFilter and smoother is not None and not smoother.deterministic:
        takes = set()
    options = {"smoother": smoother, "num_particles": num_particles}
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - takes:
        raise ValueError(f"`method`={method!r} has no use for this `{name}`. Leave `{name}` out.")
    return kind(**given) if kind else method
