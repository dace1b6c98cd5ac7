"""The filter of one continuous state, by the trapezoid rule on nodes that move (Kitagawa 1987).

    w'[j] ∝ g(x'[j], y) · spacing · Σ w[i] q(x[i], x'[j])

For smooth densities the error falls like exp(-1 / spacing²). Each step first looks for the new
filter on nodes that reach far out, and then spreads its own nodes evenly over where that lies.
"""

import math
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._analysis.derivatives import held_constant
from paris_jax._filtering.causes import causes
from paris_jax._filtering.particles import PointMasses
from paris_jax._filtering.reweighting import log_sum, reweight
from paris_jax._filtering.step import Filtered, Step, with_filtered
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import prior_of
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import state_like
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_count
from paris_jax._smoothing.backward_law import log_pairs
from paris_jax._smoothing.smoother import Smoother
from paris_jax.distributions import StudentT
from paris_jax.distributions._any_law import (
    gaussian_form,
    masked_log_prob,
    parts_of,
    state_log_prob,
)

# The first look reaches so many predicted standard deviations, for outliers and heavy tails.
_REACH = 300.0
# So many nodes cover all that is within so many nats of the peak: seven standard deviations, as
# later data may show that the state was far in this filter's tail. More nodes also reach further.
_USUAL_POINTS, _DEPTH = 100, 25.0
# Each look can narrow the range by half the number of nodes.
_NUM_LOOKS = 3
# In nats. It stands for -inf where logs are interpolated.
_LOWEST = -1e30
# Each keeps the error of a step near 0.001 nats: the mass on the end nodes, the squared spacing
# over the filter's variance, and the share by which the even nodes differ from the odd.
_MOST_AT_ENDS, _MOST_CURVATURE, _MOST_ALTERNATION = 1e-3, 2.0, 0.25
# A step holds the square of this.
_MAX_POINTS = 4096
# A mode that the nodes have left is followed on so many of its own, out to 4 standard deviations.
_STRAY_POINTS = 17


def why_no_grid(model: StateSpaceModel, u: PyTree) -> str | None:
    """The state must be one float, whose laws are known to be smooth and to sum to one."""
    x, reasons = state_like(model, u), []
    if trees.num_elements(x) != 1 or not all(map(trees.is_float, jax.tree.leaves(x))):
        return "the state is not one real number"

    def look(x: PyTree, u: PyTree) -> None:
        for law in (*parts_of(model.initial(u)), *parts_of(model.transition(x, u))):
            if type(law) is not StudentT and gaussian_form(law) is None:
                reasons.append(f"the state has a {type(law).__name__} law, not a Gaussian or a t")

    jax.eval_shape(look, x, u)
    return next(iter(reasons), None)


class Nodes(PointMasses):
    """A density at evenly spaced states.

    Attributes:
        end_visits: How often the paths to each node were on an end node, less the mean of that.
        stray: The mean, variance and log weight of the likeliest mode that the nodes have left.
    """

    end_visits: Float[Array, " M"] | None = None
    stray: Float[Array, "3"] | None = None

    def quantiles(self, levels: tuple[float, ...]) -> PyTree:
        below, nodes = jnp.cumsum(self.weights) - self.weights / 2, ravel_pytree(self.values)[0]
        found = jnp.interp(jnp.array(levels, nodes.dtype), below, nodes)
        return jax.tree.map(lambda leaf: found.reshape(*leaf.shape[1:], -1), self.values)


