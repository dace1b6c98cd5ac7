"""`fit` inside `jit` and `vmap`: the same search, in loops of JAX and in the model's precision."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from paris_jax._analysis.derivatives import held_constant, without_derivative
from paris_jax._fitting.likelihoods.filtered import Sweeper, is_forward, plain_sweep, sweep
from paris_jax._fitting.likelihoods.likelihood import aim_for
from paris_jax._fitting.outcome import EXACT_TOLERANCE
from paris_jax._fitting.panel import StackedPanel
from paris_jax._fitting.prior import check_start, plus, prior_at
from paris_jax._fitting.problem import FitProblem
from paris_jax._fitting.uncertainty import Surroundings, uncertainty_at
from paris_jax._lowering.device import compiled
from paris_jax._modelling.entries import with_entries
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._numerics import trees
from paris_jax._search.evaluation import Evaluation, Rows, Space
from paris_jax._search.information import sandwiched
from paris_jax._search.maximum import Objective, maximize
from paris_jax._smoothing.smoother import Smoother

_NO_DERIVATIVE = (
    "pj.fit has no derivative. Apply jax.lax.stop_gradient to its result, and differentiate "
    "pj.log_likelihood there."
)


class TracedFit(eqx.Module):
    """What `fit` returns inside `jit` or `vmap`. It holds arrays, and is not for you to build.

    Attributes:
        model: The estimate.
        standard_errors: Shaped like the model.
        covariance: Of all entries, as in `Fit`.
        log_likelihood: At the estimate, without any prior.
        converged: Whether it has placed a maximum, with a status that is ok.

    Example:
        >>> each = jax.vmap(lambda ys: pj.fit(key, model, ys, smoother=pj.Exact()))
        >>> each(ys.reshape(2, 100)).model.a.shape
        (2,)
    """

    model: StateSpaceModel
    standard_errors: StateSpaceModel
    covariance: Float[Array, "entries entries"]
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]


class _Traced(Objective):
    """A point at which the filter loses a step is impossible."""

    def __init__(self, space: Space, sweeper: Sweeper, prior: Any, forward: bool):
        self.space, self.sweeper, self.prior, self.forward = space, sweeper, prior, forward

    def __call__(self, point: Rows) -> Evaluation:
        found, lost, _ = sweep(self.sweeper, point, self.forward)
        found = plus(found, self.prior(point))
        impossible = Evaluation.exact(point, jnp.full_like(found.value, -jnp.inf), 0 * point)
        return trees.select((lost == 0) & trees.all_finite(found), found, impossible)

    def scores(self, points: Any, wanted: Any) -> Any:
        def score(point: Rows) -> Rows:
            return jnp.where((found := self(point)).value > -jnp.inf, found.score, jnp.nan)

        def if_wanted(given: tuple[Rows, Array]) -> Rows:
            return jax.lax.cond(given[1], score, jnp.zeros_like, given[0])

        return jax.lax.map(if_wanted, (points, wanted))

    def loop(self, goes_on: Callable[[Any], Any], step: Callable[[Any], Any], carry: Any) -> Any:
        return jax.lax.while_loop(goes_on, lambda a: trees.cast_like(step(a), carry), carry)


def traced_fit(problem: FitProblem, smoother: Smoother, robust: bool) -> TracedFit:
    if problem.progress.max_sweeps < jnp.inf:
        raise ValueError("`max_sweeps` cannot stop pj.fit inside jit or vmap. Leave it out.")
    if problem.prior is not None:
        check_start(problem.prior, problem.units, problem.units.places)
    sweeper = Sweeper.of(smoother, problem, StackedPanel(problem.data, problem.num_steps))
    flaws = sum(jnp.sum(a.flaws > 0) for a in problem.data if a.flaws is not None)
    given = problem.space, sweeper, problem.prior, problem.units
    options = is_forward(problem) or robust, robust, aim_for(problem.num_steps)
    found = _fit(*held_constant(given), flaws == 0, *options)
    return without_derivative(found, given, _NO_DERIVATIVE)


@compiled
def _fit(
    space: Space,
    sweeper: Sweeper,
    prior: Any,
    units: Any,
    has_sound_inputs: Any,
    forward: bool,
    robust: bool,
    aim: float,
) -> TracedFit:
    def term(point: Rows) -> Evaluation:
        nothing = Evaluation.exact(point, jnp.zeros((), point.dtype), 0 * point)
        return nothing if prior is None else prior_at(prior, units, space, point)

    coordinates, frame = sweeper.coordinates, sweeper.frame
    start = coordinates.vector_of(frame)[None]
    found = maximize(_Traced(space, sweeper, term, forward), start, aim)
    (point,), (axes,), (is_curved,) = found.at.point, found.axes, found.is_curved
    curved = sandwiched(axes * is_curved, found.at.outer[0]) if robust else axes * is_curved
    near = Surroundings(point, curved, axes * ~is_curved, found.outward[0])
    with jax.default_matmul_precision("highest"):
        spread = uncertainty_at(coordinates, near, frame)
    statuses = plain_sweep(sweeper, found.at.point, True)[1]
    is_ok = trees.everywhere(lambda a: a < 0, [a.first_troubled_step for a in statuses])
    return TracedFit(
        sweeper.model_at(point),
        with_entries(frame, jnp.sqrt(jnp.diag(spread.covariance))),
        spread.covariance,
        found.at.value - term(found.at.point).value,
        found.has_arrived(EXACT_TOLERANCE) & ~spread.flat.any() & is_ok & has_sound_inputs,
    )
