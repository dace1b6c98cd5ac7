"""The M-step Λ(S) = argmax Q(θ, S): the model's closed form, or Newton's method on its Q."""

import abc
import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from paris_jax._analysis.derivatives import in_either_mode
from paris_jax._filtering.step import Step
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.densities import lacks_density
from paris_jax._modelling.frozen import Frozen, restore_frozen, with_structural_zeros
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import working_dtype
from paris_jax._numerics import trees
from paris_jax._numerics.accumulators import Total
from paris_jax._numerics.linalg import matmul
from paris_jax.distributions._any_law import draw, observed_log_prob, state_log_prob

# From the last estimate one or two steps do. This bounds the first M-step, from a far start.
_MAX_NEWTON_STEPS = 25
# Each is a quarter of the last, so that the shortest is near the rounding of float32.
_NUM_STEP_LENGTHS = 12
# The check of an M-step: the steps of its path, the iterations to a fixed point, the roundings of a
# mean, and the squared standard errors by which it may miss.
_PATH_STEPS, _ITERATIONS, _ROUNDINGS, _LEAST_MISS = 1024, 24, 4, 0.01


class MStep(eqx.Module):
    """EM's statistics s, and its map Λ from their average. It may keep a pytree of its own."""

    def init(self, step: Step) -> PyTree:
        return None

    @abc.abstractmethod
    def statistics(self, kept: Any, step: Step, x_prev: PyTree, x: PyTree) -> PyTree: ...

    def after(self, kept: Any, step: Step, gamma: Array) -> PyTree:
        return kept

    @abc.abstractmethod
    def maximum(
        self, kept: Any, model: StateSpaceModel, statistics: Total, due: Array
    ) -> tuple[Any, StateSpaceModel, Total]:
        """What it keeps, the estimate, and the average as it stands under that estimate."""


class OwnMStep(MStep):
    """That which the model defines."""

    frozen: Frozen = eqx.field(static=True)

    def statistics(self, kept: None, step: Step, x_prev: PyTree, x: PyTree) -> PyTree:
        return statistics_of(step.model, x_prev, x, step.y, step.u)

    def maximum(
        self, kept: None, model: StateSpaceModel, statistics: Total, due: Array
    ) -> tuple[None, StateSpaceModel, Total]:
        return None, m_step(model, statistics.value, self.frozen, due), statistics


def has_m_step(model: StateSpaceModel) -> bool:
    return any(hasattr(model, name) for name in ("statistics", "maximize", "q_function"))


def check_m_step(model: StateSpaceModel, frozen: Frozen) -> Frozen:
    """Raise if the model's M-step does not serve this `frozen`, and return all that it holds."""
    name = type(model).__name__
    has_maximum = hasattr(model, "maximize") or hasattr(model, "q_function")
    if not (hasattr(model, "statistics") and has_maximum):
        raise TypeError(
            f"{name} has only half an M-step. Define `statistics`, and `maximize` or `q_function`; "
            "or none of them, and EM derives its own."
        )
    if _closed_form_serves(model, frozen):
        return frozen
    if not _has_own_q(model):
        cure = "maximize(self, statistics, frozen), or " * (not frozen.parts) + "a q_function"
        raise TypeError(
            f"`frozen` changes the M-step in a way that {name}.maximize does not know of. "
            f"Define {cure}, or use pj.recursive_ml or pj.fit."
        )
    frozen = with_structural_zeros(frozen, model)
    Coordinates(frozen).check_interior(model)
    return frozen


def m_step(model: Any, statistics: PyTree, frozen: Frozen, due: Bool[Array, ""]) -> Any:
    if not _closed_form_serves(model, frozen):
        return _maximize_numerically(model, statistics, Coordinates(frozen), due)
    new = model.maximize(statistics, **{"frozen": frozen.fields} if _takes_frozen(model) else {})
    if len({jax.tree.structure(new), jax.tree.structure(model)}) > 1:
        raise TypeError(f"`maximize` returned {type(new).__name__}. Return a model like `self`.")
    return new