class Grid(Smoother):
    """The smoother without particles for a state of one number, by quadrature (Kitagawa 1987)::

        p(x' | ys up to y) ∝ g(x', y) · Σ w[i] q(x[i], x')

    The nodes follow the filter as it moves, and span all its modes. The state's laws
    must be Gaussian or Student's t, and the emission may be any. The status counts the steps in
    which the nodes were too few, or did not reach far enough, or had left a mode that came back.

    Args:
        num_points: The number of nodes. More lie closer and reach further, at a quadratic cost.

    Example:
        >>> result = pj.filter(key, model, ys, smoother=pj.Grid())
    """

    num_points: int = eqx.field(static=True, default=_USUAL_POINTS)
    deterministic: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_count("num_points", self.num_points, 8, _MAX_POINTS)

    def describe(self) -> str:
        return f"quadrature on {self.num_points} moving points"

    def prepared(self, model: StateSpaceModel, u: PyTree, fixed: bool) -> Smoother:
        if reason := why_no_grid(model, u):
            raise ValueError(f"`smoother`=pj.Grid() does not suit: {reason}. Use pj.PaRIS().")
        return self

    def filter(self, step: Step) -> Filtered:
        # The integral does not depend on its nodes, so they need no derivative.
        still = held_constant(step)
        wide, log_wide = _first_look(still, self.num_points)
        nodes = _narrowed(still, wide, log_wide)

        @jax.checkpoint
        def predict(packed: trees.Packed) -> tuple[Array, Array]:
            pairs = _log_pairs(packed.unpack(), nodes)
            return log_sum(pairs), jax.lax.stop_gradient(pairs)

        log_prior, pairs = predict(trees.Packed(step))
        log_mass = log_sum(log_prior)
        found = reweight(Nodes(_states(step, nodes), log_prior - log_mass), step)
        # More than all the mass can only come from nodes that are too coarse.
        log_mass = jnp.minimum(log_mass + jnp.log((nodes[-1] - nodes[0]) / (len(nodes) - 1)), 0)
        log_likelihood = found.log_likelihood + jnp.where(found.observed, log_mass, 0)
        visits, coarse = _judged(pairs - log_prior, step.previous, found.particles)
        outcome = held_constant((found.particles, log_likelihood))
        stray, regained = _stray_mode(
            with_filtered(still, held_constant(found)), wide, log_wide, *outcome
        )
        is_lost = regained > _MOST_AT_ENDS
        log_wide += jnp.log(jnp.asarray(jnp.gradient(wide)))
        return found._replace(
            particles=Nodes(found.particles.values, found.particles.log_weights, visits, stray),
            predicted=PointMasses(_states(step, wide), log_wide - log_sum(log_wide)),
            log_likelihood=log_likelihood,
            poor_approximation=coarse | is_lost,
            causes=found.causes | causes(coarse_grid=coarse, lost_mode=is_lost),
            error=regained,
        )


def _states(step: Step, nodes: Float[Array, " M"]) -> PyTree:
    like = state_like(step.model, step.u)
    return jax.tree.map(lambda leaf: nodes.reshape(-1, *leaf.shape), like)


def _parents(step: Step) -> tuple[PyTree, Float[Array, " M"]]:
    if step.previous is None:
        return None, jnp.zeros(1, working_dtype(step.model))
    return step.previous.values, step.previous.log_weights


def _log_pairs(step: Step, nodes: Float[Array, " M"]) -> Float[Array, "parents M"]:
    """log w[i] q(x[i], x'[j])."""
    (parents, log_weights), law_of = _parents(step), prior_of(step.model, step.u)

    def row(parent: PyTree) -> Array:
        return jax.vmap(lambda x: state_log_prob(law_of(parent), x))(_states(step, nodes))

    moves = jax.vmap(row, axis_size=len(log_weights))(parents)
    return log_pairs(log_weights, moves.astype(nodes.dtype))


