"""A log-likelihood whose derivative is the score."""

from dataclasses import replace
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from paris_jax._data.reading import Reader
from paris_jax._data.series import Series
from paris_jax._exact.exact import Exact
from paris_jax._lowering.device import compiled
from paris_jax._modelling.coordinates import Coordinates
from paris_jax._modelling.frozen import Frozen
from paris_jax._modelling.interface import StateSpaceModel
from paris_jax._modelling.parameters import describe_leaves
from paris_jax._modelling.probe import prepare_model
from paris_jax._numerics import trees
from paris_jax._numerics.debugging import with_usual_settings
from paris_jax._numerics.keys import check_key
from paris_jax._numerics.padding import coarse_length, fine_length
from paris_jax._smoothing.smoother import Smoother, check_smoother
from paris_jax._structured.default import Default
from paris_jax._structured.nonlinear_kalman import ExtendedKalman
from paris_jax._sweeping import driver
from paris_jax._sweeping.audit import audited
from paris_jax._sweeping.engine import Engine
from paris_jax._sweeping.rule import Rule
from paris_jax._sweeping.score import ScoreSum
from paris_jax._sweeping.state import State
from paris_jax._sweeping.status import Status, is_void, report


@with_usual_settings
def log_likelihood(
    key: PRNGKeyArray,
    model: StateSpaceModel,
    ys: Any,
    smoother: Smoother | None = None,
    *,
    inputs: Any = None,
) -> Float[Array, ""]:
    """The smoother's estimate of log p(ys). Its gradient in the model is the score.

    That is a smoothed sum, by Fisher's identity (Poyiadjis, Doucet and Singh 2011)::

        ∇ log p(ys) = E[∇ log p(xs, ys) | ys]

    With particles, only first derivatives exist, and none in `ys` or `inputs`. With `Exact`,
    all do. The arguments are those of `smooth`.

    Returns:
        A scalar. It is -inf if an observation is impossible, and its gradient is NaN if a term of
        the score was lost. Inside `jit`, it is NaN where it would otherwise raise.

    Example:
        >>> score = jax.grad(lambda model: pj.log_likelihood(key, model, ys))(model)
        >>> score.a.shape
        ()
    """
    check_key(key)
    model = prepare_model(model)
    series = Reader(model).end_to_end(ys, inputs)
    smoother = exact_or_default(model, series) if smoother is None else smoother
    check_smoother(smoother, model)
    # JAX differentiates a deterministic filter itself, and then steps over the padding too.
    reversible = smoother.deterministic and trees.is_traced((model, series, smoother))
    series = series.padded_to((fine_length if reversible else coarse_length)(series.length))
    if smoother.deterministic:
        value, status = _deterministic_value(model, key, series, smoother, reversible)
    else:
        value, status = _value(model, key, series, smoother)
    report(status)
    return value


def exact_or_default(model: StateSpaceModel, series: Series) -> Smoother:
    return Exact() if Default().is_exact(model, series.at(0)[1]) else Default()


@compiled
def _deterministic_value(
    model: StateSpaceModel, key: PRNGKeyArray, series: Series, smoother: Smoother, reversible: bool
) -> tuple[Float[Array, ""], Status]:
    engine = Engine(smoother)
    state, _ = driver.differentiable_sweep(engine, key, model, series, reversible=reversible)
    value, status = _outputs(audited(engine, state, series, 0, scored=reversible))
    lost = (status.not_finite > 0) & (status.impossible == 0)
    return if_rules_hold(value, status, smoother) * jnp.where(lost, jnp.nan, 1), status


def if_rules_hold(value: Array, status: Status, smoother: Smoother) -> Array:
    """A wrong custom rule spoils the derivatives alone, unless the filter itself takes one."""
    factor = jnp.where(status.wrong_derivative > 0, jnp.nan, 1).astype(value.dtype)
    if isinstance(smoother, ExtendedKalman):
        return value * factor
    return _with_scaled_tangent(value, factor)


@jax.custom_jvp
def _with_scaled_tangent(value: Array, factor: Array) -> Array:
    return value


_with_scaled_tangent.defjvps(lambda tangent, _, value, factor: tangent * factor, None)


def _sweep(
    rule: Rule | None, model: StateSpaceModel, key: PRNGKeyArray, series: Series, smoother: Smoother
) -> State:
    return driver.sweep(Engine.build(model, smoother, rule), key, model, series)[0]


def _outputs(state: State) -> tuple[Float[Array, ""], Status]:
    status = state.status
    value = jnp.where(status.impossible > 0, -jnp.inf, state.log_likelihood)
    is_wrong = is_void(replace(status, wrong_derivative=0 * status.steps))
    return value * jnp.where(is_wrong, jnp.nan, 1), status


@eqx.filter_custom_jvp
def _value(model: StateSpaceModel, *rest: Any) -> tuple[Float[Array, ""], Status]:
    return _outputs(_sweep(None, model, *rest))


@_value.def_jvp
@with_usual_settings
def _value_and_tangent(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    model, *rest = primals
    if jax.tree.leaves(tangents[1:]):
        raise TypeError(
            "pj.log_likelihood has no derivative in `ys` or `inputs`. Move what you differentiate "
            "into the model's fields, or apply jax.lax.stop_gradient."
        )
    layout: Any = jax.tree.structure(model)
    leaves, changes = describe_leaves(model), layout.flatten_up_to(tangents[0])
    still = tuple((a.name, None) for a, da in zip(leaves, changes, strict=True) if da is None)
    coordinates = Coordinates(Frozen(parts=still), unconstrained=False)
    state = _sweep(ScoreSum(coordinates), trees.map_floats(_not_differentiable, model), *rest)
    status = state.status
    whole = (status.not_finite + status.no_density + status.moving_support == 0) & ~is_void(status)

    def term(tangent: Array | None, score: Array | None) -> Array | None:
        if tangent is None or score is None:
            return None
        return jnp.sum(jnp.where(whole, score, jnp.nan) * tangent)

    terms = jax.tree.map(term, tangents[0], state.value, is_leaf=lambda x: x is None)
    change = sum(jax.tree.leaves(terms), jnp.zeros_like(state.log_likelihood))
    return _outputs(state), (change, jax.tree.map(lambda _: None, state.status))


@jax.custom_jvp
def _not_differentiable(leaf: Array) -> Array:
    return leaf


@_not_differentiable.defjvp
def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise TypeError(
        "pj.log_likelihood has no second derivative. For the observed information, use pj.fit."
    )
