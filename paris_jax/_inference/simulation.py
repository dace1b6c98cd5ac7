"""Drawing states and observations forward in time: from the start, or from a filter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PRNGKeyArray, PyTree

from paris_jax._analysis.derivatives import without_derivative
from paris_jax._data.frames import labels_of
from paris_jax._data.future import check_follows
from paris_jax._data.reading import Reader, check_lengths
from paris_jax._modelling.feedback import Lagged, first_lagged
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.linearity import prior_of
from paris_jax._modelling.parameters import working_dtype
from paris_jax._modelling.probe import observation_like, prepare_model
from paris_jax._numerics import trees
from paris_jax._numerics.arguments import check_count, check_storage, warn
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.keys import check_key, fast_key, seed_from
from paris_jax._numerics.linalg import apply
from paris_jax._numerics.padding import fine_length, first_rows, padded
from paris_jax._sweeping.state import State, check_state
from paris_jax.distributions._any_law import diffuse_part, draw, parts_of
from paris_jax.distributions._counts import NO_PATHWISE_DERIVATIVE, TOO_MANY
from paris_jax.distributions._without_density import Simulator

_NOT_THROUGH_A_SIMULATOR = (
    "A draw from a Simulator has no derivative that can be trusted. Estimate the model with "
    "pj.fit, or apply jax.lax.stop_gradient to the draws."
)


@with_usual_settings
def simulate(
    key: PRNGKeyArray, model: StateSpaceModel, num_steps: int, *, inputs: Any = None
) -> tuple[PyTree, PyTree]:
    """Draw a series from the model. The other arguments are those of `filter`.

    Args:
        num_steps: Its length.

    Returns:
        `(xs, ys)`, the states and the observations, with time on the first axis.

    Example:
        >>> xs, ys = pj.simulate(key, model, 1000)
    """
    check_key(key)
    model, num_steps = prepare_model(model), check_count("num_steps", num_steps)
    us, flaws = _read(Reader(model), inputs, num_steps)
    like = observation_like(model, first_input(us))
    check_storage("The series", num_steps * trees.num_elements(like), "Lower `num_steps`.")
    past = getattr(first_lagged(model, None), "past", None)
    size = (not trees.is_traced((model, us)) and fine_length(num_steps)) or num_steps
    draws = _draw_path(key, model, None, past, np.uint32(num_steps), size, padded(us, size))
    return checked_draws(first_rows(draws, num_steps), flaws)


@with_usual_settings
def forecast(
    key: PRNGKeyArray, state: State, num_steps: int, *, num_paths: int = 1000, inputs: Any = None
) -> tuple[PyTree, PyTree]:
    """Draw the steps after those that `state` has seen, under its model.

    Args:
        key: A JAX random key.
        state: The `.state` of a result of `filter` or of an estimator.
        num_steps: How far to look ahead.
        num_paths: How many futures to draw.
        inputs: Those of the future steps.

    Returns:
        `(xs, ys)`, each shaped `(num_paths, num_steps, ...)`.

    Example:
        >>> future_xs, future_ys = pj.forecast(key, pj.filter(key, model, ys).state, num_steps=5)
        >>> future_ys.shape
        (1000, 5)
    """
    check_key(key)
    check_state(state)
    us, flaws, num_steps, num_paths, _ = read_future(state, num_steps, num_paths, inputs)
    size = (not trees.is_traced((state, us)) and fine_length(num_steps, least_step=1)) or num_steps
    draws = draw_future(key, state, np.uint32(num_steps), size, num_paths, padded(us, size))
    return checked_draws(first_rows(draws, num_steps, axis=1), flaws)


def read_future(
    state: State, num_steps: int, num_paths: int, inputs: Any
) -> tuple[PyTree, Any, int, int, Any]:
    """The inputs and their flaws, the two counts, and the inputs' index if they have one."""
    num_steps, num_paths = check_count("num_steps", num_steps), check_count("num_paths", num_paths)
    us, flaws = _read(reader := Reader(state.model, state=state), inputs, num_steps)
    check_follows(labels_of(state).index, reader.index)
    size = num_paths * num_steps * trees.num_elements(state.internals.last_y)
    check_storage("The forecast", size, "Lower `num_paths` or `num_steps`.")
    return us, flaws, num_steps, num_paths, reader.index


def _read(reader: Reader, inputs: Any, num_steps: int) -> tuple[PyTree, Any]:
    series = reader.one(None, inputs)
    check_lengths(series.us, num_steps)
    return series.us, series.flaws