def _moments_after(step: Step, parents: PyTree, log_weights: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of the next state, or about those."""

    def moments(parent: PyTree) -> list[Array]:
        law: Any = parts_of(prior_of(step.model, step.u)(parent))[0]
        loc, variance = gaussian_form(law) or (law.loc, law.scale**2)
        return [jnp.asarray(a, log_weights.dtype).reshape(()) for a in (loc, variance)]

    locs, variances = jax.vmap(moments, axis_size=len(log_weights))(parents)
    weights = jnp.exp(log_weights)
    centre = jnp.sum(weights * locs, where=weights > 0)
    return centre, jnp.sqrt(
        jnp.sum(weights * (variances + (locs - centre) ** 2), where=weights > 0)
    )


def _first_look(step: Step, size: int) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """Nodes that thin out away from the predicted mean, and the predicted log density there."""
    centre, width = _moments_after(step, *_parents(step))
    nodes = centre + width * jnp.sinh(
        math.asinh(_REACH) * jnp.linspace(-1, 1, size, dtype=width.dtype)
    )
    return nodes, log_sum(_log_pairs(step, nodes))


def _narrowed(step: Step, wide: Float[Array, " M"], log_wide: Float[Array, " M"]) -> Array:
    """Even nodes over all that may be within `_DEPTH` of the new filter's peak."""
    log_wide, order = _with_hidden_peaks(jnp.fmax(log_wide, _LOWEST)), jnp.arange(len(wide))
    depth = _DEPTH * max(len(wide) / _USUAL_POINTS, 1) ** 0.5

    def look(_: Any, nodes: Array) -> Array:
        fits = _log_fits(step, nodes)
        # An impossible observation leaves the prediction.
        logs = jnp.interp(nodes, wide, log_wide) + (fits - jnp.max(fits))
        matters = _with_hidden_peaks(logs) >= jnp.max(logs) - depth
        ends = jnp.min(jnp.where(matters, order, len(order))) - 1, jnp.max(order * matters) + 1
        low, high = (nodes[jnp.clip(end, 0, len(order) - 1)] for end in ends)
        return jnp.linspace(low, high, len(order))

    return jax.lax.fori_loop(0, _NUM_LOOKS, look, wide)


def _log_fits(step: Step, nodes: Float[Array, " M"]) -> Float[Array, " M"]:
    fits = jax.vmap(lambda x: masked_log_prob(step.model.emission(x, step.u), step.y))(
        _states(step, nodes)
    )
    return jnp.nan_to_num(fits, False, _LOWEST, _LOWEST, _LOWEST).astype(nodes.dtype)


def _stray_mode(
    step: Step, wide: Array, log_wide: Array, new: Nodes, log_likelihood: Array
) -> tuple[Float[Array, "3"], Float[Array, ""]]:
    """The new `stray`, and the nats that the likelihood lacks in this step for having left it.

    The mode is followed as one Gaussian law, which is rough, but shows if it makes up 25 nats.
    """
    nodes = ravel_pytree(new.values)[0]
    variance = ravel_pytree(new.variance())[0][0]

    def is_outside(x: Array) -> Array:
        return (x < nodes[0]) | (x > nodes[-1])

    logs = jnp.fmax(log_wide, _LOWEST) + _log_fits(step, wide) - log_likelihood
    is_peak = jnp.pad((logs[1:-1] >= logs[:-2]) & (logs[1:-1] >= logs[2:]), 1) & is_outside(wide)
    logs = jnp.where(
        is_peak, _with_hidden_peaks(logs) + jnp.log(2 * jnp.pi * variance) / 2, _LOWEST
    )
    top = jnp.argmax(logs)
    left = jnp.stack([wide[top], variance + (wide[top + 1] - wide[top]) ** 2 / 4, logs[top]])
    if step.previous is None:
        return left, jnp.zeros_like(variance)

    mean, spread, log_weight = step.previous.stray
    z = jnp.linspace(-4, 4, _STRAY_POINTS, dtype=nodes.dtype)
    log_masses = jax.nn.log_softmax(-(z**2) / 2)
    centre, width = _moments_after(step, _states(step, mean + jnp.sqrt(spread) * z), log_masses)
    total = log_sum(logs := log_masses + _log_fits(step, points := centre + width * z))
    masses, later = jnp.exp(logs - total), log_weight + total - log_likelihood
    mean = jnp.sum(masses * points)
    followed = jnp.stack([mean, jnp.sum(masses * (points - mean) ** 2) + (width / 8) ** 2, later])
    regained = jnp.nan_to_num(jax.nn.softplus(later) - jax.nn.softplus(log_weight), posinf=0)
    keeps = is_outside(mean) & (later > left[2]) & trees.all_finite(followed)
    return jnp.where(keeps, followed, left), jnp.maximum(regained, 0)


def _with_hidden_peaks(logs: Float[Array, " M"]) -> Float[Array, " M"]:
    """Each local maximum is raised by as much as a narrow peak beside it could be higher."""
    left, right = logs[1:-1] - logs[:-2], logs[1:-1] - logs[2:]
    is_peak = (jnp.minimum(left, right) >= 0) & (jnp.maximum(left, right) < -_LOWEST / 2)
    return logs + jnp.pad(jnp.where(is_peak, (left + right) / 8, 0), 1)


def _judged(
    log_backward: Float[Array, "parents M"], previous: Nodes | None, new: Nodes
) -> tuple[Float[Array, " M"], Bool[Array, ""]]:
    """The `end_visits`; and whether these nodes, or in hindsight earlier ones, will not do."""
    weights, order = new.weights, jnp.arange(new.num_rows)
    curvature = jnp.sum(
        weights[1:-1] * jnp.abs(jnp.diff(new.log_weights, 2)), where=weights[1:-1] > 0
    )
    poor = ~(curvature < _MOST_CURVATURE)
    visits = ((order == 0) | (order == order[-1])).astype(weights.dtype)
    if previous is not None:
        backward = jnp.nan_to_num(jnp.exp(log_backward))
        signs = (1 - 2 * (order % 2)).astype(weights.dtype)
        poor |= jnp.sum(weights * jnp.abs(trees.weighted_sum(signs, backward))) > _MOST_ALTERNATION
        visits += trees.weighted_sum(cast(Array, previous.end_visits), backward)
    revision = jnp.sum(weights * visits)
    visits = jax.lax.stop_gradient(visits - revision)
    return visits, poor | (revision > _MOST_AT_ENDS)
