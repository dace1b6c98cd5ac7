"""The maximum of a deterministic likelihood, by SciPy's BFGS (Nocedal and Wright 2006, chapter 6).

A search over scales comes first. After BFGS, the observed information shows whether it has arrived,
or has stalled on a saddle or on the plateau near the end of a range. If it must go on, that
information sets its units.
"""

import numpy as np
import scipy

from paris_jax._fitting.likelihoods.deterministic import Likelihood, Value
from paris_jax._fitting.maximum import Axes, Maximum, Point, newton_gain
from paris_jax._fitting.searches.edges import edge_candidates, examine, first_change
from paris_jax._fitting.searches.information import curvature_at, information_at
from paris_jax._fitting.searches.scales import ray, search_scales, sign_flips

# In nats: what is left when the search stops, and the most that may be left if it converged.
_AIM, _TOLERANCE = 1e-7, 1e-3
# Easy problems take one round, and a start that is wrong by many powers of ten a handful.
_MAX_ROUNDS = 20
# Steps of BFGS in a round, beside as many as five for each coordinate. Its memory then goes stale.
_ROUND_STEPS = 60
# A score of this much for each step is that of a log variance that is off by a factor of two.
_FAR_OFF = 0.3


def quasi_newton(likelihood: Likelihood, start: Point) -> Maximum:
    problem, units = likelihood.problem, np.eye(len(start))

    def rays_from(here: Value) -> list[list[Point]]:
        if np.all(np.abs(here.score[problem.is_log]) < _FAR_OFF * problem.num_steps):
            return []
        return [
            ray(problem, here.point, k, way) for k, way in enumerate(np.sign(here.score)) if way
        ]

    problem.progress.begin("finding the scale")
    best = search_scales(likelihood, likelihood(start), rays_from)
    for rounds in range(_MAX_ROUNDS):
        problem.progress.begin("maximising")
        before, here = best, _bfgs(likelihood, best, units)
        problem.progress.begin("measuring the curvature")
        information = information_at(likelihood, here.point)
        best, outward = here, []
        for line in edge_candidates(problem, information):
            best, edge = examine(likelihood, best, line)
            outward += [] if edge is None else [edge]
        edges = np.reshape(outward, (-1, len(start))).T
        curvature = curvature_at(likelihood, here, information, edges)
        for direction in (*curvature.flat.T, *-curvature.flat.T):
            best = _higher(best, first_change(likelihood, best, direction))
        for point in sign_flips(problem, here.point):
            best = _higher(best, likelihood(point))
        found = best.log_likelihood - here.log_likelihood
        gain = max(newton_gain(here.score, curvature.axes), found)
        if gain < _AIM or (rounds and best.log_likelihood - before.log_likelihood < _AIM):
            break
        # A quadratic says little of a move of more than 1 in a logarithm.
        axes = curvature.axes / np.max(np.abs(curvature.axes[problem.is_log]), axis=0, initial=1)
        units = np.hstack([axes, curvature.flat, *[edges] * (gain > _TOLERANCE)])
    status, method = likelihood.status_at(here.point), likelihood.describe()
    return Maximum(*here[:2], curvature, status, method, gain, tolerance=_TOLERANCE)


def _higher(value: Value, other: Value | None) -> Value:
    return other if other is not None and value.is_below(other) else value


def _bfgs(likelihood: Likelihood, start: Value, units: Axes) -> Value:
    best = reached = start

    def loss(move: Point) -> tuple[float, Point]:
        nonlocal best
        value = likelihood(start.point + units @ move) if move.any() else start
        best = _higher(best, value)
        # The line search cannot step back from an infinity.
        fall = start.log_likelihood - value.log_likelihood
        return fall if np.isfinite(fall) else 1.0, -value.score @ units

    def stop_when_level(move: Point) -> None:
        nonlocal reached
        if best.log_likelihood - reached.log_likelihood < _AIM:
            raise StopIteration
        reached = best

    if np.isfinite(start.log_likelihood) and units.size:
        options = {"gtol": 0, "maxiter": _ROUND_STEPS + 5 * units.shape[1]}
        origin = np.zeros(units.shape[1])
        with np.errstate(all="ignore"):
            scipy.optimize.minimize(
                loss, origin, method="BFGS", jac=True, callback=stop_when_level, options=options
            )
    return best