def first_input(us: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0, ...], us)


def checked_draws(draws: tuple[PyTree, PyTree], flaws: Any) -> tuple[PyTree, PyTree]:
    """Inside `jit`, bad inputs show as NaN, and a count that was not drawn as the lowest int32."""
    if trees.is_traced(flaws):
        draws = trees.map_floats(lambda a: a * jnp.where(jnp.any(flaws > 0), jnp.nan, 1), draws)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(draws) if not trees.is_traced(leaf)]
    if any(leaf.dtype == jnp.int32 and np.any(leaf <= trees.LOWEST_INTEGER) for leaf in leaves):
        raise ValueError(
            "`model` has a law of counts whose parameter is out of range, NaN or too high. Look "
            f"for a negative rate, size or `dt`, in `inputs` too. {TOO_MANY}"
        )
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        warn(
            "`model` drew values that are not finite. Check its methods and `inputs` for a "
            "negative rate or duration, overflow, the root or log of a negative number, or a "
            "covariance that is not positive semi-definite."
        )
    return draws


@eqx.filter_jit
def draw_future(
    key: PRNGKeyArray, state: State, num_steps: Any, size: int, num_paths: int, us: PyTree
) -> tuple[PyTree, PyTree]:
    start_key, path_key = jax.random.split(key)
    starts = state.particles.draw(seed_from(start_key), num_paths)
    last = state.internals.last_u
    past = last.next_past() if isinstance(last, Lagged) else None
    keys = jax.random.split(path_key, num_paths)
    return jax.vmap(lambda k, x: _draw_path(k, state.model, x, past, num_steps, size, us))(
        keys, starts
    )


@eqx.filter_jit
def _draw_path(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    x_before: PyTree | None,
    past: PyTree | None,
    num_steps: Any,
    size: int,
    us: PyTree,
) -> tuple[PyTree, PyTree]:
    """The states after `x_before`, or from the start if it is None, and their observations.

    `past` holds the observations before them, if the model reads those. The steps from
    `num_steps` to `size` are padding, which changes no draw before it.
    """
    dtype = working_dtype(model)
    numbers = jnp.arange(size, dtype=jnp.uint32) + jnp.array([[0], [1]], jnp.uint32) * num_steps
    fold_in = jax.vmap(jax.vmap(jax.random.fold_in, (None, 0)), (None, 0))
    keys = fold_in(fast_key(seed_from(key)), numbers)

    def seen(past: PyTree, u: PyTree) -> PyTree:
        return u if past is None else Lagged(past, u, None)

    def emit(key: PRNGKeyArray, x: PyTree, u: PyTree) -> PyTree:
        return trees.cast_floats(draw(model.emission(x, u), key), dtype)

    def advance(carry: tuple, step: tuple) -> tuple[tuple, tuple]:
        (x, past), (state_key, emission_key, u) = carry, step
        x = trees.cast_floats(draw(law := prior_of(model, u := seen(past, u))(x), state_key), dtype)
        if (start := diffuse_part(law)) is not None:  # a draw that wide would swamp the noise
            vector, unravel = ravel_pytree(x)
            x = unravel(vector - apply(start.directions, vector))
        if past is None:  # then all observations are drawn at once, below
            return (x, None), (x, None)
        y = emit(emission_key, x, u)
        return (x, u._replace(latest=trees.cast(y, dtype)).next_past()), (x, y)

    steps = *keys, us
    carry, first = advance((x_before, past), jax.tree.map(lambda leaf: leaf[0], steps))
    _, rest = jax.lax.scan(advance, carry, jax.tree.map(lambda leaf: leaf[1:], steps))
    xs, ys = jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)
    ys = jax.vmap(emit)(keys[1], xs, us) if past is None else ys

    u = seen(past, first_input(us))
    laws = model.transition(first[0], u), model.initial(u) if x_before is None else None
    if any(isinstance(part, Simulator) for law in laws for part in parts_of(law)):
        return without_derivative((xs, ys), model, _NOT_THROUGH_A_SIMULATOR)
    if all(map(trees.is_float, jax.tree.leaves(xs if past is None else (xs, ys)))):
        return xs, ys
    # What follows a discrete draw lacks the part of its derivative that comes through that draw.
    opaque = not all(isinstance(leaf, jax.Array | float | int) for leaf in jax.tree.leaves(laws))
    sources = model if opaque or past is not None else laws
    return without_derivative((xs, ys), sources, NO_PATHWISE_DERIVATIVE)
