"""The methods of `fit`, each a likelihood and a search, and the choice among them."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from paris_jax._core.arguments import check_choice, check_count
from paris_jax._exact.exact import Exact, why_not_exact
from paris_jax._filtering.particle_filter import MAX_PARTICLES
from paris_jax._fitting.likelihoods.deterministic import Likelihood
from paris_jax._fitting.likelihoods.exact import ExactLikelihood
from paris_jax._fitting.likelihoods.importance import corrected
from paris_jax._fitting.likelihoods.laplace import LaplaceLikelihood
from paris_jax._fitting.likelihoods.particles import likelihood_with_score
from paris_jax._fitting.likelihoods.quadrature import QuadratureLikelihood
from paris_jax._fitting.maximum import Maximum
from paris_jax._fitting.precision import precisely
from paris_jax._fitting.problem import FitMethod, FitProblem, Unsuitable, in_float64, vector_of
from paris_jax._fitting.searches.bhhh import approach
from paris_jax._fitting.searches.iterated_filtering import iterated_filtering
from paris_jax._fitting.searches.quasi_newton import quasi_newton
from paris_jax._fitting.searches.response_surface import place_maximum
from paris_jax._fitting.searches.stochastic_newton import refine
from paris_jax._fitting.uncertainty import rounded_at
from paris_jax._smoothing.smoother import Smoother


@dataclasses.dataclass(frozen=True)
class _Exact(FitMethod):
    smoother: Smoother | None = None

    def maximize(self, problem: FitProblem) -> Maximum:
        with precisely(problem) as precise:
            if reason := not self.smoother and why_not_exact(precise.frame, precise.first_input):
                raise Unsuitable(f"the model is neither finite nor linear Gaussian: {reason}")
            return _search(ExactLikelihood(precise, self.smoother or Exact()), problem)


@dataclasses.dataclass(frozen=True)
class _Quadrature(FitMethod):
    def maximize(self, problem: FitProblem) -> Maximum:
        with precisely(problem) as precise:
            found = _search(likelihood := QuadratureLikelihood(precise), problem)
            problem.progress.begin("checking the grid")
            if found.has_arrived and not likelihood.other_grids_agree(*found[:2]):
                raise Unsuitable("other grids give another likelihood")
            return found


@dataclasses.dataclass(frozen=True)
class _Laplace(FitMethod):
    def maximize(self, problem: FitProblem) -> Maximum:
        with precisely(problem) as precise:
            found = _search(likelihood := LaplaceLikelihood(precise), problem)
            return corrected(likelihood, found) if found.has_arrived else found


@dataclasses.dataclass(frozen=True)
class _Score(FitMethod):
    smoother: Smoother | None = None
    num_particles: int | None = None

    def maximize(self, problem: FitProblem) -> Maximum:
        likelihood = likelihood_with_score(problem, self.smoother)
        return refine(likelihood, approach(likelihood, problem.start), self.num_particles)


@dataclasses.dataclass(frozen=True)
class _IteratedFiltering(FitMethod):
    num_particles: int | None = None

    def maximize(self, problem: FitProblem) -> Maximum:
        chains = iterated_filtering(problem, self.num_particles)
        return place_maximum(problem, chains, self.num_particles)


@dataclasses.dataclass(frozen=True)
class _Automatic(FitMethod):
    """The first method that suits the model. An approximation must also arrive."""

    num_particles: int | None = None

    def maximize(self, problem: FitProblem) -> Maximum:
        with contextlib.suppress(Unsuitable):
            return _Exact().maximize(problem)
        for method in () if self.num_particles else (_Quadrature(), _Laplace()):
            with contextlib.suppress(Unsuitable):
                if (found := method.maximize(problem)).has_arrived:
                    return found
        with contextlib.suppress(Unsuitable):
            return _Score(None, self.num_particles).maximize(problem)
        return _IteratedFiltering(self.num_particles).maximize(problem)


_METHODS: dict[str, Any] = {
    "exact": _Exact,
    "quadrature": _Quadrature,
    "laplace": _Laplace,
    "score": _Score,
    "iterated_filtering": _IteratedFiltering,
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
    if kind is _Exact and smoother is not None and not smoother.deterministic:
        takes = set()
    options = {"smoother": smoother, "num_particles": num_particles}
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - takes:
        raise ValueError(f"`method`={method!r} has no use for this `{name}`. Leave `{name}` out.")
    return kind(**given) if kind else method


def _search(likelihood: Likelihood, problem: FitProblem) -> Maximum:
    found, coordinates = quasi_newton(likelihood, problem.start), problem.coordinates
    model = rounded_at(coordinates, found.point, problem.frame)
    rounded = np.asarray(vector_of(coordinates, in_float64(model)))
    if not (found.has_arrived and np.isfinite(rounded).all()):
        return found  # a singular matrix has no coordinates
    return found._replace(rounding_loss=found.log_likelihood - likelihood(rounded).log_likelihood)