def misses_the_maximum(
    model: Any, frozen: Frozen, coordinates: Coordinates, x: PyTree, input_at: Callable
) -> Bool[Array, ""]:
    """Whether the M-step is not that of the likelihood, as with a penalty.

    On a simulated path from `x`, its fixed point must make the path's own score vanish. Rounding
    may keep it from that, so the statistics are shaken by as much, and that is allowed for.
    """
    if lacks_density(model, input_at(jnp.int32(0)), scored=True):
        return jnp.array(False)
    dtype = working_dtype(model)

    def move(x_prev: PyTree, given: tuple) -> tuple[PyTree, tuple]:
        (state_key, emission_key), u = given[0], input_at(given[1])
        x = trees.cast_like(draw(model.transition(x_prev, u), state_key), x_prev)
        return x, (x_prev, x, trees.cast(draw(model.emission(x, u), emission_key), dtype), u)

    keys = jax.random.split(jax.random.key(0), (_PATH_STEPS, 2))
    path = jax.lax.scan(move, x, (keys, jnp.arange(_PATH_STEPS, dtype=jnp.int32)))[1]

    def iterate(model: Any, key: Array) -> tuple[Any, Array]:
        each = jax.vmap(functools.partial(statistics_of, model))(*path)
        means, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf.mean(0), each))
        means *= 1 + _ROUNDINGS * jnp.finfo(dtype).eps * jax.random.normal(key, means.shape, dtype)
        new = restore_frozen(m_step(model, unravel(means), frozen, jnp.array(True)), model, frozen)
        return trees.cast_like(new, model), coordinates.vector_of(new)

    numbers, rest = eqx.partition(model, eqx.is_array)

    def turn(numbers: Any, key: Array) -> tuple[Any, Array]:
        new, point = iterate(eqx.combine(numbers, rest), key)
        return eqx.filter(new, eqx.is_array), point

    points = jax.lax.scan(turn, numbers, keys[:_ITERATIONS, 0])[1]

    @in_either_mode
    def log_density(point: Array, x_prev: PyTree, x: PyTree, y: PyTree, u: PyTree) -> Array:
        at = coordinates.model_at_vector(point, model)
        return state_log_prob(at.transition(x_prev, u), x) + observed_log_prob(at.emission(x, u), y)

    scores = jax.vmap(lambda step: jax.grad(log_density)(points[-1], *step))(path)
    # Both in the squared standard errors that each coordinate would have alone.
    own = jnp.sum(scores**2, 0)
    miss = jnp.sum(jnp.where(own > 0, scores.sum(0) ** 2 / own, 0))
    shaking = jnp.sum(own * jnp.mean((points[_ITERATIONS // 2 :] - points[-1]) ** 2, 0))
    return miss > _LEAST_MISS + 100 * shaking


def _takes_frozen(model: Any) -> bool:
    return "frozen" in inspect.signature(type(model).maximize).parameters


def _closed_form_serves(model: Any, frozen: Frozen) -> bool:
    """`maximize` is told only of whole fields, so it would overwrite a frozen part."""
    if frozen.parts or not hasattr(model, "maximize"):
        return False
    return not frozen.fields or _takes_frozen(model)


def _has_own_q(model: Any) -> bool:
    """A built-in model's Q is not that of a subclass with another M-step."""
    owner = next((kind for kind in type(model).__mro__ if "q_function" in vars(kind)), None)
    if owner is None or not owner.__module__.startswith("paris_jax."):
        return owner is not None
    below = type(model).__mro__[: type(model).__mro__.index(owner)]
    return not any({"statistics", "maximize"} & set(vars(kind)) for kind in below)


def statistics_of(model: Any, x_prev: PyTree, x: PyTree, y: PyTree, u: PyTree) -> PyTree:
    return trees.cast(model.statistics(x_prev, x, y, u), working_dtype(model))


def _maximize_numerically(
    model: StateSpaceModel, statistics: PyTree, coordinates: Coordinates, due: Bool[Array, ""]
) -> StateSpaceModel:
    """Damped Newton steps from the current estimate, which is usually close already."""

    @in_either_mode
    def q(vector: Float[Array, " D"]) -> Float[Array, ""]:
        candidate: Any = coordinates.model_at_vector(vector, model)
        return candidate.q_function(statistics)

    start = coordinates.vector_of(model)
    eps = jnp.finfo(start.dtype).eps
    lengths = 0.25 ** jnp.arange(_NUM_STEP_LENGTHS, dtype=start.dtype)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vector, count, _ = carry
        value, gradient = jax.value_and_grad(q)(vector)
        direction = _ascent_direction(gradient, jax.hessian(q)(vector))
        values = jax.vmap(q)(vector + lengths[:, None] * direction)
        # Near the maximum, Q is flat to within rounding, and the whole step is the right one.
        rounding = 8 * eps * (1 + jnp.abs(value))
        values = jnp.where(jnp.isfinite(values), values, -jnp.inf).at[0].add(rounding)
        moved = vector + lengths[jnp.argmax(values)] * direction
        improved = jnp.max(values) >= value
        # A Q that is not finite becomes an estimate that is not, which the driver rejects.
        stuck = jnp.where(jnp.isfinite(value + jnp.sum(direction)), vector, jnp.nan)
        unfinished = improved & (jnp.sum(gradient * direction) > jnp.sqrt(eps))
        return jnp.where(improved, moved, stuck), count + 1, unfinished

    best, _, _ = jax.lax.while_loop(
        lambda carry: carry[2] & (carry[1] < _MAX_NEWTON_STEPS), newton, (start, jnp.int32(0), due)
    )
    return coordinates.model_at_vector(best, model)


def _ascent_direction(
    gradient: Float[Array, " D"], hessian: Float[Array, "D D"]
) -> Float[Array, " D"]:
    """Newton's direction with every curvature made negative, whatever the parameters' units."""
    diagonal = jnp.abs(jnp.diag(hessian))
    scales = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    curvatures, axes = jnp.linalg.eigh(hessian * scales[:, None] * scales)
    curvatures = jnp.maximum(jnp.abs(curvatures), 10 * jnp.finfo(gradient.dtype).eps)
    return scales * matmul(axes, matmul(scales * gradient, axes) / curvatures)
